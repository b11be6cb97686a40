"""Keeps incidents out of what the baseline learns, so that an outbreak does not become its own baseline."""

import math
from functools import lru_cache
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.jit import Struct, compiled
from streamscan.scans.tails import lower_bound, normal_quantile, normal_score, upper_bound

CLIP_Z = 3.5
"""Before the level learns from a count, the count is limited to this many standard deviations from its mean."""
_LOWEST_Z, _HIGHEST_Z = 2.5, 4.0


@lru_cache(maxsize=64)
def alarming_z(rate: float, tests: int) -> float:
    """About the normal score that raises an alarm, within limits."""
    return min(max(normal_quantile(math.log(min(rate / max(tests, 1), 0.5))), _LOWEST_Z), _HIGHEST_Z)


class Guard(PerSeries, Struct):
    """Tells a sustained departure, which is an incident, from a lone spike, which may be the feed's own noise."""

    fills: ClassVar = {"side": 0, "spike": 0, "calm": 2**40, "beyond": 0}

    side: Ints
    """1 during a sustained rise, -1 during a sustained drop, and otherwise 0."""
    calm: Ints
    """Slices since `side` was last set."""
    beyond: Ints
    """For how many slices in a row the longest sum has been an outlier."""
    spike: Floats
    """The largest normal score of a single slice in the present departure, if one is an outlier."""

    def __init__(self) -> None:
        self.side, self.calm, self.beyond = np.zeros((3, 0), dtype=np.int64)
        self.spike = np.zeros(0)

    @compiled
    def watch(self, counts: Floats, means: Floats, spread: Floats, wanted: Bools, z: float) -> None:
        """The newest sums have shape (lengths, series). Those beyond `z` deviations are outliers."""
        side, spike, calm, beyond = self.side, self.spike, self.calm, self.beyond
        single, summed, longest = np.zeros(len(side)), np.zeros(len(side)), np.zeros(len(side))
        for k in range(len(counts)):
            for i in range(len(side)):
                count, mean = counts[k, i], means[k, i]
                least = max(mean / 2, min(count, mean) * (1 + spread[k, i] * min(count, mean)))
                if (count - mean) ** 2 < 0.7 * z * z * least or mean < 1e-9 or not wanted[i]:
                    continue  # Pearson's statistic, with the smaller of two variances, bounds the squared score
                score = normal_score(count, mean, spread[k, i])
                if k == 0 and abs(score) > z:
                    single[i] = score
                elif abs(score) > max(z, abs(summed[i])):
                    summed[i] = score
                if k == len(counts) - 1:
                    longest[i] = score
        for i in range(len(side)):
            beyond[i] = beyond[i] + 1 if abs(longest[i]) > CLIP_Z else 0
            if single[i] == 0 and summed[i] == 0:
                side[i], spike[i] = 0, 0.0
            elif abs(summed[i]) > max(abs(spike[i]), abs(single[i])):
                side[i] = 1 if summed[i] > 0 else -1
            elif single[i] * spike[i] > 0 and len(counts) == 1:
                side[i] = 1 if single[i] > 0 else -1
            if abs(single[i]) > abs(spike[i]):
                spike[i] = single[i]
            calm[i] = 0 if side[i] else calm[i] + 1

    def clear(self, series: Bools) -> None:
        self.side[series] = self.spike[series] = self.beyond[series] = 0


@compiled
def huber_weight(observed: float, corrected: float, mean: float, spread: float, in_incident: bool) -> float:
    """The weight that gives a count the pull of one within `CLIP_Z` deviations. In an incident an outlier has none.

    A dropout pulls only as far as its corrected count. A rise pulls in full: correcting it would lower the level,
    and so make the next one look rarer still.
    """
    error, count = observed - mean, max(observed, corrected)
    if not (mean > 0 and error**2 > 0.8 * mean * (1 + spread * mean)):
        return 1.0
    low, high = lower_bound(mean, spread, CLIP_Z), upper_bound(mean, spread, CLIP_Z)
    if in_incident and not low <= count <= high:
        return 0.0
    return min(max((min(max(count, low), high) - mean) / error, 0.0), 1.0)
