"""Settles what a single cell leaves open, such as 03/04/2020 or 1.234, by looking at the whole file."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import numpy as np

from streamscan.config.dates import (
    EXCEL_DAYS,
    ORDERS,
    calendar_number,
    date_readings,
    week_number,
    week_start,
    year_and_week,
)
from streamscan.config.reading import DateOrder, DecimalMark, TimeUnit, WeekSystem
from streamscan.errors import InputError
from streamscan.ingest.values.column import Column, distinct
from streamscan.ingest.values.numbers import WHOLE_FIELDS, number_readings
from streamscan.ingest.values.times import MOST_SECONDS, as_number

_ENOUGH_VALUES = 200_000
_ENOUGH_VOTES = 1000
_TYPOS = 0.05  # the share of values that may fit no reading without deciding anything


class Ambiguity(InputError):
    def __init__(self, source: str, cause: str, key: str, choices: Iterable[str]) -> None:
        first, *others = choices
        super().__init__(
            f"{source}: {cause}; set `format: {{{key}: {first}}}` (or {' or '.join(others)}) in the monitor, "
            f"or pass `--format {key}={first}` to replay or init"
        )


def _values(columns: Iterable[Column]) -> Iterator[Any]:
    for column in columns:
        yield from distinct(column)[1]


def infer_date_order(columns: Iterable[Column], source: str) -> DateOrder:
    dates = _dates_in_doubt(columns)
    fits = Counter(order for readings in dates.values() for order in readings)
    orders = [order for order in ORDERS if fits[order] >= (1 - _TYPOS) * len(dates)]
    if not orders:
        best = fits.most_common(1)[0][0]
        stray = next(text for text, readings in dates.items() if best not in readings)
        other = next(iter(dates[stray]))
        usual = next(text for text, readings in dates.items() if best in readings and other not in readings)
        cause = f"the dates are in more than one order, like {usual!r} and {stray!r}"
        raise Ambiguity(source, cause, "date_order", [best, other])
    if "ymd" in orders and len(orders) > 1:
        # Taking days for two-digit years spreads a few months over decades.
        *others, year_first = (np.ptp([r[o].toordinal() for r in dates.values() if o in r]) for o in orders)
        if max(min(others), year_first) > 3 * min(*others, year_first):
            orders = ["ymd"] if year_first < min(others) else orders[:-1]
    for text, readings in dates.items():
        if len(meanings := dict.fromkeys(readings[order] for order in orders if order in readings)) > 1:
            choices = " or ".join(f"{day.day} {day:%B %Y}" for day in meanings)
            cause = f"the date {text!r} could be {choices}, and the file does not tell"
            raise Ambiguity(source, cause, "date_order", orders)
    return orders[0]


def _dates_in_doubt(columns: Iterable[Column]) -> dict[str, dict[DateOrder, datetime]]:
    """One spelling of each day whose meaning depends on the order, with its readings."""
    days = {}
    for value in _values(columns):
        readings = date_readings(value) if isinstance(value, str) else {}
        if 0 < len(readings) < len(ORDERS) or len(set(readings.values())) > 1:
            days[tuple((order, moment.date()) for order, moment in readings.items())] = value, readings
        if len(days) >= _ENOUGH_VOTES:
            break
    return dict(days.values())


def infer_time_unit(columns: Iterable[Column]) -> TimeUnit:
    numbers: set[float] = set()
    for value in _values(columns):
        if (number := as_number(value)) is not None:
            numbers.add(number)
        if len(numbers) >= _ENOUGH_VALUES:
            break
    misfits = max(_TYPOS * len(numbers), len(numbers) > 2)
    if sum(calendar_number(number) is None for number in numbers) <= misfits:
        return "calendar"
    if sum(week_number(number) is None for number in numbers) <= misfits:
        return "week"
    if sum(not EXCEL_DAYS[0] <= number <= EXCEL_DAYS[1] for number in numbers) <= misfits:
        return "excel"
    return "s" if sum(abs(number) >= MOST_SECONDS for number in numbers) <= misfits else "ms"


def infer_weeks(columns: Iterable[Column], bare: bool) -> tuple[WeekSystem, list[str]]:
    """The two calendars put week 53 in different years. Comes with a sentence, if the choice moves any week."""
    weeks = {week for value in _values(columns) if (week := year_and_week(str(value), bare))}
    if all(week_start(*week, "iso") == week_start(*week, "cdc") for week in weeks):
        return "iso", []
    shown: dict[WeekSystem, str] = {}
    for year in sorted({year for year, _ in weeks}):
        in_cdc = week_start(year, 53, "cdc") is not None
        if in_cdc == (week_start(year, 53, "iso") is not None):
            continue
        if (year, 53) in weeks:
            shown.setdefault("cdc" if in_cdc else "iso", f"{year} has a week 53")
        elif {(year, 52), (year + 1, 1)} <= weeks:
            shown.setdefault("iso" if in_cdc else "cdc", f"{year} has no week 53")
    if shown.keys() == {"cdc"}:
        return "cdc", [f"weeks are read as the CDC's, because {shown['cdc']} (`format.weeks`)"]
    if shown.keys() == {"iso"}:
        return "iso", []
    return "iso", ["weeks are read as ISO's, though the file does not tell; for the CDC's, set `format: {weeks: cdc}`"]


def infer_decimal(
    columns: Iterable[tuple[str, Column]], source: str, point_is_usual: bool, fallback: DecimalMark | None = None
) -> DecimalMark:
    """`columns` come with the fields that they hold."""
    votes: Counter[DecimalMark] = Counter()
    examples: dict[DecimalMark, str] = {}
    open_cases: dict[tuple[str, DecimalMark], str] = {}  # by field, and the mark under which it is whole
    bare: set[str] = set()
    for field, column in columns:
        for text in (value for value in _values([column]) if isinstance(value, str)):
            if "." not in text and "," not in text:
                bare |= {field} if text.strip().isdigit() else set()
            elif len(readings := number_readings(text, field)) == 1:
                votes[mark := next(iter(readings))] += 1
                examples.setdefault(mark, text)
            elif readings:
                open_cases.setdefault((field, "point" if "," in text else "comma"), text)
        if votes.total() >= _ENOUGH_VOTES:
            break
    if votes:
        mark, count = votes.most_common(1)[0]
        if votes.total() - count <= max(_TYPOS * votes.total(), count > 2):
            return mark
        cause = f"numbers are written both like {examples['point']!r} and like {examples['comma']!r}"
    else:
        # Among plain whole counts, 1,234 and 1.234 are thousands.
        grouped = {mark for field, mark in open_cases if field in WHOLE_FIELDS and field in bare}
        usual = all(mark == "comma" or field in WHOLE_FIELDS for field, mark in open_cases)
        if len(grouped) == 1:
            return grouped.pop()
        if not open_cases or (point_is_usual and usual):
            return "point"
        cause = f"in {next(iter(open_cases.values()))!r} the mark could set off decimals or thousands"
    if fallback:
        return fallback
    raise Ambiguity(source, cause, "decimal", ["point", "comma"])
