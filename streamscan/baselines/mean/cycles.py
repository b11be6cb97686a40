"""The cycles of the calendar, each as a table of cells.

The tables nest: weekdays share out a week, hours a day, five-minute steps an hour, and minutes those steps. Each
learns only its own shares, so none can mistake another's pattern, or the level, for its own.
"""

import calendar
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.baseline import Season
from streamscan.config.units import DAY, HOUR, MINUTE, WEEK, YEAR

UNKNOWN_DAY = 0.25
"""The squared relative error of the mean on a weekend or a holiday that has not been seen yet."""
UNKNOWN_WEEKDAY = 0.01
LONGEST_WITH_HARMONICS = 3 * WEEK
"""Longer slices are too few in a year to be worth smoothing."""
_WEEKEND = np.array([0, 0, 0, 0, 0, 1, 1]) - 2 / 7  # a contrast, so that it leaves the week's mean alone

Pattern = tuple[Ints, Floats]
"""Per cell, a group and a weight. The cells of a group move together, each by its weight times one coefficient."""


@dataclass(frozen=True)
class Cycle:
    name: str
    cells: int
    block: int
    """How many neighbouring cells are learned together, when the last of them has passed."""
    locate: Callable[[datetime], tuple[int, int]]
    """A serial number of the block that holds a local time, and the cell. A cell of -1 means none."""
    memory: int
    """In visits to a cell."""
    patterns: list[Pattern] = field(default_factory=list)
    """What cells may have in common, coarsest first. Each cell may also have an effect of its own."""
    centred: bool = True
    """Cells are shares of their block's total. Otherwise they are measured against the rest of the model."""
    visits_needed: int = 2
    """Before a cell's own effect is believed. One visit cannot tell a pattern from an incident."""
    outlasts_incidents: bool = False
    """Its blocks are so long that the level moves within one, and a lasting incident fills only a part."""
    blocks_per_fit: int = 1
    shared_as: str | None = None
    """The name of the term that all blocks have in common, where that is another season."""
    unseen: Floats | None = None
    """Per cell, the variance of its effect before its first visit. Only terms that last whole days have one."""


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


def part_of(length: int, parts: int, local: datetime) -> int:
    """Which of the equal parts of an hour or a day holds a time."""
    seconds = local.hour * 3600 + local.minute * 60 + local.second
    return seconds % (length // 1000) * parts // (length // 1000)


def _waves(phase: Floats, harmonics: int) -> list[Pattern]:
    angles = (2 * np.pi * harmonic * phase for harmonic in range(1, harmonics + 1))
    return [(np.zeros(len(phase), dtype=np.int64), wave(angle)) for angle in angles for wave in (np.cos, np.sin)]


def _weeks_of_the_year() -> Cycle:
    """Only what the trend's harmonics leave over, such as a dip at Christmas."""

    def locate(local: datetime) -> tuple[int, int]:
        week = min((local.timetuple().tm_yday - 1) // 7, 51)
        return 52 * local.year + week, week

    return Cycle("year", 52, 1, locate, memory=8, centred=False)


def _months_of_the_year(slice_ms: int) -> Cycle:
    parts = min(12, round(YEAR / slice_ms))

    def locate(local: datetime) -> tuple[int, int]:
        return local.year, (local.month - 1) * parts // 12

    return Cycle("year", parts, parts, locate, memory=8, patterns=_waves(np.arange(parts) / parts, parts // 5))


def _days_of_the_month() -> Cycle:
    """The last three days are counted from the end."""

    def locate(local: datetime) -> tuple[int, int]:
        left = calendar.monthrange(local.year, local.month)[1] - local.day
        return 12 * local.year + local.month, 30 - left if left < 3 else local.day - 1

    return Cycle("month", 31, 31, locate, memory=24, outlasts_incidents=True, unseen=np.zeros(31))


def _weekdays() -> Cycle:
    def locate(local: datetime) -> tuple[int, int]:
        return (local.toordinal() - 1) // 7, local.weekday()

    unseen = np.where(_WEEKEND > 0, UNKNOWN_DAY, UNKNOWN_WEEKDAY)
    return Cycle("week", 7, 7, locate, memory=26, patterns=[(np.zeros(7, dtype=np.int64), _WEEKEND)], unseen=unseen)


def _hours_of_the_day(hours: int, by_weekday: bool) -> Cycle:
    days = 7 if by_weekday else 1

    def locate(local: datetime) -> tuple[int, int]:
        return local.toordinal(), local.weekday() % days * hours + part_of(DAY, hours, local)

    hour = np.tile(np.arange(hours), days)
    patterns = _waves(hour / hours, hours // 12)
    if not by_weekday:
        return Cycle("day", hours, hours, locate, memory=28, patterns=patterns, visits_needed=1)
    patterns += [(hour, np.ones(len(hour))), (hour, np.repeat(_WEEKEND, hours))]
    return Cycle("week", days * hours, hours, locate, memory=8, patterns=patterns, shared_as="day")


def _steps_of_each_hour(steps: int, shared_as: str | None) -> Cycle:
    def locate(local: datetime) -> tuple[int, int]:
        return 24 * local.toordinal() + local.hour, local.hour * steps + part_of(HOUR, steps, local)

    hour, step = np.divmod(np.arange(24 * steps), steps)
    patterns = [(hour, (step + 0.5) / steps - 0.5), (step, np.ones(len(step)))]  # a slope in each hour; a timetable
    return Cycle("day", len(step), steps, locate, memory=42, patterns=patterns, blocks_per_fit=24, shared_as=shared_as)


def _minutes(minutes: int, blocks: int) -> Cycle:
    def locate(local: datetime) -> tuple[int, int]:
        return 24 * blocks * local.toordinal() + part_of(DAY, 24 * blocks, local), part_of(HOUR, minutes, local)

    return Cycle("hour", minutes, minutes // blocks, locate, memory=168, blocks_per_fit=blocks)
