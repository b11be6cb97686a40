"""Measurements as counts, so that one model serves both.

    count = 10^22 × exp(asinh((value - origin) / unit))

A count this large has no Poisson noise to speak of. The unit is far larger than the series' changes, so the count is
linear in the value, and factors on the one are amounts added to the other.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats, Floats2, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.jit import Struct, compiled
from streamscan.jit.vectors import code_count

AT_ORIGIN = 1e22
CHANGES_IN_A_UNIT = 1e4
LARGEST = 1e100  # of a value, so that sums stay finite
_LARGER, _SMALLER = 100.0, 1e5  # how far a series' unit may be from its stream's, which it takes so that it can borrow
_FARTHEST = 1e12  # units from the origin, beyond which counts would overflow


class Measurements(PerSeries, Struct):
    """`sums` and `records` have a row for each row of the baseline's window."""

    fills: ClassVar = {"origin": np.nan, "unit": 0, "last": np.nan, "step": np.inf, "sums": 0, "records": 0}

    origin: Floats
    unit: Floats
    """A series' first value, and a multiple of its first change, but no less than that value. It is zero until then."""
    last: Floats
    step: Floats
    """Its newest value, and the least by which it has changed."""
    sums: Floats2
    records: Floats2

    def __init__(self, window: int) -> None:
        self.origin, self.unit, self.last, self.step = np.zeros((4, 0))
        self.sums, self.records = np.zeros((2, window, 0))

    @compiled
    def add(self, row: int, series: Ints, values: Floats, afresh: bool) -> Floats:
        """Take in records. Returns the mean of each series in that row, or NaN."""
        sums, records, means = self.sums[row], self.records[row], np.empty(len(self.unit))
        for i in range(len(means) * afresh):
            value = self.sums[row - 1, i] / self.records[row - 1, i]  # the slice before, which has been judged
            if abs(value - self.last[i]) > 0:
                self.step[i] = min(self.step[i], abs(value - self.last[i]))
            self.last[i], sums[i], records[i] = self.last[i] if math.isnan(value) else value, 0.0, 0.0
        for record in range(len(series)):
            if series[record] >= 0 and math.isfinite(values[record]):
                sums[series[record]] += min(max(values[record], -LARGEST), LARGEST)
                records[series[record]] += 1
        for i in range(len(means)):
            means[i] = sums[i] / records[i]
        return means

    @compiled
    def as_counts(self, values: Floats, group: Ints) -> Floats:
        origin, unit, counts = self.origin, self.unit, np.empty(len(values))
        own, shared, largest = np.zeros(len(values)), np.zeros(code_count(group)), np.zeros(code_count(group))
        for i in range(len(values)):
            origin[i] = values[i] if math.isnan(origin[i]) else origin[i]
            change = abs(values[i] - origin[i])
            if unit[i] == 0 and change > 1e-12 * abs(origin[i]):  # less is the rounding of a mean
                own[i] = max(CHANGES_IN_A_UNIT * change, abs(origin[i]))
            shared[group[i]], largest[group[i]] = shared[group[i]] or unit[i], max(largest[group[i]], own[i])
        for i in range(len(values)):
            change, other = values[i] - origin[i], shared[group[i]] or largest[group[i]]
            if own[i]:
                unit[i] = other if other / _SMALLER < own[i] < other * _LARGER else own[i]
            units = min(max(change / unit[i], -_FARTHEST), _FARTHEST) if unit[i] else 0.0
            counts[i] = np.nan if math.isnan(change) else AT_ORIGIN * math.exp(math.asinh(units))
        return counts

    @compiled
    def rounding(self, i: int) -> float:
        """The dispersion of rounding to whole steps. A series that seldom moves has at least that."""
        return (self.step[i] / self.unit[i]) ** 2 / 12 if self.unit[i] and self.step[i] < np.inf else 0.0

    def as_values(self, counts: Floats, series: Ints | slice | int) -> Floats:
        """The inverse. NaN where a count is not positive."""
        ratio = np.where(counts > 0, counts, np.nan) / AT_ORIGIN
        return self.origin[series] + self.unit[series] * (ratio - 1 / ratio) / 2

    def of_window(self, series: int, rows: Ints, expected: float) -> tuple[float, float]:
        """The mean of one series in these rows, and its expectation, from that of the sum of their counts."""
        means = self.sums[rows, series] / self.records[rows, series]
        return float(means.mean()), float(self.as_values(np.array(expected / len(rows)), series))

    def means(self, rows: Ints | int) -> Floats:
        return self.sums[rows] / np.where(self.records[rows] > 0, self.records[rows], np.nan)
