"""How far one ordered source of records has come."""

from typing import Any, NamedTuple

import numpy as np

from streamscan.arrays import Bools, Ints
from streamscan.ingest.leaps import CONFIRMATIONS, SILENCE_FACTOR, rejected_after, stray_after
from streamscan.state import Stateful

LEAP_CAUSE = "its time is far ahead of the records before it"
STRAY_CAUSE = "records dated well ahead of the others, which wait for their slice and do not move time"


class Admitted(NamedTuple):
    kept: Bools
    stray: Bools
    """Kept, but not believed to show how far the feed has come."""


class Watermark(Stateful):
    """The newest believable event time of a source.

    A record a year ahead is a typing or clock error and is rejected. One a week ahead may also be the first after an
    outage, so it is kept, but does not move time. Three in a row show that the feed really has moved on.
    """

    saved = ("newest", "leaps", "first_leap", "longest_step")

    def __init__(self, slice_ms: int) -> None:
        self._stray_after, self._rejected_after = stray_after(slice_ms), rejected_after(slice_ms)
        self.newest: int | None = None
        self.leaps = 0
        """How many of the latest records in a row lay far ahead."""
        self.first_leap = 0
        self.longest_step = 0
        """That time has taken so far. In a feed that is often silent, a silence is no leap."""

    def admit(self, times: Ints) -> Admitted:
        """`times` are in the order of arrival."""
        kept, stray = np.ones(len(times), dtype=bool), np.zeros(len(times), dtype=bool)
        if not len(times):
            return Admitted(kept, stray)
        # The very first record can be the wrong one, so start from the middle of the first few.
        newest = int(np.sort(times[:5])[(len(times[:5]) - 1) // 2]) if self.newest is None else self.newest
        running = np.maximum.accumulate(np.concatenate(([newest], times)))
        if (step := int(np.diff(running).max())) <= self._leap():
            self.newest, self.leaps, self.longest_step = int(running[-1]), 0, max(self.longest_step, step)
            return Admitted(kept, stray)
        leap = self._leap()
        for row, time in enumerate(times.tolist()):
            if time - newest > leap and not self._confirms(time, newest):
                kept[row] = stray[row] = time - newest <= self._rejected_after
            elif time > newest:
                newest, self.leaps, self.longest_step = time, 0, max(self.longest_step, time - newest)
                leap = self._leap()
            else:
                self.leaps = 0
        self.newest = newest
        return Admitted(kept, stray)

    def load(self, state: dict[str, Any]) -> None:
        super().load({"first_leap": 0, "longest_step": 0} | state)  # earlier releases did not save these

    def _leap(self) -> int:
        return min(max(self._stray_after, SILENCE_FACTOR * self.longest_step), self._rejected_after)

    def _confirms(self, time: int, newest: int) -> bool:
        self.leaps += 1
        if self.leaps == 1:
            self.first_leap = time
        # One row of a wide table makes many records of one time. Waiting for a second time loses none of them.
        return self.leaps >= CONFIRMATIONS and (time != self.first_leap or time - newest > self._rejected_after)
