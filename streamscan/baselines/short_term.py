"""The short-term state: how far each series now stands from its learned mean, followed by a Kalman filter.

    count ~ mean × (1 + x) + noise
    x' = ρ x,   P' = V' - ρ² (V - P),   V = wander + day,   ρ = (φ wander + day, within one day) / V
    x  = (1 + x) (1 + K v) - 1,   P = (1 - K) P,   K = P / (P + noise),   v = count / (mean × (1 + x)) - 1

`wander` is the variance of an AR(1) process with persistence φ, and `day` that of the calendar's effect on this day.
In its steady state the filter predicts by a multiple of an exponential average of past errors. So φ and `wander` come
from regressing each error on a few such averages.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Compact, Floats, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned, forgetting
from streamscan.jit import compiled
from streamscan.jit.vectors import code_count
from streamscan.scans.tails import lower_bound, upper_bound

_DECAYS = np.array([0.05, 0.35, 0.65, 0.85, 0.96])  # of the averages
_WORTHWHILE = 0.04  # the share of the variance that it must explain. Small incidents alone explain less.
_MEMORY = 400
_FEWEST = 10  # slices. In fewer, one storm that many series share would pass for a level that wanders.


class ShortTerm(PerSeries, Tuned):
    fills: ClassVar = {
        **dict.fromkeys(("shift", "day", "day_effect", "shifts", "averages", "sums", "weight", "updates"), 0),
        **dict.fromkeys(("wander", "persistence", "settled", "carried"), 0),
        **dict.fromkeys(("unresolved", "unresolved_then", "typical"), 1),
    }

    lengths: Ints
    shift: Floats
    unresolved: Floats
    """x, and P / V."""
    shifts: Compact
    unresolved_then: Compact
    """The same before each slice of the window was seen."""
    day: Floats
    """That of the last slice."""
    day_effect: Floats
    """What today's slices have shown of it. The regression must not take that for wander."""
    wander: Floats
    persistence: Floats
    settled: Floats
    """P in the steady state. It is part of the dispersion that is learned."""
    typical: Floats
    """The variance of v in the steady state."""
    carried: Compact
    """For each window length, the mean of φ^j over its slices."""
    averages: Compact
    sums: Compact
    """With the error r and each average a, those of (r - a)², (r - a) a and a², one after the other."""
    weight: Floats
    updates: Floats
    _most_persistent: float
    """What lasts longer is for the level to follow."""

    def __init__(self, lengths: Ints, bandwidth: int, precision: type[np.floating]) -> None:
        self.precision, self.lengths, self._most_persistent = precision, lengths, math.exp(-2 / bandwidth)
        self.shift, self.unresolved, self.day, self.day_effect, self.weight, self.updates = np.zeros((6, 0))
        self.wander, self.persistence, self.settled, self.typical = np.zeros((4, 0))
        self.shifts, self.unresolved_then = np.zeros((2, lengths[-1], 0))
        self.averages, self.sums = np.zeros((len(_DECAYS), 0)), np.zeros((3 * len(_DECAYS), 0))
        self.carried = np.zeros((len(lengths), 0))

    @compiled
    def predict(self, row: int, day: Floats, same_day: bool) -> None:
        """Move on to the slice that takes this row of the window."""
        shift, unresolved, wander = self.shift, self.unresolved, self.wander
        for i in range(len(shift)):
            before, now = wander[i] + self.day[i] + 1e-300, wander[i] + day[i] + 1e-300
            kept = (self.persistence[i] * wander[i] + min(day[i], self.day[i]) * same_day) / before
            shift[i], unresolved[i] = kept * shift[i], min(1 - kept**2 * before * (1 - unresolved[i]) / now, 1.0)
        for i in range(len(shift)):
            self.day[i] = day[i]
            self.shifts[row, i], self.unresolved_then[row, i] = shift[i], unresolved[i]

    @compiled
    def condition(self, k: int, row: int, same_day: float, means: Floats, errors: Floats) -> None:
        """Restate the means and squared relative errors of sums that begin at this row, given all that came before.

        `same_day` is the share of their slices that lie in the day of the first.
        """
        wander, day, carried = self.wander, self.day, self.carried[k]
        shift, unresolved = self.shifts[row], self.unresolved_then[row]
        for i in range(len(means)):
            means[i] *= 1 + shift[i] * (wander[i] * carried[i] + day[i] * same_day) / (wander[i] + day[i] + 1e-300)
            unsettled = max(wander[i] * unresolved[i] - self.settled[i], 0.0)
            errors[i] = errors[i] * (1 - same_day * (1 - unresolved[i])) + carried[i] ** 2 * unsettled

    @compiled
    def update(
        self, counts: Floats, means: Floats, dispersion: Floats, wanted: Bools, incident: Ints, today: int
    ) -> None:
        """With a slice whose means and dispersions are given the state. An outlier leaves the state as it is."""
        errors, weights, kept = np.zeros(len(counts)), np.zeros(len(counts)), np.empty(len(counts))
        z = self.tuning.outlier_z
        for i in range(len(counts)):
            kept[i], self.day_effect[i] = 1.0, self.day_effect[i] * (today > 1)
            if not (wanted[i] and means[i] > 0):
                continue
            count, mean, state = counts[i], means[i], self.unresolved[i] * (self.wander[i] + self.day[i])
            spread = state + max(dispersion[i] - self.settled[i], 0.0)
            variance, shift = spread + 1 / mean, self.shift[i]
            far = (count - mean) ** 2 > 0.8 * variance * mean**2
            if far and not lower_bound(mean, spread, z) <= count <= upper_bound(mean, spread, z):
                continue
            self.shift[i] += (1 + shift) * state / variance * (count / mean - 1)
            self.unresolved[i] *= 1 - state / variance
            if incident[i]:
                continue
            # Where the state is far out, as before a cycle is known, a slice must not outweigh many others.
            errors[i] = (1 + shift) * count / mean - 1 - self.day_effect[i]
            weights[i] = 1 / (variance * (1 + shift) ** 2 + (shift - self.day_effect[i]) ** 2 / 4)
            self.day_effect[i] += errors[i] * self.day[i] / (today * self.day[i] + self.typical[i])
            self.updates[i] += 1
            kept[i] = forgetting(self.updates[i], _MEMORY)
            kept[i] *= self.updates[i] > 1
            self.weight[i] = kept[i] * self.weight[i] + 1
        for j in range(len(_DECAYS)):
            average, squares, products, own = (
                self.averages[j],
                self.sums[3 * j],
                self.sums[3 * j + 1],
                self.sums[3 * j + 2],
            )
            for i in range(len(counts)):
                left = errors[i] - average[i]
                squares[i] = kept[i] * squares[i] + weights[i] * left * left
                products[i] = kept[i] * products[i] + weights[i] * left * average[i]
                own[i] = kept[i] * own[i] + weights[i] * average[i] * average[i]
                average[i] += (1 - _DECAYS[j]) * left * min(1.0, 4 * weights[i] * (self.typical[i] + self.wander[i]))

    @compiled
    def estimate(self, group: Ints, usual: Floats, dispersion: Floats) -> None:
        """A stream wanders if its errors clearly say so, and a series differs from its stream if its own do."""
        sums, pooled = np.empty(len(self.sums)), np.zeros((code_count(group), len(self.sums) + 1))
        for i in range(len(group)):
            if self.updates[i] >= _FEWEST:
                for row in range(len(sums)):
                    pooled[group[i], row] += self.sums[row, i]
                pooled[group[i], len(sums)] += self.weight[i]
        fits = [
            _better_fit(stream, self.tuning.wander_evidence / max(stream[len(sums)], 1e-9), 0, 0.0) for stream in pooled
        ]
        for i in range(len(group)):
            for row in range(len(sums)):
                sums[row] = self.sums[row, i]
            j, slope = fits[group[i]]
            if self.updates[i] >= _FEWEST:
                j, slope = _better_fit(sums, self.tuning.wander_evidence / max(self.weight[i], 1e-9), j, slope)
            persistence = min(_DECAYS[j] + slope * (1 - _DECAYS[j]), self._most_persistent)
            gain = slope * (1 - _DECAYS[j]) / (_DECAYS[j] + slope * (1 - _DECAYS[j]))
            self.typical[i] = dispersion[i] + 1 / max(usual[i], 1e-9)
            shown = min(_loss(sums, j, slope) / max(self.weight[i], 1e-9), 1.0)  # counts may be steadier than chance
            self.persistence[i], self.settled[i] = persistence, min(gain * self.typical[i] * max(shown, 0.0), 1.0)
            self.wander[i] = self.settled[i] * (1 - persistence**2 * (1 - gain)) / (1 - persistence**2)
            for k, length in enumerate(self.lengths):
                self.carried[k, i] = (1 - persistence**length) / (1 - persistence) / length

    @compiled
    def reopen_day(self) -> None:
        """The calendar has been refitted, so what today's slices showed of its error may no longer hold."""
        for i in range(len(self.day)):
            share = self.day[i] / (self.wander[i] + self.day[i] + 1e-300)
            self.unresolved[i] = min(self.unresolved[i] + share, 1.0)
            for row in range(len(self.shifts)):
                self.unresolved_then[row, i] = min(self.unresolved_then[row, i] + share, 1.0)

    @compiled
    def forget(self, i: int) -> None:
        """One series' errors so far were mostly a cycle that has now been learned."""
        self.weight[i] = self.updates[i] = self.shift[i] = 0.0
        self.unresolved[i] = 1.0
        for j in range(len(self.averages)):
            self.averages[j, i] = 0.0

    def restart(self, series: Bools) -> None:
        """These series have a new level."""
        self.shift[series] = self.shifts[:, series] = self.averages[:, series] = 0


@compiled
def _better_fit(sums: Floats, evidence: float, j: int, slope: float) -> tuple[int, float]:
    """The average and the slope that predict best, if they do so better than these by `evidence` a slice."""
    best, least = (j, slope), _loss(sums, j, slope) * math.exp(-evidence - _WORTHWHILE)
    for other in range(len(_DECAYS)):
        fitted = min(max(1 + sums[3 * other + 1] / max(sums[3 * other + 2], 1e-300), 0.0), 1.0)
        if _loss(sums, other, fitted) < least:
            best, least = (other, fitted), _loss(sums, other, fitted)
    return best


@compiled
def _loss(sums: Floats, j: int, slope: float) -> float:
    return sums[3 * j] + 2 * (1 - slope) * sums[3 * j + 1] + (1 - slope) ** 2 * sums[3 * j + 2]
