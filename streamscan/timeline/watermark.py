"""How far one ordered source of records has come."""

import numpy as np

from streamscan.arrays import Bools, Ints
from streamscan.config.units import DAY
from streamscan.state import Stateful

CONFIRMATIONS = 3
LEAP_CAUSE = "its time is far ahead of the records before it"


class Watermark(Stateful):
    """The newest believable event time of a source.

    A record that leaps far ahead is a typing or clock error and is rejected, unless it is the third such
    record in a row: then the feed really has moved on.
    """

    saved = ("newest", "leaps")

    def __init__(self, slice_ms: int) -> None:
        self.leap = min(max(366 * DAY, 12 * slice_ms), 1_000_000 * slice_ms)
        self.newest: int | None = None
        self.leaps = 0

    def admit(self, times: Ints) -> Bools:
        """Which records to keep, given in the order of arrival."""
        keep = np.ones(len(times), dtype=bool)
        if not len(times):
            return keep
        # The very first record can be the wrong one, so start from the middle of the first few.
        newest = int(np.sort(times[:5])[(len(times[:5]) - 1) // 2]) if self.newest is None else self.newest
        running = np.maximum.accumulate(np.concatenate(([newest], times)))
        if np.diff(running).max() <= self.leap:
            self.newest, self.leaps = int(running[-1]), 0
            return keep
        for row, time in enumerate(times.tolist()):
            self.leaps = self.leaps + 1 if time - newest > self.leap else 0
            if 0 < self.leaps < CONFIRMATIONS:
                keep[row] = False
            else:
                newest, self.leaps = max(newest, time), 0
        self.newest = newest
        return keep
