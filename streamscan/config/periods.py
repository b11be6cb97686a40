"""Reads the dates in `periods`, which may be spelled in any way that a record's time may."""

import re
from datetime import datetime, timedelta
from typing import Any

from streamscan.config.base import KeyProblem
from streamscan.config.dates import (
    EXCEL_DAYS,
    ORDERS,
    calendar_number,
    date_readings,
    week_start,
    year_and_week,
)
from streamscan.config.reading import DateOrder, FormatSettings

_EXCEL_EPOCH = datetime(1899, 12, 30)


def with_dates_read(periods: Any, format_: FormatSettings) -> Any:
    """The periods as given, with each spelled date replaced by its meaning. One order must fit them all."""
    if not isinstance(periods, list | tuple):
        return periods
    periods = [dict(period) if isinstance(period, dict) else period for period in periods]
    orders = [format_.date_order] if format_.date_order else list(ORDERS)
    spelled: dict[tuple[int, str], dict[DateOrder, datetime]] = {}
    for index, period in enumerate(periods):
        for key in ("start", "end"):
            if not isinstance(period, dict) or not isinstance(period.get(key), str | int):
                continue
            if (readings := _readings(str(period[key]).strip(), format_)) is None:
                continue
            if not readings:
                raise KeyProblem(index, key, cause="is not a date or a time; write it like 2024-12-24 18:00")
            if not readings.keys() & set(orders):
                raise KeyProblem(index, key, cause=f"is not a date in the order {' or '.join(orders)}")
            orders = [order for order in orders if order in readings]
            spelled[index, key] = readings
    for (index, key), readings in spelled.items():
        if len(meanings := dict.fromkeys(readings[order] for order in orders)) > 1:
            choices = " or ".join(f"{day.day} {day:%B %Y}" for day in meanings)
            advice = f"set `format: {{date_order: {orders[0]}}}` (or {' or '.join(orders[1:])}), or write it year first"
            raise KeyProblem(index, key, cause=f"could be {choices}; {advice}")
        periods[index][key] = readings[orders[0]]
    return periods


def _readings(text: str, format_: FormatSettings) -> dict[DateOrder, datetime] | None:
    """None for seconds or milliseconds since 1970, which need no help."""
    moment = None
    if week := year_and_week(text, bare=format_.time_unit == "week"):
        moment = week_start(*week, format_.weeks or "iso")
    elif not re.fullmatch(r"\d{1,20}(\.\d+)?", text) or re.fullmatch(r"\d\d\.\d{4}|(19|20)\d\d\.\d\d", text):
        return date_readings(text)
    elif format_.time_unit in ("s", "ms"):
        return None
    elif EXCEL_DAYS[0] <= float(text) <= EXCEL_DAYS[1]:
        moment = _EXCEL_EPOCH + timedelta(seconds=round(float(text) * 86_400))
    elif not (moment := calendar_number(float(text))):
        return None
    return dict.fromkeys(ORDERS, moment) if moment else {}
