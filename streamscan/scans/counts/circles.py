"""Circles against a learned or given baseline, over the durations that end with the newest slice.

`Evidence` has shape (durations, streams, places, copies), so all the quiet copies of a window are scanned in one
pass. The search itself is `cylinders`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.scans.counts import cylinders
from streamscan.scans.counts.cylinders import TIE, Rings, WindowSums
from streamscan.scans.counts.evidence import Cluster, Evidence
from streamscan.scans.counts.laws import POOLED, SEPARATE, Law, affected
from streamscan.scans.scores import Rule


@dataclass(frozen=True)
class Circles:
    members: Ints
    """Shape (centres, k), nearest first."""
    sizes: Ints
    separate: bool = False
    route: Ints | None = None
    """An order of the centres in which neighbours follow each other, so that their cells stay in the cache."""

    def top_scores(self, evidence: Evidence, rule: Rule) -> Floats:
        route = np.arange(len(self.members)) if self.route is None else self.route
        return cylinders.top_scores(_sums(evidence), self._rings(evidence), route, rule, self._law)

    def clusters(self, evidence: Evidence, rule: Rule, floor: float) -> Iterator[Cluster]:
        """Each is the best circle among the places that remain."""
        sums, rings = _sums(evidence), self._rings(evidence)
        stale = np.arange(len(self.members))
        scores, shapes = np.zeros(len(stale)), np.zeros((len(stale), 2), dtype=np.int64)
        while True:
            scores[stale], shapes[stale] = cylinders.best_cylinders(sums, rings, stale, rule, self._law, floor)
            if scores.max(initial=0) <= floor:
                return
            tied = np.flatnonzero((scores + TIE >= scores.max()) & (scores > 0))
            centre = tied[shapes[tied, 1].argmin()]
            duration, size = shapes[centre].tolist()
            places = self.members[centre, :size]
            streams = affected(cylinders.sums_of(sums, duration, places), evidence.totals, rule, self._law)
            yield Cluster(float(scores[centre]), duration, streams, places)
            taken = np.isin(self.members, places)
            np.minimum(rings.sizes, taken.argmax(axis=1), out=rings.sizes, where=taken.any(axis=1))
            stale = np.flatnonzero(shapes[:, 1] > rings.sizes)

    @property
    def _law(self) -> Law:
        return Law(SEPARATE if self.separate else POOLED)

    def _rings(self, evidence: Evidence) -> Rings:
        return Rings(self.members, self.sizes.copy(), np.ones(len(self.sizes)), np.arange(evidence.counts.shape[2]))


def _sums(evidence: Evidence) -> WindowSums:
    durations = len(evidence.counts)
    windows = np.column_stack([np.arange(durations), np.full(durations, -1)])
    return WindowSums(*evidence[:3], windows, np.tile(evidence.totals, (durations, 1)))
