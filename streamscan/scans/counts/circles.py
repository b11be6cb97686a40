"""Space-time cylinders (Kulldorff 2001): a centre with its nearest neighbours, over the newest slices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.scans.counts.evidence import Cluster, Evidence
from streamscan.scans.counts.streams import over_streams
from streamscan.scans.scores import Rule, score

_ROUNDING = 1.01  # covers the error of single precision in a bound
_TIE = 1 + 1e-12


@dataclass(frozen=True)
class Circles:
    members: Ints
    """Shape (centres, k), nearest first."""
    sizes: Ints
    separate: bool = False
    one_per_centre: bool = False
    """SaTScan's rule for secondary clusters: a centre offers only its best cylinder."""

    def top_scores(self, evidence: Evidence, rule: Rule) -> Floats:
        return _top_scores(evidence, self.members, self.sizes, rule, self.separate)

    def clusters(self, evidence: Evidence, rule: Rule, floor: float) -> Iterator[Cluster]:
        members, allowed = self.members, self.sizes.copy()
        scores, shapes = np.zeros(len(members)), np.zeros((len(members), 2), dtype=np.int64)
        stale = np.arange(len(members))
        while True:
            _best_of_centres(evidence, members, allowed, stale, rule, self.separate, floor, scores, shapes)
            if scores.max(initial=0) <= floor:
                return
            tied = np.flatnonzero(scores * _TIE >= scores.max())
            centre = tied[shapes[tied, 1].argmin()]
            duration, size = shapes[centre]
            places = members[centre, :size]
            sums = np.array([part[duration, :, :, 0][:, places].sum(axis=1) for part in evidence[:3]])
            streams = over_streams(sums, evidence.totals, rule, self.separate)[1]
            yield Cluster(float(scores[centre]), int(duration), streams, places)
            taken = np.isin(members, places)
            allowed = np.minimum(allowed, np.where(taken.any(axis=1), taken.argmax(axis=1), allowed))
            stale = np.flatnonzero((shapes[:, 1] > allowed) & (scores > 0))
            if self.one_per_centre:
                allowed[stale] = 0


@compiled
def _best_of_centres(
    evidence: Evidence,
    members: Ints,
    sizes: Ints,
    centres: Ints,
    rule: Rule,
    separate: bool,
    floor: float,
    scores: Floats,
    shapes: Ints,
) -> None:
    """Set each given centre's best score above `floor`, and that cylinder's duration and size."""
    sums = np.empty((3, len(evidence.totals)))
    for centre in centres:
        scores[centre] = 0.0
        for duration in range(len(evidence.counts)):
            ring = members[centre, : sizes[centre]]
            value, size = _grow(evidence, duration, 0, ring, rule, separate, max(floor, scores[centre]), sums)
            if size:
                scores[centre], shapes[centre, 0], shapes[centre, 1] = value, duration, size


@compiled
def _grow(
    evidence: Evidence, duration: int, copy: int, ring: Ints, rule: Rule, separate: bool, best: float, sums: Floats
) -> tuple[float, int]:
    """The best score and size among the circles of one centre. The size is zero if none beats `best`."""
    counts, baselines, sizes, totals = evidence
    sums[:], best_size = 0.0, 0
    for rank, place in enumerate(ring):
        bound = np.float32(0)
        for stream in range(len(totals)):
            sums[0, stream] += counts[duration, stream, place, copy]
            sums[1, stream] += baselines[duration, stream, place, copy]
            sums[2, stream] += sizes[duration, stream, place, copy]
            excess, baseline = np.float32(sums[0, stream] - sums[1, stream]), np.float32(sums[1, stream])
            bound += _bound(excess, baseline, np.float32(1 / totals[stream]), np.float32(rule.sign), rule.gaussian)
        if bound * _ROUNDING > best:
            if len(totals) == 1:
                value = score(sums[0, 0], sums[1, 0], sums[2, 0], rule)
            else:
                value = over_streams(sums, totals, rule, separate)[0]
            if value > best * _TIE:
                best, best_size = value, rank + 1
    return best, best_size


@compiled
def _bound(
    excess: np.float32, baseline: np.float32, per_case: np.float32, sign: np.float32, gaussian: bool
) -> np.float32:
    """No less than a stream's score, without a logarithm. `per_case` is 1/N, or zero.

    The Poisson score is at most (C - B)² / (B + min(C, √BC)), and Kulldorff's second term at most
    (C - B)² / 2(N - max(C, B)).
    """
    zero, tiny = np.float32(0), np.float32(1e-12)
    count, departure = max(baseline + excess, zero), max(sign * excess, zero)
    inside = baseline + (baseline if gaussian else min(count, np.sqrt(baseline * count))) + tiny * tiny
    outside = np.float32(2) * max(np.float32(0.9999) - max(count, baseline) * per_case, tiny)
    return departure * departure * (outside + inside * per_case) / (inside * outside)


@compiled
def _top_scores(evidence: Evidence, members: Ints, sizes: Ints, rule: Rule, separate: bool) -> Floats:
    """Copies lie along the processor's vector lanes. Only a centre whose bound beats a copy's best is scored."""
    durations, streams, places, copies = evidence.counts.shape
    best, sums = np.zeros(copies), np.empty((3, streams))
    cells = np.empty((places, streams, 2, copies), dtype=np.float32)
    running = np.empty((streams, 2, copies), dtype=np.float32)
    bound, peak = np.zeros(copies, dtype=np.float32), np.empty(copies, dtype=np.float32)
    sign, gaussian = np.float32(rule.sign), rule.gaussian
    for duration in range(durations):
        for place, stream in np.ndindex(places, streams):
            counts, baselines = evidence.counts[duration, stream, place], evidence.baselines[duration, stream, place]
            for copy in range(copies):
                cells[place, stream, 0, copy] = counts[copy] - baselines[copy]
                cells[place, stream, 1, copy] = baselines[copy]
        for centre in range(len(members)):
            ring = members[centre, : sizes[centre]]
            for stream in range(streams):
                for copy in range(copies):
                    running[stream, 0, copy] = running[stream, 1, copy] = peak[copy] = 0
            for place in ring:
                for stream in range(streams):
                    per_case = np.float32(1 / evidence.totals[stream])
                    for copy in range(copies):
                        excess = running[stream, 0, copy] + cells[place, stream, 0, copy]
                        baseline = running[stream, 1, copy] + cells[place, stream, 1, copy]
                        running[stream, 0, copy], running[stream, 1, copy] = excess, baseline
                        earlier = bound[copy] if stream else np.float32(0)
                        bound[copy] = total = earlier + _bound(excess, baseline, per_case, sign, gaussian)
                        peak[copy] = max(peak[copy], total)
            for copy in range(copies):
                if peak[copy] * _ROUNDING > best[copy]:
                    best[copy] = _grow(evidence, duration, copy, ring, rule, separate, best[copy], sums)[0]
    return best
