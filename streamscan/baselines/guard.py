"""Keeps incidents out of what the baseline learns, so that an outbreak does not become its own baseline."""

import math
from functools import lru_cache
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned
from streamscan.jit import compiled
from streamscan.scans.tails import log_zero_probability, lower_bound, normal_quantile, normal_score, upper_bound

_LOWEST_Z, _HIGHEST_Z = 2.5, 4.0


@lru_cache(maxsize=64)
def alarming_z(rate: float, tests: int) -> float:
    """About the normal score that raises an alarm, within limits."""
    return min(max(normal_quantile(math.log(min(rate / max(tests, 1), 0.5))), _LOWEST_Z), _HIGHEST_Z)


class Guard(PerSeries, Tuned):
    """Tells a sustained departure, which is an incident, from a lone spike, which may be the feed's own noise."""

    fills: ClassVar = {"side": 0, "spike": 0, "calm": 2**40, "beyond": 0, "outage": 0, "resumed": 2**40}

    side: Ints
    """1 during a sustained rise, -1 during a sustained drop, and otherwise 0."""
    calm: Ints
    """Slices since `side` was last set."""
    beyond: Ints
    """For how many slices in a row the longest sum has been an outlier."""
    outage: Ints
    resumed: Ints
    """The length of the last silence that was no chance, and the slices since it ended."""
    spike: Floats
    """The largest normal score of a single slice in the present departure, if one is an outlier."""

    def __init__(self) -> None:
        self.side, self.calm, self.beyond, self.outage, self.resumed = np.zeros((5, 0), dtype=np.int64)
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
            beyond[i] = beyond[i] + 1 if abs(longest[i]) > self.tuning.outlier_z else 0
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
    def note_silences(self, silent: Ints, lengths: Ints, means: Floats, spread: Floats) -> None:
        """With the newest sums' laws, and the slices since each series' last event."""
        for i in range(len(silent)):
            out, k = silent[i] > 1 and self.resumed[i] == 0, 0
            while k < len(lengths) and lengths[k] <= silent[i] and not out:
                out, k = self.is_outage(means[k, i], spread[k, i]), k + 1
            self.outage[i], self.resumed[i] = (silent[i], 0) if out else (self.outage[i], self.resumed[i] + 1)

    @compiled
    def in_outage(self, i: int, newest: int, slices: int) -> bool:
        """Whether these slices, from the age `newest` back, overlap an outage. One empty slice may be a dropout."""
        return (self.outage[i] > 1) & (self.resumed[i] < newest + slices) & (newest < self.resumed[i] + self.outage[i])

    @compiled
    def since_outage(self, i: int, shortest: int) -> int:
        """The slices since a series' last outage of at least so many slices."""
        return self.resumed[i] if self.outage[i] >= shortest else 2**40

    @compiled
    def is_outage(self, mean: float, spread: float) -> bool:
        """Whether it is no chance that a sum is zero."""
        return mean > self.tuning.outage_rarity and log_zero_probability(mean, spread) < -self.tuning.outage_rarity

    @compiled
    def weight(self, observed: float, corrected: float, mean: float, spread: float, in_incident: bool) -> float:
        """Huber's, which gives an outlier the pull of a count that is only just one. In an incident it has none.

        A dropout pulls only as far as its corrected count. A rise pulls in full: correcting it would lower the level,
        and so make the next one look rarer still.
        """
        error, count, z = observed - mean, max(observed, corrected), self.tuning.outlier_z
        if not (mean > 0 and error**2 > 0.8 * mean * (1 + spread * mean)):
            return 1.0
        low, high = lower_bound(mean, spread, z), upper_bound(mean, spread, z)
        if in_incident and not low <= count <= high:
            return 0.0
        return min(max((min(max(count, low), high) - mean) / error, 0.0), 1.0)

    def clear(self, series: Bools) -> None:
        self.side[series] = self.spike[series] = self.beyond[series] = 0
