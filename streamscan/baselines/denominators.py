"""What a slice's expected count is scaled by, where it does not cover the whole of a series' usual activity."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from streamscan.arrays import Floats, Floats2
from streamscan.baselines.per_series import PerSeries
from streamscan.jit import Struct
from streamscan.scans.binomial import equivalent_counts
from streamscan.timeline.layout import Layout
from streamscan.timeline.slice import Slice

_MEMORY = 50  # slices, over which a series' typical total is averaged
TRACE = 1e-9


class Rescaling(NamedTuple):
    """A change to a slice in the window."""

    row: int
    ratio: Floats
    """Each series' new denominator over its old one."""
    doubt: float = 0.0
    """The change in the denominator's squared relative error."""


class Denominators(PerSeries, Struct, ABC):
    """`sizes` has a row for each row of the baseline's window, so its shape is (window, series)."""

    fills: ClassVar = {"sizes": 0, "typical": 1}
    term: ClassVar[str | None] = None
    """What an alert's `baseline` calls this factor. None counts it in the level."""

    sizes: Floats2
    typical: Floats
    doubts: Floats
    """The squared relative error of each row of `sizes`, or NaN while that row is unknown."""

    def __init__(self, window: int) -> None:
        self.sizes, self.typical, self.doubts = np.zeros((window, 0)), np.zeros(0), np.zeros(window)

    @abstractmethod
    def begin(self, row: int, slice_: Slice, layout: Layout, counts: Floats) -> None:
        """Set the row of a new slice, whose missing `counts` are NaN."""

    @abstractmethod
    def revise(self, newest: int, slice_: Slice, layout: Layout) -> Iterator[Rescaling]:
        """Take in what a new slice tells of earlier ones. `newest` is the row of the slice before it."""

    def equivalent(self, row: int, counts: Floats, means: Floats, spread: Floats) -> Floats:
        """The counts that are as rare under the baseline's negative binomial as these are under their own law."""
        return counts

    def deviation(self, rate: float) -> float:
        """The standard deviation of a count at this rate, over that of its equivalent."""
        return 1.0


class Trials(Denominators):
    """For `measure: proportion`. The rate is a share of the record's `total`, and a count is beta-binomial."""

    fills: ClassVar = {**Denominators.fills, "slices": 0}

    def __init__(self, window: int, awaits_reports: bool) -> None:
        super().__init__(window)
        self.slices = np.zeros(0)
        self._least = TRACE if awaits_reports else 0.0  # a cell with no exposure at all stays missing

    def begin(self, row: int, slice_: Slice, layout: Layout, counts: Floats) -> None:
        totals = layout.sum(layout.locate(slice_.records), slice_.records.numbers["total"])
        self.sizes[row] = np.where(np.isnan(totals), 0, np.maximum(totals, self._least))
        busy = self.sizes[row] > TRACE
        self.slices = np.minimum(self.slices + busy, _MEMORY)
        self.typical += busy * (self.sizes[row] - self.typical) / np.maximum(self.slices, 1)

    def revise(self, newest: int, slice_: Slice, layout: Layout) -> Iterator[Rescaling]:
        series = layout.locate(slice_.late)
        for age in np.unique(slice_.late_age[slice_.late_age <= len(self.sizes)]).tolist():
            row, rows = (newest + 1 - age) % len(self.sizes), slice_.late_age == age
            old, added = self.sizes[row].copy(), layout.sum(series[rows], slice_.late.numbers["total"][rows])
            self.sizes[row] = np.where(np.isnan(added) | (old == 0), 0, np.maximum(old + added, self._least))
            self.typical += (self.sizes[row] - old) / np.maximum(self.slices, 1)
            yield Rescaling(row, self.sizes[row] / np.maximum(old, TRACE))

    def equivalent(self, row: int, counts: Floats, means: Floats, spread: Floats) -> Floats:
        return equivalent_counts(counts, self.sizes[row], means, spread)

    def deviation(self, rate: float) -> float:
        return max(1 - rate, 0.0) ** 0.5
