"""Holidays as a table with a block for each holiday's name, and one for the day after it."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from streamscan.baselines.mean.cycles import UNKNOWN_DAY, Cycle
from streamscan.baselines.mean.profile import Profile
from streamscan.config.holidays import HolidayCalendar
from streamscan.config.units import DAY

_MOST_PARTS = 8  # of a day. A holiday has a shape of its own, but it is seen too seldom to learn one by the hour.


class Holidays(Profile):
    saved = ("names",)

    def __init__(self, calendar: HolidayCalendar, slice_ms: int, precision: type[np.floating]) -> None:
        self.calendar = calendar
        self.parts = min(_MOST_PARTS, max(1, DAY // slice_ms))
        self.days = max(1, slice_ms // DAY)  # in a slice
        self.names: list[str] = []
        super().__init__(self._cycle(), precision)

    def load(self, state: dict[str, Any]) -> None:
        self.names = state["names"]
        self.cycle = self._cycle()
        self.grow()
        super().load(state)

    def new_name(self, day: date) -> str | None:
        """That of a holiday which has not come before."""
        return None if (name := self._name(day)) in self.names else name

    def expect(self, day: date) -> None:
        """Give such a holiday its cells."""
        if name := self.new_name(day):
            self.names.append(name)
            self.cycle = self._cycle()
            self.grow()

    def _cycle(self) -> Cycle:
        cells, parts = len(self.names) * self.parts, self.parts
        unseen = np.full(cells, UNKNOWN_DAY)
        return Cycle(
            "holiday", cells, parts, self._of_day, 8, in_a_day=(1, parts), centred=False, visits_needed=1, unseen=unseen
        )

    def _of_day(self, day: date) -> tuple[int, int]:
        name = self._name(day)
        return day.toordinal(), self.names.index(name) * self.parts if name in self.names else -1

    def _name(self, middle: date) -> str | None:
        """Of the first holiday in a slice. One that falls at a weekend has an effect of its own."""
        first = middle - timedelta(self.days // 2)
        weekend = " at a weekend" if self.days == 1 and middle.weekday() >= 5 else ""
        for offset in range(self.days):
            if name := self.calendar.name(first + timedelta(offset)):
                return name + weekend
        before = self.calendar.name(first - timedelta(1))
        return before and f"the day after {before}{weekend}"
