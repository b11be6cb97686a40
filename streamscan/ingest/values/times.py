"""Cells to epoch milliseconds."""

import re
from datetime import UTC, date, datetime, timedelta
from itertools import repeat
from numbers import Real
from operator import floordiv, sub
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from streamscan.arrays import Floats, Ints
from streamscan.config.dates import calendar_number, date_readings, week_start, year_and_week
from streamscan.config.reading import DateOrder, TimeUnit, WeekSystem
from streamscan.config.units import DAY, MINUTE
from streamscan.ingest.batch import EARLIEST, LATEST, Rows
from streamscan.ingest.values.column import Column, Faults, as_floats, as_text, read_each, try_cast, view

_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_EXCEL_EPOCH = -25569 * DAY
_QUARTER_HOUR = 15 * MINUTE  # clocks change on one of these
_NUMBER = re.compile(r"[-+]?\d+(?:\.\d*)?(?:[eE]\+?\d\d?)?")
_ZONED = re.compile(r":.*[-+Z]")
# From 2001 to 2096, size alone tells seconds, milliseconds, microseconds and nanoseconds apart.
_PLAIN_SECONDS = (1e9, 4e9)
_PER_SECOND = (1, 10**3, 10**6, 10**9)
MOST_SECONDS = 1e11

Reading = tuple[int, bool]
"""Milliseconds, and whether they are on the local clock."""


def as_number(value: Any) -> float | None:
    if isinstance(value, str):
        value = value.strip()
        if not _NUMBER.fullmatch(value) or len(value) > 30:
            return None
        return int(value) if value.isdigit() else float(value)
    numeric = isinstance(value, Real) and not isinstance(value, bool)
    return value if numeric and abs(value) < 1e30 else None


class TimeReader:
    def __init__(
        self,
        timezone: str,
        order: DateOrder | None = None,
        unit: TimeUnit | None = None,
        weeks: WeekSystem | None = None,
    ) -> None:
        self.timezone = timezone
        self.order = order
        self.unit = unit
        self.weeks = weeks
        self.order_in_doubt = False
        """Whether a cell has depended on an order that is not known."""
        self.unit_in_doubt = False
        self.weeks_in_doubt = False
        self.repeated: Ints | None = None
        """For the cells last read, if the clock went through any of them twice: how many milliseconds later the second
        time was, and 0 for the others. Such a cell is read as the first."""

    @property
    def in_doubt(self) -> bool:
        return self.order_in_doubt or self.unit_in_doubt or self.weeks_in_doubt

    def read(self, column: Column) -> tuple[Ints, Faults]:
        self.repeated = None
        if (whole := self._read_whole(column)) is not None:
            times, local = whole
            if len(times) and times.min() > EARLIEST + DAY and times.max() < LATEST - DAY:
                return self._from_local(times, slice(None)) if local else times, {}
        codes, readings, faults = read_each(_stamps_as_text(column), self.reading, (0, False))
        times, on_local_clock = np.array(readings, dtype=np.int64).reshape(-1, 2)[codes].T.copy()
        return self._from_local(times, on_local_clock == 1), faults

    def reading(self, value: Any) -> Reading:
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[ms]").item()
        not_a_time = isinstance(value, date | Real) and value != value  # NaT or NaN
        if value is None or not_a_time or (isinstance(value, str) and not value.strip()):
            raise ValueError("is empty")
        if isinstance(value, date):
            time, local = _reading_of(value)
        elif week := year_and_week(str(value), bare=self.unit == "week"):
            time, local = _reading_of(self._monday(*week))
        elif (number := as_number(value)) is not None:
            time, local = self._counted(number, value)
        else:
            time, local = _reading_of(self._spelled(value))
        if not EARLIEST + DAY < time < LATEST - DAY:
            raise ValueError("is outside the years 1000 to 8999")
        return time, local

    def _monday(self, year: int, week: int) -> datetime:
        self.weeks_in_doubt |= self.weeks is None
        if monday := week_start(year, week, self.weeks or "iso"):
            return monday
        used, other = ("the CDC's", "iso") if self.weeks == "cdc" else ("ISO's", "cdc")
        advice = f"; for the other one, set `format: {{weeks: {other}}}`" if week_start(year, week, other) else ""  # type: ignore[arg-type]
        raise ValueError(f"is not a week of {used} calendar{advice}")

    def _spelled(self, value: Any) -> datetime:
        readings = date_readings(value) if isinstance(value, str) else {}
        if not readings:
            raise ValueError("is not a date or a time")
        if self.order:
            if self.order not in readings:
                raise ValueError(f"is not a date in the order {self.order}")
            return readings[self.order]
        if len(meanings := set(readings.values())) > 1 or len(readings) < 3:
            self.order_in_doubt = True
        if len(meanings) > 1:
            raise ValueError(f"could be in the order {' or '.join(readings)}; set `format.date_order`")
        return meanings.pop()

    def _counted(self, number: float, cell: Any) -> Reading:
        if per_second := evident_unit(number, number):
            return int(_milliseconds(number, per_second)), False
        if isinstance(cell, str) and re.fullmatch(r"\d\d\.\d{4}|(19|20)\d\d\.\d\d", cell) and not self.unit:
            return _reading_of(self._spelled(cell))  # a month, as 03.2020 or 2020.03
        self.unit_in_doubt |= self.unit is None
        if self.unit in (None, "calendar") and (moment := calendar_number(number)):
            return _reading_of(moment)
        if self.unit == "calendar":
            raise ValueError("is not a year, a month or a date")
        if self.unit == "week":
            raise ValueError("is not a year and a week")
        if self.unit == "days":
            return round(number * DAY), True
        if self.unit == "excel":
            return _EXCEL_EPOCH + round(number * DAY / 1000) * 1000, True
        in_seconds = self.unit == "s" if self.unit else abs(number) < MOST_SECONDS
        return int(_milliseconds(number, 1 if in_seconds else 1000)), False

    def _read_whole(self, column: Column) -> tuple[Ints, bool] | None:
        """The fast path: a column wholly of timestamps, of ISO 8601 in one style, or of plain epoch times."""
        if not len(column):
            return None
        if isinstance(column, list) and type(column[0]) is datetime:
            return _whole_of_datetimes(column)
        if (text := as_text(column)) is not None:
            first = text[0].as_py()
            stamp = pa.timestamp("us", "UTC" if _ZONED.search(first) else None)
            number = pa.int64() if first.isdigit() else pa.float64()
            if (column := try_cast(text, number if _NUMBER.fullmatch(first) else stamp)) is None:
                return None
        if not isinstance(column, list) and not column.null_count:
            if pa.types.is_timestamp(column.type):
                per_second = _PER_SECOND[("s", "ms", "us", "ns").index(column.type.unit)]
                return _milliseconds(view(column, np.int64), per_second), column.type.tz is None
            if column.type == pa.int64():
                return _plain_epoch(view(column, np.int64))
        numbers = as_floats(column)
        return _plain_epoch(numbers) if numbers is not None and (numbers < 2**53).all() else None

    def _from_local(self, times: Ints, local: Rows) -> Ints:
        if self.timezone == "UTC":
            return times
        zone = ZoneInfo(self.timezone)
        quarters, rows = np.unique(times[local] // _QUARTER_HOUR, return_inverse=True)
        moments = (quarters * _QUARTER_HOUR).astype("datetime64[ms]").tolist()
        first, second = (
            np.array([zone.utcoffset(m.replace(fold=fold)) // _MILLISECOND for m in moments], dtype=np.int64)  # type: ignore[operator]
            for fold in (0, 1)
        )
        if (first > second).any():
            self.repeated = np.zeros_like(times)
            self.repeated[local] = np.maximum(first - second, 0)[rows]
        times = times.copy()
        times[local] -= first[rows]
        return times


def _reading_of(moment: date) -> Reading:
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    local = moment.tzinfo is None
    return (moment - (_EPOCH if local else _UTC_EPOCH)) // _MILLISECOND, local


def _whole_of_datetimes(column: list[Any]) -> tuple[Ints, bool] | None:
    local = column[0].tzinfo is None
    spans = map(sub, column, repeat(_EPOCH if local else _UTC_EPOCH))
    try:
        return np.fromiter(map(floordiv, spans, repeat(_MILLISECOND)), np.int64, len(column)), local
    except (TypeError, ValueError):  # some cell is of another kind
        return None


def evident_unit(least: float, most: float) -> int | None:
    low, high = _PLAIN_SECONDS
    return next((unit for unit in _PER_SECOND if low * unit <= least and most <= high * unit), None)


def _milliseconds(number: Any, per_second: int) -> Any:
    """Rounded down, but not for want of the last bit of a float."""
    if per_second > 1:
        return number // (per_second // 1000)
    return (number * 2000 + 0.002) // 2 if np.asarray(number).dtype.kind == "f" else number * 1000


def _plain_epoch(numbers: Ints | Floats) -> tuple[Ints, bool] | None:
    per_second = evident_unit(numbers.min(), numbers.max())
    return (_milliseconds(numbers, per_second).astype(np.int64), False) if per_second else None


def _stamps_as_text(column: Column) -> Column:
    """Timestamps as ISO 8601, which holds any year and needs no pandas."""
    if isinstance(column, list) or not pa.types.is_timestamp(column.type):
        return column
    return column.cast(pa.timestamp(column.type.unit, column.type.tz and "UTC")).cast(pa.string())
