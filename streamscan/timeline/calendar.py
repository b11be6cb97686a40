"""Numbers the slices of event time. Days and longer follow the calendar of the monitor's time zone."""

from calendar import monthrange
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from streamscan.arrays import Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY, Duration

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_FIRST_MONDAY = 4  # days after the epoch


class Calendar:
    def __init__(self, length: Duration, timezone: str, last_day: date | None = None) -> None:
        """With `last_day`, a slice of a day or longer ends with that day."""
        self.length = length
        self.ms = length.ms
        self.zone = ZoneInfo(timezone)
        self._months = int(length.amount) * {"mo": 1, "y": 12}.get(length.unit, 0)
        self._origin = _FIRST_MONDAY * DAY if length.unit == "w" else 0
        self._month, self._day = 0, 1  # on which slice 0 begins, if slices are months
        if last_day and length.follows_calendar:
            following = last_day + timedelta(days=1)
            if self._months:
                self._month, self._day = (
                    (12 * (following.year - 1970) + following.month - 1) % self._months,
                    following.day,
                )
            else:
                self._origin = (following - _EPOCH.date()).days * DAY % self.ms
        self._uniform = not length.follows_calendar or (timezone == "UTC" and not self._months)
        self._calendar_start = lru_cache(maxsize=4096)(self._local_midnight)

    @classmethod
    def of(cls, settings: MonitorSettings) -> "Calendar":
        return cls(settings.slice, settings.timezone, settings.study.last_day)

    def start(self, index: int) -> int:
        """When a slice begins, in epoch milliseconds."""
        return self._origin + index * self.ms if self._uniform else self._calendar_start(index)

    def indices(self, times: Ints) -> Ints:
        """The slice that holds each time."""
        if self._months:
            months = (times - (self._day - 1) * DAY).astype("datetime64[ms]").astype("datetime64[M]").astype(np.int64)
            rough = (months - self._month) // self._months
        else:
            rough = (times - self._origin) // self.ms
        if self._uniform:
            return rough
        # A zone is within a day of UTC, so the true slice is the rough one or a neighbour.
        near = np.unique(np.unique(rough)[:, None] + np.arange(-1, 2))
        starts = np.array([self.start(index) for index in near.tolist()], dtype=np.int64)
        return near[np.searchsorted(starts, times, side="right") - 1]

    def index(self, time: int) -> int:
        if self._uniform:
            return (time - self._origin) // self.ms
        return int(self.indices(np.array([time]))[0])

    def local(self, time: int) -> datetime:
        return (_EPOCH + time * _MILLISECOND).astimezone(self.zone)

    def local_seconds(self, times: Ints) -> Ints:
        """Since midnight on 1 January 1970 by the local clock."""
        if self.zone.key == "UTC":
            return times // 1000
        offsets = (self.local(time).utcoffset() or timedelta() for time in times.tolist())
        return times // 1000 + np.fromiter((offset.total_seconds() for offset in offsets), np.int64, len(times))

    def starts(self, first: int, count: int) -> Ints:
        """When each of so many slices in a row begins."""
        if self._uniform:
            return self._origin + np.arange(first, first + count) * self.ms
        return np.fromiter(map(self.start, range(first, first + count)), np.int64, count)

    def _local_midnight(self, index: int) -> int:
        if self._months:
            years, month = divmod(index * self._months + self._month, 12)
            day = date(1970 + years, month + 1, min(self._day, monthrange(1970 + years, month + 1)[1]))
        else:
            day = _EPOCH.date() + timedelta(milliseconds=self._origin + index * self.ms)
        return (datetime(day.year, day.month, day.day, tzinfo=self.zone) - _EPOCH) // _MILLISECOND


def iso(time: int) -> str:
    """Epoch milliseconds as ISO 8601 in UTC."""
    spec = "milliseconds" if time % 1000 else "seconds"
    return (_EPOCH + int(time) * _MILLISECOND).isoformat(timespec=spec).replace("+00:00", "Z")
