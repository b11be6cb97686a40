"""A value far beyond all that a series has shown is an alert, whatever the model and the usual peaks say."""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.counts import CountBaseline
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned
from streamscan.jit import compiled

_LEAST_EVENTS = 20.0  # above the highest count


class RecordHighs(PerSeries, Tuned):
    """Values are counts, shares or measurements. A value times its size is a count, and a measurement's is infinite."""

    fills: ClassVar = dict.fromkeys(("lowest", "highest", "shown", "newest"), 0)

    lowest: Floats
    highest: Floats
    shown: Floats
    """The range of a series' values and of zero, and how many values there were."""
    newest: Floats
    """What `ratio` gave for the newest value."""
    _warmup: int
    _shares: bool

    def __init__(self, baseline: CountBaseline) -> None:
        self.lowest, self.highest, self.shown, self.newest = np.zeros((4, len(baseline.layout)))
        self._warmup, self._shares = baseline.warmup, baseline.learning.proportion
        baseline.followers.append(self)

    @compiled
    def note(self, baseline: CountBaseline) -> None:
        """Its newest slice."""
        row, arrival, measurements = baseline.window.head, baseline.arrival, baseline.measurements
        for i in range(len(self.newest)):
            size = baseline.denominators.sizes[row, i] if baseline.denominators and self._shares else 1.0
            value = arrival.counts[i] / size if arrival.exposure[i] > 0 else np.nan
            if measurements:
                value, size = measurements.sums[row, i] / measurements.records[row, i], np.inf
            self.newest[i] = self.ratio(i, value, size)
            if arrival.learn and not math.isnan(value):
                self.lowest[i], self.highest[i] = min(self.lowest[i], value), max(self.highest[i], value)
                self.shown[i] += 1

    @compiled
    def ratio(self, i: int, value: float, size: float) -> float:
        """How many times a value is the least that is always an alert, or zero if it is less."""
        low, high = self.lowest[i], self.highest[i]
        least = max(low + self.tuning.record_factor * (high - low), high + _LEAST_EVENTS / size)
        beyond = value >= least and value > high and self.shown[i] >= self._warmup
        return min((value - low) / (least - low), 1e3) if beyond else 0.0
