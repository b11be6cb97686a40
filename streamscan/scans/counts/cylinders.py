"""The search over space-time cylinders (Kulldorff 2001): a centre with its nearest places, over a window of time.

    score = max over rings, sizes and windows of penalty × LLR(Σ count, Σ baseline)

The sums run over the cylinder's cells, and LLR is one of `laws`. Every probability model, every shape of zone and
every kind of window goes through this one search. A bound without logarithms rules out most cylinders, for many
windows and many copies of the data at once.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.counts.laws import BERNOULLI, NORMAL, Law, cylinder_score
from streamscan.scans.scores import Rule

TIE = 1e-9  # scores this close are equal, as in SaTScan
_ROUNDING = 1.01  # covers the error of single precision in a bound
_LANES = 512  # windows × copies that are bounded together, so that their running sums stay in the cache


class WindowSums(NamedTuple):
    """The first three have shape (layers, channels, places, copies). What all copies share may have only one."""

    counts: Floats
    baselines: Floats
    sizes: Floats
    """What `min_count` applies to."""
    windows: Ints
    """Shape (windows, 2). A window's sum is its first layer less its second, where -1 stands for nothing."""
    totals: Floats
    """Shape (windows, channels): Kulldorff's N, or infinity."""


class Rings(NamedTuple):
    """A zone is the first few members of a ring."""

    members: Ints
    """Shape (rings, k): places, nearest first."""
    sizes: Ints
    """How many of each row's members may belong."""
    penalties: Floats
    """The factor on each ring's scores."""
    sites: Ints
    """Shape (places,). Places with the same number lie at one point, and no zone parts them."""


@compiled
def top_scores(sums: WindowSums, rings: Rings, order: Ints, rule: Rule, law: Law) -> Floats:
    """The highest score of each copy, over the rings in `order`.

    Windows and copies lie along the processor's vector lanes. Only a bound above a copy's best is followed up.
    """
    _, channels, places, copies = sums.counts.shape
    members, together = rings.members, min(max(_LANES // copies, 1), len(sums.windows))
    lanes = (together * copies + 7) // 8 * 8
    best, scratch = np.zeros(copies), np.empty((3, channels))
    cells = np.zeros((places, channels, 2, lanes), dtype=np.float32)
    # Were these two parts of one array, LLVM's check that they do not overlap would fail, and its loop be scalar.
    excesses, baselines = np.zeros((channels, lanes), dtype=np.float32), np.zeros((channels, lanes), dtype=np.float32)
    per_case = np.zeros((channels, lanes), dtype=np.float32)
    bound, to_beat = np.zeros(lanes, dtype=np.float32), np.zeros(lanes, dtype=np.float32)
    hopeful = np.zeros(lanes, dtype=np.int32)  # a running maximum would compile to masked stores, which are slow
    sign, gaussian = _side(rule, law), rule.gaussian
    for first in range(0, len(sums.windows), together):
        windows, penalty = min(together, len(sums.windows) - first), -1.0
        _in_lanes(sums, first, windows, cells, per_case)
        for ring in order:
            if rings.penalties[ring] != penalty:
                penalty = rings.penalties[ring]
                for copy in range(copies):
                    to_beat[copy::copies] = _least_bound(best[copy] / penalty, sums.totals[0], law)
            excesses.fill(0)
            baselines.fill(0)
            for rank in range(rings.sizes[ring]):
                place = members[ring, rank]
                for channel in range(channels):
                    for lane in range(lanes):
                        excess = excesses[channel, lane] + cells[place, channel, 0, lane]
                        baseline = baselines[channel, lane] + cells[place, channel, 1, lane]
                        excesses[channel, lane], baselines[channel, lane] = excess, baseline
                        earlier = bound[lane] if channel else np.float32(0)
                        bound[lane] = total = earlier + _bound(
                            excess, baseline, per_case[channel, lane], sign, gaussian
                        )
                        hopeful[lane] |= total > to_beat[lane]
            any_hope = 0
            for lane in range(lanes):
                any_hope |= hopeful[lane]
            if not any_hope:
                continue
            for lane in range(windows * copies):
                if hopeful[lane]:
                    window, copy = divmod(lane, copies)
                    value, size = _grow(sums, first + window, copy, rings, ring, rule, law, best[copy], scratch)
                    if size:
                        best[copy], to_beat[copy::copies] = value, _least_bound(value / penalty, sums.totals[0], law)
            hopeful.fill(0)
    return best


@compiled
def best_cylinders(
    sums: WindowSums, rings: Rings, chosen: Ints, rule: Rule, law: Law, floor: float
) -> tuple[Floats, Ints]:
    """Of the first copy, each chosen ring's best score above `floor` or else zero, and its window and size.

    Of tied cylinders the smallest wins, and then the first window.
    """
    scores, shapes = np.zeros(len(chosen)), np.zeros((len(chosen), 2), dtype=np.int64)
    scratch = np.empty((3, sums.totals.shape[1]))
    copy = sums.counts.shape[3] * 0  # a literal zero would have `_grow` compiled a second time
    for row, ring in enumerate(chosen):
        for window in range(len(sums.windows)):
            value, size = _grow(sums, window, copy, rings, ring, rule, law, max(floor, scores[row] - 2 * TIE), scratch)
            if size and (value > scores[row] + TIE or size < shapes[row, 1]):
                scores[row], shapes[row, 0], shapes[row, 1] = value, window, size
    return scores, shapes


def sums_of(sums: WindowSums, window: int, places: Ints) -> Floats:
    """Shape (3, channels): one cylinder of the first copy."""
    upper, lower = sums.windows[window]
    return np.array(
        [(part[upper, :, places, 0] - (lower >= 0) * part[lower, :, places, 0]).sum(0) for part in sums[:3]]
    )


@compiled
def _grow(
    sums: WindowSums, window: int, copy: int, rings: Rings, ring: int, rule: Rule, law: Law, best: float, inside: Floats
) -> tuple[float, int]:
    """The best score and size among the zones of one ring. The size is zero if none beats `best`."""
    counts, baselines, sizes, windows, _ = sums
    upper, lower, totals = windows[window, 0], windows[window, 1], sums.totals[window]
    less, of_baselines, of_sizes = lower >= 0, min(copy, baselines.shape[3] - 1), min(copy, sizes.shape[3] - 1)
    members, count, penalty, sites = rings.members[ring], rings.sizes[ring], rings.penalties[ring], rings.sites
    inside[:], best_size, needed = 0.0, 0, _least_bound(best / penalty, totals, law)
    for rank in range(count):
        place, bound = members[rank], np.float32(0)
        for c in range(len(totals)):
            inside[0, c] += counts[upper, c, place, copy] - less * counts[lower, c, place, copy]
            inside[1, c] += baselines[upper, c, place, of_baselines] - less * baselines[lower, c, place, of_baselines]
            inside[2, c] += sizes[upper, c, place, of_sizes] - less * sizes[lower, c, place, of_sizes]
            excess, baseline = np.float32(inside[0, c] - inside[1, c]), np.float32(inside[1, c])
            bound += _bound(excess, baseline, np.float32(1 / totals[c]), _side(rule, law), rule.gaussian)
        if bound > needed and (rank + 1 == count or sites[members[rank + 1]] != sites[place]):
            value = penalty * cylinder_score(inside, totals, rule, law)
            if value > best + TIE:
                best, best_size, needed = value, rank + 1, _least_bound(value / penalty, totals, law)
    return best, best_size


@compiled
def _bound(
    excess: np.float32, baseline: np.float32, per_case: np.float32, sign: np.float32, gaussian: bool
) -> np.float32:
    """No less than a channel's score, without a logarithm. `per_case` is 1/N, or zero. A `sign` of zero is either.

    By a Padé approximant, the Poisson score is at most d² (B + d/3) / B (2B + 4d/3), where d = C - B. Kulldorff's
    is at most that, divided by the share of all cases that lies outside.
    """
    zero = np.float32(0)
    skew = excess * np.float32(0 if gaussian else 1 / 3)
    outside = max(np.float32(0.9999) - (baseline + max(excess, zero)) * per_case, np.float32(1e-12))
    inside = baseline * (baseline + baseline + np.float32(4) * skew) * outside
    return (excess * excess if sign * excess >= 0 else zero) * (baseline + skew) / max(inside, np.float32(1e-36))


@compiled
def _side(rule: Rule, law: Law) -> np.float32:
    """Where some categories rise others fall, and all of them add to the score."""
    return np.float32(0 if law.kind >= BERNOULLI else rule.sign)


@compiled
def _least_bound(score: float, totals: Floats, law: Law) -> float:
    """The bound of any cylinder that scores this much. The normal score is a convex function of the Gaussian one."""
    if law.kind == NORMAL:
        fewest = math.inf
        for total in totals:
            fewest = min(fewest, total) if total >= 1 else fewest
        score = -fewest / 2 * math.expm1(-2 * score / fewest)
    return score / _ROUNDING


@compiled
def _in_lanes(
    sums: WindowSums, first: int, windows: int, cells: NDArray[np.float32], per_case: NDArray[np.float32]
) -> None:
    """Fill `cells` (places, channels, 2, windows × copies) with excess and baseline, and `per_case` with 1/N."""
    counts, baselines = sums.counts, sums.baselines
    copies, shared = np.uint64(counts.shape[3]), baselines.shape[3] == 1  # unsigned indices let loops be vectorised
    for channel, window in np.ndindex(counts.shape[1], windows):
        upper, lower = sums.windows[first + window, 0], sums.windows[first + window, 1]
        less, start = 1.0 if lower >= 0 else 0.0, np.uint64(window) * copies
        for copy in range(copies):
            per_case[channel, start + copy] = 1 / sums.totals[first + window, channel]
        for place in range(counts.shape[2]):
            baseline = baselines[upper, channel, place, 0] - less * baselines[lower, channel, place, 0]
            for copy in range(copies):
                if not shared:
                    baseline = baselines[upper, channel, place, copy] - less * baselines[lower, channel, place, copy]
                count = counts[upper, channel, place, copy] - less * counts[lower, channel, place, copy]
                cells[place, channel, 0, start + copy] = count - baseline
                cells[place, channel, 1, start + copy] = baseline
