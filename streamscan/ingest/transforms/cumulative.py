"""Turns running totals into the counts between them, for `cumulative`."""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.ingest.limits import REMEMBERED_TOTALS
from streamscan.ingest.transforms.fingerprints import search
from streamscan.state import Stateful

_NEAR_ZERO = 0.1  # of the total before: no correction takes away nine tenths of all that was ever counted
_SPANS_KEPT = 7  # a week of daily readings, so that the jump over a weekend is known as usual


class Increases(NamedTuple):
    """Each array has an entry for each reading."""

    counts: Floats
    """Negative for a correction, and NaN where the count cannot be known."""
    first: Bools
    """Its series had no total before."""
    stale: Bools
    """Its series has already had a total of this time or a later one."""
    reset: Bools
    unknown: Bools
    """It follows an unusual break in its series, or only makes up for a false fall."""


class RunningTotals(Stateful):
    """The latest total of each series. The arrays are in the order of `series`."""

    saved = ("series", "total", "time", "slice", "change", "spans")

    def __init__(self, capacity: int = REMEMBERED_TOTALS) -> None:
        self.capacity = capacity
        self.series = np.empty(0)
        """Fingerprints, sorted."""
        self.total = np.empty(0)
        self.time = np.empty(0, dtype=np.int64)
        self.slice = np.empty(0, dtype=np.int64)
        self.change = np.empty(0)
        """The latest change of the total that was not zero."""
        self.spans = np.empty((0, _SPANS_KEPT), dtype=np.int64)
        """How many slices lay between the latest readings, newest first."""

    def increases(self, series: Floats, time: Ints, total: Floats, index: int) -> Increases:
        """The readings of slice `index`, sorted by series and then by time. A total of NaN changes nothing."""
        new = self._make_room(np.unique(series[~np.isnan(total)]), index)
        row, known = search(self.series, series)
        stale = known.copy()
        stale[known] = time[known] <= self.time[row[known]]
        usable = known & ~stale & ~np.isnan(total)
        counts = np.full(len(series), np.nan)
        first, reset, unknown = np.zeros((3, len(series)), dtype=bool)
        if usable.any():
            found = self._advance(row[usable], time[usable], total[usable], index)
            counts[usable], first[usable], reset[usable], unknown[usable] = found
        if new:
            self._forget_oldest()
        return Increases(counts, first, stale, reset, unknown)

    def _advance(self, row: Ints, time: Ints, total: Floats, index: int) -> tuple[Floats, Bools, Bools, Bools]:
        opens = np.diff(row, prepend=-1) != 0
        closes = np.roll(opens, -1)
        before = np.where(opens, self.total[row], np.roll(total, 1))
        change = total - before
        latest = _carried_forward(np.where(opens & ~(np.abs(change) > 0), self.change[row], change), opens)
        previous = np.where(opens, self.change[row], np.roll(latest, 1))
        # A counter that starts again every few readings never gets far from zero, so its pace has to tell.
        reset = (change < 0) & ((total <= _NEAR_ZERO * before) | (total <= np.minimum(before / 2, 2 * previous)))
        # 5000, 0, 5100: the fall was a false reading, and the rise after it is no burst.
        rebound = (previous < 0) & (change >= -previous) & (change < -2 * previous)
        span = np.where(opens, index - self.slice[row], 0)
        unknown = rebound | (span > self.spans[row].max(axis=1, initial=1))
        counts = np.where(unknown, np.nan, np.where(reset, total, change))
        moved = row[span > 0]
        self.spans[moved] = np.column_stack([span[span > 0], self.spans[moved, :-1]])
        last = row[closes]
        self.total[last], self.time[last], self.change[last] = total[closes], time[closes], latest[closes]
        self.slice[last] = index
        return counts, np.isnan(before), reset, unknown

    def _make_room(self, series: Floats, index: int) -> bool:
        """Returns whether any series is new."""
        at, known = search(self.series, series)
        if known.all():
            return False
        start = {"total": np.nan, "time": -(2**62), "slice": index, "change": 0, "spans": 0}
        self.series = np.insert(self.series, at[~known], series[~known])
        for name, value in start.items():
            setattr(self, name, np.insert(getattr(self, name), at[~known], value, axis=0))
        return True

    def _forget_oldest(self) -> None:
        if len(self.series) > self.capacity:
            kept = np.sort(np.argsort(self.time, kind="stable")[-self.capacity :])
            for name in self.saved:
                setattr(self, name, getattr(self, name)[kept])


def _carried_forward(values: Floats, starts: Bools) -> Floats:
    """Each zero replaced by the value before it, but not across a start."""
    return values[np.maximum.accumulate(np.where(starts | (values != 0), np.arange(len(values)), 0))]
