"""Space-time cylinders (Kulldorff 2001): a centre with its nearest neighbours, over the newest slices.

    score = max over centres, radii and durations of LLR(Σ count, Σ baseline)

The sums run over the cylinder's cells, and LLR is one of `scores`. `Evidence` has shape (durations, streams, places,
copies), so all the quiet copies of a window are scanned in one pass.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
    route: Ints | None = None
    """An order of the centres in which neighbours follow each other, so that their cells stay in the cache."""

    def top_scores(self, evidence: Evidence, rule: Rule) -> Floats:
        route = slice(None) if self.route is None else self.route
        return _top_scores(evidence, self.members[route], self.sizes[route], rule, self.separate)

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

    By a Padé approximant, the Poisson score is at most d² (B + d/3) / B (2B + 4d/3), where d = C - B. Kulldorff's
    is at most that, divided by the share of all cases that lies outside.
    """
    zero = np.float32(0)
    skew = excess * np.float32(0 if gaussian else 1 / 3)
    inside = baseline * (baseline + baseline + np.float32(4) * skew)
    if per_case:
        inside *= max(np.float32(0.9999) - (baseline + max(excess, zero)) * per_case, np.float32(1e-12))
    return max(sign * excess, zero) * abs(excess) * (baseline + skew) / max(inside, np.float32(1e-36))


@compiled
def _top_scores(evidence: Evidence, members: Ints, sizes: Ints, rule: Rule, separate: bool) -> Floats:
    """Durations and copies lie along the processor's vector lanes. Only a bound above a copy's best is followed up."""
    durations, streams, _, copies = evidence.counts.shape
    best, sums, cells = np.zeros(copies), np.empty((3, streams)), _in_lanes(evidence)
    lanes = cells.shape[-1]
    running = np.empty((streams, 2, lanes), dtype=np.float32)
    bound, to_beat = np.zeros(lanes, dtype=np.float32), np.zeros(lanes, dtype=np.float32)
    hopeful = np.zeros(lanes, dtype=np.int32)  # a running maximum would compile to masked stores, which are slow
    sign, gaussian = np.float32(rule.sign), rule.gaussian
    for centre in range(len(members)):
        ring = members[centre, : sizes[centre]]
        running.fill(0)
        for place in ring:
            for stream in range(streams):
                per_case = np.float32(1 / evidence.totals[stream])
                for lane in range(lanes):
                    excess = running[stream, 0, lane] + cells[place, stream, 0, lane]
                    baseline = running[stream, 1, lane] + cells[place, stream, 1, lane]
                    running[stream, 0, lane], running[stream, 1, lane] = excess, baseline
                    earlier = bound[lane] if stream else np.float32(0)
                    bound[lane] = total = earlier + _bound(excess, baseline, per_case, sign, gaussian)
                    hopeful[lane] |= total > to_beat[lane]
        for lane in range(durations * copies):
            if hopeful[lane]:
                duration, copy = divmod(lane, copies)
                best[copy] = _grow(evidence, duration, copy, ring, rule, separate, best[copy], sums)[0]
                to_beat[copy::copies], hopeful[lane] = best[copy] / _ROUNDING, 0
    return best


@compiled
def _in_lanes(evidence: Evidence) -> NDArray[np.float32]:
    """Excess and baseline, shaped (places, streams, 2, durations × copies), padded to whole vectors."""
    counts, baselines, _, _ = evidence
    durations, streams, places, copies = counts.shape
    cells = np.zeros((places, streams, 2, (durations * copies + 7) // 8 * 8), dtype=np.float32)
    for place, stream, duration in np.ndindex(places, streams, durations):
        first = np.uint64(duration * copies)  # unsigned indices let the loop be vectorised
        for copy in range(np.uint64(copies)):
            count, baseline = counts[duration, stream, place, copy], baselines[duration, stream, place, copy]
            cells[place, stream, 0, first + copy], cells[place, stream, 1, first + copy] = count - baseline, baseline
    return cells
