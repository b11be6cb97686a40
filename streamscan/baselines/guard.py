"""Keeps incidents out of what the baseline learns, so that an outbreak does not become its own baseline."""

import math
from functools import lru_cache
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.per_series import PerSeries
from streamscan.scans.tails import lower_bound, normal_quantile, normal_score, upper_bound

CLIP_Z = 3.5
"""Before the level learns from a count, the count is limited to this many standard deviations from its mean."""
_LOWEST_Z, _HIGHEST_Z = 2.5, 4.0


@lru_cache(maxsize=64)
def alarming_z(rate: float, tests: int) -> float:
    """About the normal score that raises an alarm, within limits."""
    return min(max(normal_quantile(math.log(min(rate / max(tests, 1), 0.5))), _LOWEST_Z), _HIGHEST_Z)


class Guard(PerSeries):
    """Tells a sustained departure, which is an incident, from a lone spike, which may be the feed's own noise."""

    fills: ClassVar = {"side": 0, "spike": 0, "calm": 2**40, "beyond": 0}

    def __init__(self) -> None:
        self.side = np.zeros(0, dtype=np.int64)
        """1 during a sustained rise, -1 during a sustained drop, and otherwise 0."""
        self.calm = np.zeros(0, dtype=np.int64)
        """Slices since `side` was last set."""
        self.beyond = np.zeros(0, dtype=np.int64)
        """For how many slices in a row the longest sum has been an outlier."""
        self.spike = np.zeros(0)
        """The largest normal score of a single slice in the present departure, if one is an outlier."""

    def watch(self, counts: Floats, means: Floats, spread: Floats, wanted: Bools, z: float) -> None:
        """The newest sums have shape (lengths, series). Those beyond `z` deviations are outliers."""
        _watch(self.side, self.spike, self.calm, self.beyond, counts, means, spread, wanted, z)

    def clear(self, series: Bools) -> None:
        self.side[series] = self.spike[series] = self.beyond[series] = 0


@compiled
def _watch(
    side: Ints,
    spike: Floats,
    calm: Ints,
    beyond: Ints,
    counts: Floats,
    means: Floats,
    spread: Floats,
    wanted: Bools,
    z: float,
) -> None:
    single, summed, longest = np.zeros(len(side)), np.zeros(len(side)), np.zeros(len(side))
    for k in range(len(counts)):
        for i in range(len(side)):
            count, mean = counts[k, i], means[k, i]
            least = max(mean / 2, min(count, mean) * (1 + spread[k, i] * min(count, mean)))
            if (count - mean) ** 2 < 0.7 * z * z * least or mean < 1e-9 or not wanted[i]:
                continue  # Pearson's statistic, with the smaller of the two variances, bounds the squared score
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


@compiled
def huber_weights(
    observed: Floats, corrected: Floats, means: Floats, spread: Floats, guarded: Bools, in_incident: Bools
) -> Floats:
    """The weight that gives each count the pull of one within `CLIP_Z` deviations. In an incident an outlier has none.

    A dropout pulls only as far as its corrected count. A rise pulls in full: correcting it would lower the level,
    and so make the next one look rarer still.
    """
    weights = np.ones(len(means))
    for i in range(len(means)):
        error, count = observed[i] - means[i], max(observed[i], corrected[i])
        if guarded[i] and means[i] > 0 and error**2 > 0.8 * means[i] * (1 + spread[i] * means[i]):
            low, high = lower_bound(means[i], spread[i], CLIP_Z), upper_bound(means[i], spread[i], CLIP_Z)
            if in_incident[i] and not low <= count <= high:
                weights[i] = 0
            else:
                weights[i] = min(max((min(max(count, low), high) - means[i]) / error, 0.0), 1.0)
    return weights
