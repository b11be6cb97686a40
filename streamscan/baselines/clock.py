"""Notices that a feed's users have changed their clocks, when the monitor has not been told their time zone."""

import math

import numpy as np

from streamscan.arrays import Floats2
from streamscan.baselines.tuning import Tuned
from streamscan.config.units import DAY, HOUR, YEAR
from streamscan.jit import compiled
from streamscan.state import Stateful

_HOURS = 26  # a day, and an hour on each side
_SEASONS = ((65, 102), (246, 314))  # the days of the year in which some country's clocks change


class Clock(Stateful, Tuned):
    """Compares the last day's hourly totals with those expected an hour earlier, and an hour later."""

    saved = ("offset", "hour", "since", "totals")

    offset: int
    """What is added to a time before it is looked up in the calendar, in milliseconds."""
    hour: int
    since: int
    """The newest hour, and how many have passed since the offset changed or one was missed."""
    totals: Floats2
    """Observed and expected, each hour in the column of its number."""

    def __init__(self) -> None:
        self.totals = np.zeros((2, _HOURS))

    @compiled
    def note(self, time: int, observed: float, expected: float) -> None:
        hour = time // HOUR
        if hour != self.hour:
            self.since = self.since + 1 if hour == self.hour + 1 and self.totals[1, self.hour % _HOURS] > 0 else 0
            day = time % YEAR // DAY
            if self.since >= _HOURS and (
                _SEASONS[0][0] < day < _SEASONS[0][1] or _SEASONS[1][0] < day < _SEASONS[1][1]
            ):
                for shift in (-1, 1):
                    if abs(self.offset // HOUR + shift) <= 1 and self.tuning.clock_evidence * self._misfit(
                        shift
                    ) < self._misfit(0):
                        self.offset, self.since = self.offset + shift * HOUR, 0
                        break
            self.hour, self.totals[0, hour % _HOURS], self.totals[1, hour % _HOURS] = hour, 0.0, 0.0
        self.totals[0, hour % _HOURS] += observed
        self.totals[1, hour % _HOURS] += expected

    def warnings(self) -> list[str]:
        moved = f"the daily cycle has moved an hour {'earlier' if self.offset > 0 else 'later'}, as when clocks change"
        return [f"{moved}, and the baseline has followed it; set `timezone` to foresee that"] if self.offset else []

    @compiled
    def _misfit(self, shift: int) -> float:
        """The variation of observed over expected, were the calendar so many hours further on."""
        total = squares = 0.0
        for hour in range(self.hour - 24, self.hour):
            error = math.log((self.totals[0, hour % _HOURS] + 1) / (self.totals[1, (hour + shift) % _HOURS] + 1))
            total, squares = total + error, squares + error**2
        return squares - total**2 / 24
