"""The outcome of one of SaTScan's analyses: its clusters, with their counts, p-values and words."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.alerts.wording import describe
from streamscan.arrays import Floats, Ints
from streamscan.detectors.counts.circle import Circle
from streamscan.detectors.counts.cylinders import StudyAnalysis
from streamscan.scans.study.analysis import Cylinder
from streamscan.scans.study.models import Multinomial, Normal
from streamscan.significance.monte_carlo import Maxima
from streamscan.timeline.calendar import iso

_GUMBEL_BELOW_RANK = 10  # where SaTScan's default turns to the fitted tail
_MODELS = {"kulldorff": "discrete Poisson", "permutation": "space-time permutation", "bernoulli": "Bernoulli"}
_ANALYSES = {
    "prospective": "Prospective space-time",
    "retrospective": "Retrospective space-time",
    "spatial": "Purely spatial",
    "temporal": "Retrospective purely temporal",
    "prospective-temporal": "Prospective purely temporal",
}


class StudyResult:
    def __init__(self, circle: Circle, maxima: Maxima | None) -> None:
        """`circle` has just scanned."""
        assert isinstance(circle.analysis, StudyAnalysis)
        self.monitor, self.detector, self.maxima = circle.context.monitor, circle.settings, maxima
        self.calendar, self.places = circle.context.calendar, circle.places
        self.scan, self.table = circle.analysis.scan, circle.analysis.expectation.table
        self.models, self.streams = self.scan.models, self.table.cells.stream_names
        self._found: list[Cylinder] = []
        self._search = self.scan.clusters()

    @property
    def about(self) -> str:
        first, last = (self.calendar.local(time).date() for time in (self.table.edges[[0, -1]] - (0, 1)).tolist())
        model = _MODELS.get(self.detector.score, self.detector.score)
        return f"{_ANALYSES[self.detector.analysis]} analysis with the {model} model, {first} to {last}"

    def strongest(self, count: int) -> list[Cylinder]:
        self._found += islice(self._search, max(count - len(self._found), 0))
        return self._found[:count]

    def listed(self) -> Iterator[Cylinder]:
        """Those that SaTScan lists: the best, and the others unless every replicate reaches their score."""
        rank = 0
        while len(found := self.strongest(rank + 1)) > rank:
            if rank and self.maxima and self.maxima.reaching(found[rank].score) == len(self.maxima.scores):
                return
            yield found[rank]
            rank += 1

    def p_value(self, cluster: Cylinder) -> float | None:
        if not self.maxima:
            return None
        method, score = self.monitor.study.p_value, self.detector.score
        # SaTScan's default has a fitted tail only for the analyses in which that was validated.
        validated = (score in _MODELS and not self.detector.is_temporal) or (
            isinstance(self.models[0], Multinomial) and self.detector.analysis == "spatial"
        )
        strong = self.maxima.reaching(cluster.score) + 1 < _GUMBEL_BELOW_RANK and not self.maxima.stopped_early
        return self.maxima.p_value(cluster.score, method == "gumbel" or (method == "auto" and validated and strong))

    def sums(self, data_set: int, cluster: Cylinder, places: Ints | None = None) -> Floats:
        """Shape (3, channels): observed and expected inside, at all its places or some, and the totals."""
        model, chosen = self.models[data_set], cluster.places if places is None else places
        inside = [
            part[cluster.start : cluster.end, :, chosen].sum(axis=(0, 2)) for part in (model.observed, model.expected)
        ]
        return np.array([*inside, model.totals(np.array([[cluster.start, cluster.end]]))[0]])

    def values(self, data_set: int, cluster: Cylinder, places: Ints | None = None) -> tuple[Floats, Floats]:
        """Under the normal model, the values inside and outside."""
        model = self.models[data_set]
        assert isinstance(model, Normal)
        slices, where = np.divmod(model.people.cells, model.people.shape[2])
        inside = np.isin(where, cluster.places if places is None else places)
        inside &= (slices >= cluster.start) & (slices < cluster.end)
        return model.values[inside], model.values[~inside]

    def names(self, places: Sequence[int] | Ints) -> list[str]:
        return [] if self.detector.is_temporal else [self.places.names[place] for place in places]

    def describe(self, cluster: Cylinder) -> dict[str, Any]:
        """In the fields of an alert. Where the model has no expected count, `observed` is the individuals inside."""
        observed, expected, _ = np.sum([self.sums(data_set, cluster) for data_set in cluster.data_sets], axis=0)
        amounts, note = (observed[0], expected[0]), ""
        if self.detector.score in ("normal", "ordinal", "multinomial"):
            amounts, note = (round(expected.sum()), math.nan), self._contrast(cluster, observed, expected)
        locations = sorted(self.names(cluster.places))
        found = Detection(
            score=cluster.score,
            sign=cluster.sign,
            start=int(self.table.edges[cluster.start]),
            observed=float(amounts[0]),
            expected=float(amounts[1]),
            members=(),
            streams=tuple(self.streams[data_set] for data_set in cluster.data_sets),
            locations=tuple(locations),
            note=note,
        )
        counted = self.monitor.model_copy(update={"measure": "count"})
        end, every = int(self.table.edges[cluster.end]), self.monitor.study.frequency
        fields = describe(found, counted, self.detector.kind, end, self.p_value(cluster), every)
        fields |= {"time": iso(self.table.edges[-1]), "locations": list(filter(None, locations))}
        return fields if self.detector.is_prospective else fields | {"recurrence_days": None}

    def timeline(self, rank: int) -> dict[str, list[Any]] | None:
        """What the places of that cluster, counted from zero, observed and expected in each slice."""
        if self.scan.slices < 2 or self.detector.score in ("normal", "ordinal", "multinomial"):
            return None
        cluster = self._found[rank]
        models = [self.models[data_set] for data_set in cluster.data_sets]
        cells = [(model.observed[:, 0, cluster.places], model.expected[:, 0, cluster.places]) for model in models]
        observed, expected = np.sum(cells, axis=(0, 3))
        return {"starts": self.table.edges[:-1].tolist(), "observed": observed.tolist(), "expected": expected.tolist()}

    def _contrast(self, cluster: Cylinder, observed: Floats, expected: Floats) -> str:
        if self.detector.score == "normal":
            sides = zip(*(self.values(data_set, cluster) for data_set in cluster.data_sets), strict=True)
            inside, outside = (np.concatenate(values).mean() for values in sides)
            return f"mean {inside:.4g}, against {outside:.4g} outside"
        most = int(np.argmax((observed - expected) / np.sqrt(np.maximum(expected, 1e-9))))
        name = self.table.categories(ordered=False)[most]
        return f"{observed[most]:,.0f} in category {name}, against {expected[most]:,.1f} expected"
