"""The law of each sum in the window: a negative binomial, given all that came before the sum's first slice.

mean   = rate × exposure × the short-term state
spread = the mean's own squared relative error + dispersion,   variance = mean + spread × mean²
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Floats2, Ints
from streamscan.baselines.dispersion import Dispersion
from streamscan.baselines.pending import NewSlice, Pending
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.rates import Rates
from streamscan.baselines.short_term import ShortTerm
from streamscan.baselines.tuning import Tuned
from streamscan.baselines.window import COUNTS, DOUBT, EXPOSURE, OBSERVED, Window
from streamscan.jit import compilable, compiled
from streamscan.jit.vectors import filled
from streamscan.scans.bursts import Prediction


class Laws(PerSeries, Tuned):
    """The arrays of `Prediction` have shape (window lengths, series)."""

    saved = ("short_term", "today")
    fills: ClassVar = {"unbroken": 0}
    watched = ("unbroken",)

    window: Window
    pending: Pending
    rates: Rates
    dispersion: Dispersion
    short_term: ShortTerm | None
    in_a_day: int
    today: int
    """How many slices a day has, and how many of the newest lie in one."""
    unbroken: Ints
    """Slices since one was missing."""
    means: Floats2
    errors: Floats2
    spread: Floats2
    normal: Floats2
    current: bool
    """Whether they are still those of the whole window, which spares working them out twice."""

    def __init__(self, window: Window, pending: Pending, rates: Rates, dispersion: Dispersion, in_a_day: int) -> None:
        self.precision = rates.precision
        self.window, self.pending, self.rates, self.dispersion = window, pending, rates, dispersion
        self.short_term, self.in_a_day, self.unbroken = None, in_a_day, np.zeros(0, dtype=np.int64)

    def resize(self, series: int) -> None:
        self.means, self.errors, self.spread, self.normal = np.zeros((4, len(self.window.lengths), series))
        self.current = False

    @compilable
    def reach(self) -> int:
        """How many of the newest slices may be scanned: none has been learned from, and none is muted."""
        return self.pending.since(self.pending.muted, True)

    @compilable
    def unlearned(self) -> int:
        return self.pending.count

    @compilable
    def forecast(self) -> Prediction:
        """Of the sums that may be scanned. The arrays hold until the next slice is observed."""
        sums = self.window.summed(self.reach())
        if not self.current:
            self._fill_within_reach(sums[EXPOSURE], sums[DOUBT])
        return Prediction(sums[OBSERVED], sums[COUNTS], self.means, self.spread, self.normal)

    @compiled
    def fill_whole(self) -> None:
        """For learning, which is from muted slices too."""
        if not self.current:
            self._fill(self.window.running[EXPOSURE], self.window.running[DOUBT], self.dispersion.value)

    @compiled
    def of_slice(self, exposure: Floats, doubt: Floats, known: Bools) -> tuple[Floats, Floats]:
        """Means and spreads, apart from the short-term state. A mean is zero unless it is `known`."""
        means, spread = np.empty(len(exposure)), np.empty(len(exposure))
        for i in range(len(means)):
            means[i] = exposure[i] * self.rates.rate[i] * known[i]
        self.dispersion.clumping.scale(0, self.dispersion.value[0], means, spread)
        for i in range(len(means)):
            spread[i] += self.rates.uncertainty[i] + doubt[i]
        return means, spread

    @compiled
    def follow(
        self, arrival: NewSlice, counts: Floats, wanted: Bools, incident: Ints, same_day: bool
    ) -> tuple[Floats, Floats]:
        """Update the short-term state with the arriving slice. Returns its means and spreads given the state."""
        state, slot = self.short_term, self.window.slot(-1)
        assert state
        means, errors, spread = np.empty(len(counts)), np.empty(len(counts)), np.empty(len(counts))
        for i in range(len(counts)):
            means[i], errors[i] = arrival.exposure[i] * self.rates.rate[i], self.rates.uncertainty[i] + arrival.doubt[i]
        self.today = self.today + 1 if same_day else 1
        state.predict(slot, arrival.doubt, same_day)
        state.condition(0, slot, 1.0, means, errors)
        self.dispersion.clumping.scale(0, self.dispersion.value[0], means, spread)
        state.update(counts, means, spread, wanted, incident, self.today)
        for i in range(len(counts)):
            spread[i] += errors[i]
        return means, spread

    @compiled
    def lately(self) -> Floats:
        """Each series' level just before the newest slice, over its learned mean."""
        factors = filled(len(self.unbroken), 1.0)
        if self.short_term:
            for i in range(len(factors)):
                factors[i] += self.short_term.shifts[self.window.head, i]
        return factors

    @compiled
    def long_term(self, k: int) -> Floats:
        """The dispersion around the learned mean, where `Dispersion` is that around the short-term state."""
        dispersion, state = self.dispersion.value[k].copy(), self.short_term
        if state:
            for i in range(len(dispersion)):
                dispersion[i] += state.carried[k, i] ** 2 * (state.wander[i] - state.settled[i])
        return dispersion

    @compiled
    def long_term_at(self, means: Floats) -> Floats:
        """The same at the means of sums, shaped (the shortest lengths, series)."""
        scaled = np.empty(means.shape)
        for k in range(len(means)):
            self.dispersion.clumping.scale(k, self.long_term(k), means[k], scaled[k])
        return scaled

    @compiled
    def _fill_within_reach(self, exposure: Floats, doubt: Floats) -> None:
        """A window with missing slices has the dispersion of the shorter one that is left."""
        reach, dispersion, whole = self.reach(), self.dispersion.value, True
        for i in range(len(self.unbroken)):
            if min(self.unbroken[i], reach) < self.window.size:
                dispersion, whole = dispersion.copy() if whole else dispersion, False
                self.window.shorten(i, reach, dispersion)
        self._fill(exposure, doubt, dispersion)
        self.current = whole

    @compiled
    def _fill(self, exposures: Floats, doubts: Floats, dispersion: Floats) -> None:
        rate, uncertainty, state, reach = self.rates.rate, self.rates.uncertainty, self.short_term, max(self.reach(), 1)
        for k in range(len(exposures)):
            exposure, doubt, alike = exposures[k], doubts[k], min(self.window.lengths[k], self.in_a_day)
            means, errors, spread, normal = self.means[k], self.errors[k], self.spread[k], self.normal[k]
            for i in range(len(rate)):
                means[i] = normal[i] = rate[i] * exposure[i]
            for i in range(len(rate)):
                errors[i] = uncertainty[i] + alike * max(doubt[i], 0.0) / max(exposure[i] ** 2, 1e-300)
            if state:
                length = min(self.window.lengths[k], reach)
                first_day = length if length <= self.today else (length - self.today - 1) % self.in_a_day + 1
                state.condition(k, self.window.slot(length - 1), first_day / length, means, errors)
            self.dispersion.clumping.scale(k, dispersion[k], means, spread)
            if state:  # a level that wanders is log-normal, whose upper tail is longer than a gamma's
                skew, wander = self.tuning.skew, state.wander
                for i in range(len(rate)):
                    part = min(spread[i], wander[i])
                    spread[i] += skew * part * math.sqrt(part)
            for i in range(len(rate)):
                spread[i] += errors[i]
