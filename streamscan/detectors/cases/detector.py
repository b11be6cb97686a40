"""What the detectors over case-level records share: the case history, the search over durations, and its findings."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.spatial import Expectation, SpatialBaseline
from streamscan.detectors.base import Context, Detector, Progress
from streamscan.detectors.cases.history import CaseHistory
from streamscan.detectors.cases.settings import CaseSettings
from streamscan.detectors.cases.window import MOST_VALUES, CaseWindow, attribute_values, case_window, durations
from streamscan.detectors.sensitivity import Sensitivity, of_one_place
from streamscan.scans.cases.ascent import Space, space_of
from streamscan.scans.cases.mdscan import ScoredSubgroup, md_scan, random_starts
from streamscan.scans.cases.table import FIRST_ATTRIBUTE, PLACE, STREAM, weigh
from streamscan.scans.scores import Rule, qualifies
from streamscan.timeline.slice import Slice

DEFAULT_WINDOW = 3
DEFAULT_NEIGHBORS = 10
_MOST_CLUSTERS = 20


@dataclass(frozen=True)
class SubgroupSearch:
    """The subgroups of one window, for rises or for drops."""

    window: CaseWindow
    members: Ints
    space: Space
    rule: Rule
    starts: Floats
    cost: float = 0.0
    """Of naming the topic that the window is narrowed to."""

    def best(self, window: CaseWindow | None = None) -> tuple[ScoredSubgroup, int]:
        """The top subgroup, of this window or of another like it, and the position of its duration."""
        window = window or self.window
        found = [
            md_scan(window.table, weigh(window.table, *sums, 1.0), self.members, self.space, self.rule, self.starts)
            for sums in zip(window.recent, window.expected, window.dispersion, strict=True)
        ]
        w = int(np.argmax([subgroup.score for subgroup in found]))
        return found[w]._replace(score=max(0.0, found[w].score - self.cost) if found[w].score else 0.0), w

    def masks(self, subgroup: ScoredSubgroup) -> list[Bools]:
        """The subgroup's values in each dimension, with places numbered as in the table."""
        masks = np.split(subgroup.chosen, self.space.first[1:-1])
        places = np.zeros(self.window.table.sizes[PLACE], dtype=bool)
        places[self.members[subgroup.neighbourhood][masks[PLACE]]] = True
        return [places, *masks[STREAM:]]


class CaseDetector(Detector):
    saved: ClassVar[tuple[str, ...]] = ("baseline", "cases")
    scores_from: ClassVar[float] = 1.0
    """The share of the warm-up after which slices are scored."""
    baseline: SpatialBaseline

    def __init__(self, settings: CaseSettings, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.window = context.window(settings, DEFAULT_WINDOW)
        self.durations = durations(self.window)
        self.columns = ("stream", "location", *settings.label_fields())
        self.baseline = SpatialBaseline(context.monitor, context.geography, context.calendar, self.window, context.rate)
        self.cases = CaseHistory(self.columns, self.window, self.baseline.learning)
        self._searches: list[SubgroupSearch] = []
        self._neighbourhoods: tuple[int, Ints] | None = None

    def observe(self, slice_: Slice) -> None:
        self.slice = slice_
        self.baseline.observe(slice_)
        if slice_.unlearned:
            cells = self.baseline.cells
            left_out = np.append(cells.covered(slice_.unlearned), False)  # the last is for records without a cell
            slice_ = replace(slice_, records=slice_.records[~left_out[cells.locate(slice_.records)]])
        self._follow(self.cases.observe(slice_))

    def _follow(self, kept: dict[str, Bools]) -> None:
        """The case history has taken in a slice, and cut down these lists of names."""

    def _divided(self, whole: SubgroupSearch) -> list[SubgroupSearch]:
        """The searches to make, given that of all cases."""
        return [whole]

    def scan(self) -> float | None:
        if self.baseline.progress < self.scores_from:
            return None
        return self.top_score(self.baseline.expectation(), self.slice.index, rises_only=self.slice.partial)

    def top_score(self, expectation: Expectation, index: int, rises_only: bool = False) -> float:
        """Of the window that ends with the slice `index`."""
        self._searches = []
        if 0 in self.baseline.cells.shape:
            return 0.0
        window = case_window(self.cases, self.baseline.cells, expectation, self.settings.attributes)
        members, starts = self._members(), random_starts(self.context.rng(index, "starts"))
        sizes = np.array([members.shape[1], *window.table.sizes[STREAM:]])
        space = space_of(sizes, free_places=self.baseline.cells.places.has_coordinates)
        for sign in self.settings.signs:
            if sign > 0 or not rises_only:
                rule = Rule(sign, float(self.settings.min_count))
                self._searches += self._divided(SubgroupSearch(window, members, space, rule, starts))
        return max((search.best()[0].score for search in self._searches), default=0.0)

    def _members(self) -> Ints:
        """Places without coordinates are one neighbourhood, unless `neighbors` is 1."""
        cells, neighbors = self.baseline.cells, self.settings.neighbors
        if not self._neighbourhoods or self._neighbourhoods[0] != cells.version:
            if cells.places.has_coordinates or neighbors == 1:
                members = cells.places.neighbourhoods(neighbors or DEFAULT_NEIGHBORS).members
                members = np.unique(np.sort(members, axis=1), axis=0)
            else:
                members = np.arange(len(cells.places))[None]
            self._neighbourhoods = cells.version, members
        return self._neighbourhoods[1]

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        searches = self._searches
        found: list[Detection] = []
        for _ in range(_MOST_CLUSTERS + (limit or 0) if searches else 0):
            search, subgroup, w = max(((s, *s.best()) for s in searches), key=lambda top: top[1].score)
            if subgroup.score <= max(threshold, 0) or len(found) == limit:
                break
            detection, places = self._describe(search, subgroup, w)
            rule = search.rule._replace(min_count=0.0, min_ratio=float(self.settings.min_ratio))
            if qualifies(detection.observed, detection.expected, 0.0, rule):
                found.append(detection)
            searches = [replace(other, window=other.window.without(places)) for other in searches]
        return sorted(found, key=lambda detection: -detection.score)

    def _describe(self, search: SubgroupSearch, subgroup: ScoredSubgroup, w: int) -> tuple[Detection, Bools]:
        """The detection, and its places."""
        window, masks, cells = search.window, search.masks(subgroup), self.baseline.cells
        inside = window.inside(masks)
        observed, expected = window.sums(masks, inside, w)
        involved = (observed if search.rule.sign > 0 else expected) > 0
        locations = tuple(cells.places.names[p] for p in np.flatnonzero(involved.any(axis=1)).tolist())
        attributes = {}
        for name, mask in zip(self.settings.attributes, masks[FIRST_ATTRIBUTE:], strict=True):
            if not mask.all():
                values = attribute_values(self.cases, name).names
                attributes[name] = tuple(values[v] for v in np.flatnonzero(mask).tolist())
        detection = Detection(
            score=float(subgroup.score),
            sign=search.rule.sign,
            start=self.context.calendar.start(self.slice.index + 1 - self.durations[w]),
            observed=float(observed.sum()),
            expected=float(expected.sum()),
            factors=lambda: self.baseline.explain(np.flatnonzero(involved.T), self.durations[w]),
            members=locations,
            streams=tuple(cells.stream_names[s] for s in np.flatnonzero(involved.any(axis=0)).tolist()),
            locations=locations,
            attributes=attributes,
        )
        rows = (window.row >= 0) & inside[window.row]
        return self._explain(detection, rows, self.durations[w]), involved.sum(axis=1) > 0

    def _explain(self, detection: Detection, rows: Bools, duration: int) -> Detection:
        """Add what is known of the cluster. `rows` are the case history's rows of its kind, past ones included."""
        return detection

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        return of_one_place(self.baseline, self.baseline.expectation(), threshold, self.settings.signs[0])

    def progress(self) -> Progress:
        warnings = self.baseline.cells.warnings() + self.baseline.warnings()
        for field in self.settings.label_fields():
            names = self.cases.labels(field).names
            if names == [""]:
                warnings.append(f"no record has the field {field!r}")
            elif len(names) > MOST_VALUES and field in self.settings.attributes:
                limit = f"only the commonest {MOST_VALUES - 1} are told apart"
                warnings.append(f"the attribute {field!r} has {len(names):,} values; {limit}")
        waiting_for = "" if self.baseline.ready else "history to learn from"
        return Progress(self.baseline.progress, waiting_for, len(self.baseline.cells), warnings)
