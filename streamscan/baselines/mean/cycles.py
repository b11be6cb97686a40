"""The cycles of the calendar, each as a table of cells.

The tables nest: weekdays share out a week, hours a day, five-minute steps an hour, and minutes those steps. Each
learns only its own shares, so none can mistake another's pattern, or the level, for its own.
"""

import calendar
from collections.abc import Callable, Collection, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np

from streamscan.arrays import Floats, Floats2, Ints, Ints2
from streamscan.config.baseline import Season
from streamscan.config.units import DAY, HOUR, MINUTE, WEEK, YEAR
from streamscan.jit import Struct

UNKNOWN_DAY = 0.25
"""The squared relative error of the mean on a weekend or a holiday that has not been seen yet."""
UNKNOWN_WEEKDAY = 0.01
LONGEST_WITH_HARMONICS = 3 * WEEK
"""Longer slices are too few in a year to be worth smoothing."""
DAY_SECONDS = DAY // 1000
_WEEKEND = np.array([0, 0, 0, 0, 0, 1, 1]) - 2 / 7  # a contrast, so that it leaves the week's mean alone

Pattern = tuple[Ints, Floats]
"""Per cell, a group and a weight. The cells of a group move together, each by its weight times one coefficient."""


class Cycle(Struct):
    cells: int
    block: int
    """How many neighbouring cells are learned together, when the last of them has passed."""
    memory: int
    """In visits to a cell."""
    groups: Ints2
    weights: Floats2
    """The patterns: what cells may have in common, coarsest first. Each cell may also have an effect of its own."""
    centred: bool
    """Cells are shares of their block's total. Otherwise they are measured against the rest of the model."""
    visits_needed: int
    """Before a cell's own effect is believed. One visit cannot tell a pattern from an incident."""
    outlasts_incidents: bool
    """Its blocks are so long that the level moves within one, and a lasting incident fills only a part."""
    blocks_per_fit: int
    unseen: Floats
    """Per cell, the variance of its effect before its first visit. It is empty unless the term lasts whole days."""
    is_short: bool
    """Whether it is learned within the level's first kernel."""

    def __init__(
        self,
        name: str,
        cells: int,
        block: int,
        of_day: Callable[[date], tuple[int, int]],
        memory: int,
        patterns: Sequence[Pattern] = (),
        *,
        in_a_day: tuple[int, int] = (1, 1),
        centred: bool = True,
        visits_needed: int = 2,
        outlasts_incidents: bool = False,
        blocks_per_fit: int = 1,
        shared_as: str | None = None,
        unseen: Floats | None = None,
    ) -> None:
        """`of_day` gives the serial number of a day's block and its first cell, or -1 for none. A day is split
        into the blocks and the cells of `in_a_day`. `shared_as` names the season that all blocks have in common."""
        self.name, self.of_day, self.in_a_day, self.shared_as = name, of_day, in_a_day, shared_as
        self.cells, self.block, self.memory, self.blocks_per_fit = cells, block, memory, blocks_per_fit
        self.groups = np.reshape([groups for groups, _ in patterns], (len(patterns), cells))
        self.weights = np.reshape([weights for _, weights in patterns], (len(patterns), cells))
        self.centred, self.visits_needed, self.outlasts_incidents = centred, visits_needed, outlasts_incidents
        self.unseen = np.zeros(0) if unseen is None else unseen
        self.is_short = name in ("day", "week")

    def locate(self, local: datetime) -> tuple[int, int]:
        """A serial number of the block that holds a local time, and the cell. A cell of -1 means none."""
        return self.within_day(*self.of_day(local.date()), local.hour * 3600 + local.minute * 60 + local.second)

    def within_day(self, block: Any, cell: Any, seconds: Any) -> tuple[Any, Any]:
        """From what `of_day` gave. They may be numbers or arrays."""
        blocks, cells = self.in_a_day
        later = (cell + seconds * cells // DAY_SECONDS) % max(self.cells, 1)
        return block * blocks + seconds * blocks // DAY_SECONDS, (later + 1) * (cell >= 0) - 1


def cycles_of(seasons: Collection[Season], slice_ms: int) -> list[Cycle]:
    """Longest first."""
    cycles = []
    if "year" in seasons:
        cycles.append(_weeks_of_the_year() if slice_ms <= LONGEST_WITH_HARMONICS else _months_of_the_year(slice_ms))
    if "month" in seasons:
        cycles.append(_days_of_the_month())
    if "week" in seasons:
        cycles.append(_weekdays())
    if "day" in seasons:
        cycles.append(_hours_of_the_day(min(24, DAY // slice_ms), by_weekday="week" in seasons))
        if 2 * slice_ms <= HOUR:
            cycles.append(_steps_of_each_hour(min(12, HOUR // slice_ms), "hour" if "hour" in seasons else None))
    if "hour" in seasons and "day" not in seasons:
        cycles.append(_minutes(min(60, HOUR // slice_ms), blocks=1))
    elif "hour" in seasons and 2 * slice_ms <= 5 * MINUTE:
        cycles.append(_minutes(60, blocks=12))
    return cycles


def _waves(phase: Floats, harmonics: int) -> list[Pattern]:
    angles = (2 * np.pi * harmonic * phase for harmonic in range(1, harmonics + 1))
    return [(np.zeros(len(phase), dtype=np.int64), wave(angle)) for angle in angles for wave in (np.cos, np.sin)]


def _weeks_of_the_year() -> Cycle:
    """Only what the trend's harmonics leave over, such as a dip at Christmas."""

    def of_day(day: date) -> tuple[int, int]:
        week = min((day - date(day.year, 1, 1)).days // 7, 51)
        return 52 * day.year + week, week

    return Cycle("year", 52, 1, of_day, memory=8, centred=False)


def _months_of_the_year(slice_ms: int) -> Cycle:
    parts = min(12, round(YEAR / slice_ms))

    def of_day(day: date) -> tuple[int, int]:
        return day.year, (day.month - 1) * parts // 12

    return Cycle("year", parts, parts, of_day, memory=8, patterns=_waves(np.arange(parts) / parts, parts // 5))


def _days_of_the_month() -> Cycle:
    """The last three days are counted from the end."""

    def of_day(day: date) -> tuple[int, int]:
        left = calendar.monthrange(day.year, day.month)[1] - day.day
        return 12 * day.year + day.month, 30 - left if left < 3 else day.day - 1

    return Cycle("month", 31, 31, of_day, memory=24, outlasts_incidents=True, unseen=np.zeros(31))


def _weekdays() -> Cycle:
    def of_day(day: date) -> tuple[int, int]:
        return (day.toordinal() - 1) // 7, day.weekday()

    unseen = np.where(_WEEKEND > 0, UNKNOWN_DAY, UNKNOWN_WEEKDAY)
    return Cycle("week", 7, 7, of_day, memory=26, patterns=[(np.zeros(7, dtype=np.int64), _WEEKEND)], unseen=unseen)


def _hours_of_the_day(hours: int, by_weekday: bool) -> Cycle:
    days = 7 if by_weekday else 1

    def of_day(day: date) -> tuple[int, int]:
        return day.toordinal(), day.weekday() % days * hours

    hour = np.tile(np.arange(hours), days)
    patterns = _waves(hour / hours, hours // 12)
    if not by_weekday:
        return Cycle("day", hours, hours, of_day, 28, patterns, in_a_day=(1, hours), visits_needed=1)
    patterns += [(hour, np.ones(len(hour))), (hour, np.repeat(_WEEKEND, hours))]
    return Cycle("week", days * hours, hours, of_day, 8, patterns, in_a_day=(1, hours), shared_as="day")


def _steps_of_each_hour(steps: int, shared_as: str | None) -> Cycle:
    hour, step = np.divmod(np.arange(24 * steps), steps)
    patterns = [(hour, (step + 0.5) / steps - 0.5), (step, np.ones(len(step)))]  # a slope in each hour; a timetable
    cells = len(step)
    return Cycle(
        "day", cells, steps, _daily, 42, patterns, in_a_day=(24, cells), blocks_per_fit=24, shared_as=shared_as
    )


def _minutes(minutes: int, blocks: int) -> Cycle:
    in_a_day = 24 * blocks, 24 * minutes
    return Cycle("hour", minutes, minutes // blocks, _daily, memory=168, in_a_day=in_a_day, blocks_per_fit=blocks)


def _daily(day: date) -> tuple[int, int]:
    return day.toordinal(), 0
