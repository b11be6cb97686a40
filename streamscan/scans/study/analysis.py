"""One analysis of a study period: its clusters by SaTScan's rules, and the top scores of its replicates."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.scans.counts import cylinders, laws
from streamscan.scans.counts.cylinders import TIE, WindowSums
from streamscan.scans.scores import Rule
from streamscan.scans.study.models import ProbabilityModel, Replicates
from streamscan.scans.study.zones import Zones

_MOST_COPIES = 64  # scanned together: enough to fill the vector lanes
_MOST_VALUES = 4_000_000  # in one array of replicates
_LEAST_EXTRA = 1.0  # the score above which a centre offers further windows


class Direction(NamedTuple):
    rule: Rule
    counts_expected: bool = False
    """Whether the rule's `min_count` applies to the expected cases, and not the observed ones."""


class Cylinder(NamedTuple):
    score: float
    """With the ring's penalty."""
    sign: int
    ring: int
    places: Ints
    """Nearest first."""
    start: int
    end: int
    """Slices, of which the end is left out."""
    data_sets: Ints
    """Those that make up the score."""


class _Candidate(NamedTuple):
    loss: float
    size: int
    centre: int
    ring: int
    window: int
    direction: int
    earliest: int
    latest: int
    """The slices between which it is its centre's best."""


def windows_of(slices: int, shortest: int, longest: int, prospective: bool) -> Ints:
    """Shape (windows, 2): the first slice and the one after the last. Earlier ends come first, then shorter windows."""
    ends, lengths = np.meshgrid(
        np.arange(slices if prospective else 1, slices + 1),
        np.arange(shortest, min(longest, slices) + 1),
        indexing="ij",
    )
    return np.column_stack([(ends - lengths)[lengths <= ends], ends[lengths <= ends]])


@dataclass
class CylinderScan:
    models: Sequence[ProbabilityModel]
    """One for each data set, all of one class."""
    zones: Zones
    windows: Ints
    directions: Sequence[Direction]
    pooled: bool = False
    """Whether data sets of counts share one relative risk."""

    @property
    def slices(self) -> int:
        return len(self.models[0].observed)

    @property
    def batch(self) -> int:
        """How many replicates to scan at once."""
        cells = self._span(self.windows) * sum(model.observed[0].size for model in self.models)
        copies = min(max(_MOST_VALUES // cells, 1), _MOST_COPIES)
        return 1 << copies.bit_length() - 1

    def top_score(self) -> float:
        return float(self._top_scores(self._observed, self.windows)[0])

    def replicates(self, rng: np.random.Generator, runs: int, length: int = 1) -> Floats:
        """Shape (runs, length): top scores under the null hypothesis, as the windows move on slice by slice.

        A run that is longer than the study period allows goes through it again.
        """
        scores, room = np.empty((runs, length)), int(self.windows.min()) + 1
        for first in range(0, length, room):
            steps = min(room, length - first)
            span = self._span(self.windows) + steps - 1
            together = max(1, self.batch * self._span(self.windows) // span)
            for run in range(0, runs, together):
                layers = _layers([model.replicate(rng, span, min(together, runs - run)) for model in self.models])
                for step in range(steps):
                    scores[run : run + together, first + step] = self._top_scores(
                        layers, self.windows + step + 1 - steps
                    )
        return scores

    def clusters(self, floor: float = 0.0) -> Iterator[Cylinder]:
        """Strongest first, and of equally strong ones the smallest. Each centre offers its best cylinder.

        Two clusters may share a place only if a whole slice lies between them. So a centre also offers its best before
        that window and its best after it, and so on in what remains, though never up to the last slice.
        """
        taken = np.zeros((self.slices, self.models[0].observed.shape[2]), dtype=bool)
        waiting = self._best(np.arange(self.zones.centres), 0, self.slices, floor)
        heapq.heapify(waiting)
        while waiting:
            best = _pop(waiting)
            start, end = self.windows[best.window].tolist()
            places = self.zones.rings.members[best.ring, : best.size]
            if not taken[max(start - 1, 0) : end + 1, places].any():
                taken[start:end, places] = True
                rule, sums = self._sums(self._observed, self.windows[[best.window]], self.directions[best.direction])
                data_sets = laws.affected(cylinders.sums_of(sums, 0, places), sums.totals[0], rule, self._law)
                yield Cylinder(-best.loss, rule.sign, best.ring, places, start, end, data_sets)
            for earliest, latest in ((best.earliest, start - 1), (end + 1, min(best.latest, self.slices - 1))):
                if earliest < latest and self.windows[0, 1] < self.slices:
                    for extra in self._best(np.array([best.centre]), earliest, latest, max(floor, _LEAST_EXTRA)):
                        heapq.heappush(waiting, extra)

    @cached_property
    def _law(self) -> laws.Law:
        model = self.models[0]
        return laws.Law(
            laws.POOLED if self.pooled and model.law == laws.SEPARATE else model.law, model.observed.shape[1]
        )

    @cached_property
    def _observed(self) -> Replicates:
        span = self._span(self.windows)
        return _layers([(m.observed[-span:, ..., None], m.expected[-span:, ..., None]) for m in self.models])

    @cached_property
    def _route(self) -> Ints:
        """Shape by shape, so that the penalty seldom changes, and neighbours in turn, so that the cache holds them."""
        rings = self.zones.rings
        return np.lexsort((rings.sites[rings.members[:, 0]], np.arange(len(rings.sizes)) // self.zones.centres))

    def _span(self, windows: Ints) -> int:
        return self.slices - int(windows.min())

    def _sums(self, layers: Replicates, windows: Ints, direction: Direction) -> tuple[Rule, WindowSums]:
        counts, baselines = layers
        normal = self._law.kind == laws.NORMAL  # whose baselines count the individuals
        totals = np.maximum(np.concatenate([model.totals(windows) for model in self.models], axis=1), 1e-9)
        sizes = baselines if normal or direction.counts_expected else counts
        return direction.rule._replace(gaussian=normal), WindowSums(*layers, sizes, self.slices - 1 - windows, totals)

    def _top_scores(self, layers: Replicates, windows: Ints) -> Floats:
        """`min_ratio` only chooses among the clusters, so top scores go without it."""
        scans = (self._sums(layers, windows, direction) for direction in self.directions)
        rings, route = self.zones.rings, self._route
        found = [
            cylinders.top_scores(sums, rings, route, rule._replace(min_ratio=1.0), self._law) for rule, sums in scans
        ]
        return np.max(found, axis=0)

    def _best(self, centres: Ints, earliest: int, latest: int, floor: float) -> list[_Candidate]:
        """Each centre's best cylinder between these slices, over all shapes and directions."""
        allowed = np.flatnonzero((self.windows[:, 0] >= earliest) & (self.windows[:, 1] <= latest))
        if not len(allowed):
            return []
        rings = np.arange(len(self.zones.shapes))[:, None] * self.zones.centres + centres
        scans = (self._sums(self._observed, self.windows[allowed], direction) for direction in self.directions)
        found = [
            cylinders.best_cylinders(s, self.zones.rings, rings.ravel(), rule, self._law, floor) for rule, s in scans
        ]
        scores = np.array([scores for scores, _ in found]).reshape(-1, len(centres))
        shapes = np.array([shapes for _, shapes in found]).reshape(-1, len(centres), 2)
        choices = (scores + TIE >= scores.max(axis=0)).argmax(axis=0)
        candidates = []
        for column in np.flatnonzero(scores.max(axis=0) > 0).tolist():
            direction, shape = divmod(choice := int(choices[column]), len(rings))
            window, size = shapes[choice, column].tolist()
            where = int(centres[column]), int(rings[shape, column]), int(allowed[window])
            candidates.append(_Candidate(-float(scores[choice, column]), size, *where, direction, earliest, latest))
        return candidates


def _pop(waiting: list[_Candidate]) -> _Candidate:
    tied = [heapq.heappop(waiting)]
    while waiting and waiting[0].loss <= tied[0].loss + TIE:
        tied.append(heapq.heappop(waiting))
    best, *others = sorted(tied, key=lambda candidate: candidate[1:])
    for other in others:
        heapq.heappush(waiting, other)
    return best


def _layers(data_sets: Sequence[Replicates]) -> Replicates:
    """The data sets' channels side by side. Layer j is the sum of the newest j + 1 slices."""

    def summed(parts: Sequence[Floats]) -> Floats:
        slices = (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))[::-1]
        layers = np.empty(slices.shape)
        layers[0] = slices[0]
        for layer in range(1, len(layers)):  # several times as fast as cumsum along this axis
            np.add(layers[layer - 1], slices[layer], out=layers[layer])
        return layers

    return summed([counts for counts, _ in data_sets]), summed([baselines for _, baselines in data_sets])
