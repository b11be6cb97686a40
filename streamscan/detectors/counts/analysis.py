"""One scan of one window: its top score, its clusters, and the top scores of quiet copies."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.spatial import Expectation
from streamscan.detectors.counts.settings import CountSettings
from streamscan.detectors.counts.study import Study
from streamscan.scans.counts import evidence as scales
from streamscan.scans.counts.evidence import Cluster, Evidence, Search
from streamscan.scans.scores import Rule

_SCALES = {"auto": scales.DISCOUNTED, "gaussian": scales.GAUSSIAN}
_MOST_COPIES = 64  # scanned together: enough to fill the vector lanes
_MOST_VALUES = 4_000_000  # in one array of evidence


@dataclass
class Analysis:
    settings: CountSettings
    search: Search
    expectation: Expectation
    signs: tuple[int, ...]

    @cached_property
    def durations(self) -> Ints:
        return scales.durations_up_to(len(self.expectation.counts))

    @cached_property
    def totals(self) -> Floats:
        if isinstance(self.expectation, Study):
            return self.expectation.totals
        return np.full(len(self.expectation.drift), np.inf)

    @property
    def batch(self) -> int:
        """How many copies to scan at once."""
        return min(max(_MOST_VALUES // (len(self.durations) * self.expectation.drift.size), 1), _MOST_COPIES)

    def top_score(self) -> float:
        return float(self._top_scores(self._observed)[0])

    def clusters(self, floor: float) -> Iterator[tuple[int, Cluster]]:
        """Signs and clusters that share no place, strongest first."""

        def signed(sign: int) -> Iterator[tuple[int, Cluster]]:
            rule = self._rule(sign, self.settings.min_ratio)
            return ((sign, c) for c in self.search.clusters(self._evidence(self._observed, sign), rule, floor))

        taken = np.zeros(self.expectation.drift.shape[1], dtype=bool)
        for sign, cluster in heapq.merge(*map(signed, self.signs), key=lambda pair: -pair[1].score):
            if not taken[cluster.places].any():
                taken[cluster.places] = True
                yield sign, cluster

    def amounts(self, cluster: Cluster) -> tuple[float, float]:
        """Observed and expected, as plain counts."""
        cells = np.ix_(cluster.streams, cluster.places)
        observed, expected = (sums[cluster.duration][cells].sum() for sums in (self._uncorrected, self._observed[3]))
        return float(observed), float(expected)

    def simulate(self, rng: np.random.Generator, runs: int, length: int) -> Floats:
        """Shape (runs, length): the top scores of consecutive quiet slices."""
        lead = len(self.expectation.counts) - 1
        scores, together = np.empty((runs, length)), max(1, self.batch // length)
        for first in range(0, runs, together):
            counts, expected = self.expectation.draw(rng, min(together, runs - first), lead + length)
            for start in range(0, length, self.batch):
                span = slice(start, start + self.batch + lead)
                found = self._top_scores(self._weigh(counts[:, span], expected[span]))
                scores[first : first + together, start : start + self.batch] = found.reshape(-1, len(counts)).T
        return scores

    @cached_property
    def _observed(self) -> Floats:
        return self._weigh(self.expectation.counts[None], self.expectation.expected)

    @cached_property
    def _uncorrected(self) -> Floats:
        """Shape (durations, streams, places, 1): the counts that alerts report and that `min_count` applies to."""
        return np.cumsum(self.expectation.observed[::-1], axis=0)[self.durations - 1, ..., None]

    def _weigh(self, counts: Floats, expected: Floats) -> Floats:
        """From (runs, slices, streams, places) to the sums of `weigh`, (4, durations, streams, places, copies)."""
        runs, slices, *shape = counts.shape
        copies = runs * (slices - self.durations[-1] + 1)
        sums = np.empty((4, len(self.durations), *shape, copies))
        scales.weigh(
            np.ascontiguousarray(counts.transpose(2, 3, 1, 0)).reshape(-1, slices, runs),
            expected.reshape(slices, -1).T.copy(),
            self.expectation.dispersion.ravel(),
            self.expectation.drift.ravel(),
            self.durations,
            _SCALES.get(self.settings.score, scales.PLAIN),
            sums.reshape(4, len(self.durations), -1, copies),
        )
        return sums

    def _evidence(self, sums: Floats, sign: int) -> Evidence:
        counts, baselines = sums[:2] if self.settings.score in _SCALES else sums[2:]
        seen = self._uncorrected if sums is self._observed else sums[2]
        return Evidence(counts, baselines, seen if sign > 0 else sums[3], self.totals)

    def _rule(self, sign: int, min_ratio: float = 1.0) -> Rule:
        """`min_ratio` only chooses among the clusters that are significant, so top scores go without it."""
        gaussian = self.settings.score == "gaussian"
        return Rule(sign, float(self.settings.min_count), float(min_ratio), float(self.totals.sum()), gaussian)

    def _top_scores(self, sums: Floats) -> Floats:
        found = [self.search.top_scores(self._evidence(sums, sign), self._rule(sign)) for sign in self.signs]
        return np.max(found, axis=0)
