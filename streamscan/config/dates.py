"""The ways in which people write a date and a time of day."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import lru_cache

from streamscan.config.reading import DateOrder, WeekSystem

ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
EXCEL_DAYS = (20_000, 80_000)  # 1954 to 2119

_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# Abbreviations that mean one offset everywhere. CST, IST and BST do not.
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11,
    "edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8,
}  # fmt: skip
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:|$)|\d{8}T\d{4}")
_CLOCK = re.compile(
    r"(?:^|[ t,:_@]+)(?P<hour>\d\d?)(?=:\d\d(?!\d)| ?[ap]\.?m\b)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)? ?(?:(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?: ?[(\[].*[)\]]| [a-z]{3,4})?(?P<year> \d{4})?$"
)
_PERIOD = re.compile(r"(\d{4})[- ]?(w|mmwr|q)(\d\d?)|(q)(\d)[- ](\d{4})")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)", re.ASCII | re.IGNORECASE)
_BARE_WEEK = re.compile(r"((?:19|2[01])\d\d)(\d\d)(?:\.0*)?", re.ASCII)
_TWO_DIGIT_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969


def is_clock(text: str) -> bool:
    """Whether this is a time of day with no date."""
    return bool(_CLOCK.fullmatch(text.strip().lower()))


def date_readings(text: str) -> dict[DateOrder, datetime]:
    """What the text means under each order of day, month and year that fits it."""
    text = text.strip()
    if _ISO.match(text):
        with suppress(ValueError):
            return dict.fromkeys(ORDERS, datetime.fromisoformat(text))
    if len(text) > 100:
        return {}
    text = " ".join(text.lower().replace("−", "-").split())
    try:
        if not (clock := _CLOCK.search(text)):
            return _days(text)
        since_midnight, zone = _time_of_day(clock), _zone(clock)
        days = _days(text[: clock.start()] + (clock["year"] or ""))
        return {order: (day + since_midnight).replace(tzinfo=zone) for order, day in days.items()}
    except (ValueError, OverflowError):
        return {}


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0) or (clock["half"] and hour > 12):
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    fraction = int((clock["fraction"] or "").ljust(6, "0")[:6])
    return timedelta(seconds=3600 * hour + 60 * minute + second, microseconds=fraction)


def _zone(clock: re.Match[str]) -> timezone | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return timezone(offset if clock["sign"] == "+" else -offset)
    if clock["zone"] and clock["zone"] not in _ZONES:
        raise ValueError
    return timezone(timedelta(hours=_ZONES[clock["zone"]])) if clock["zone"] else None


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[DateOrder, datetime]:
    if period := _PERIOD.fullmatch(text):
        year, kind, number = period.group(1, 2, 3) if period[1] else period.group(6, 4, 5)
        if kind == "mmwr":
            return dict.fromkeys(ORDERS, _mmwr_monday(int(year), int(number)))
        if kind == "w":
            return dict.fromkeys(ORDERS, datetime.fromisocalendar(int(year), int(number), 1))
        return dict.fromkeys(ORDERS, datetime(int(year), 3 * int(number) - 2, 1))
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _is_filler(word)]
    if len(words) > 1 or re.search(r"[^\w ,./'-]", text):
        return {}
    candidates = _with_month_name(_month(words[0]), numbers, text) if words else _all_numbers(numbers)
    readings = {}
    for order, (year, month, day) in candidates.items():
        with suppress(ValueError):
            readings[order] = datetime(_year(year), int(month), int(day))
    return readings


def _mmwr_monday(year: int, week: int) -> datetime:
    """The CDC's weeks start on Sunday and belong to the year of their Wednesday, so some years differ from ISO's."""
    new_year = datetime(year, 1, 1)
    wednesday = new_year + timedelta(days=(2 - new_year.weekday()) % 7, weeks=week - 1)
    if wednesday.year != year:
        raise ValueError
    return wednesday - timedelta(days=2)


def _all_numbers(numbers: list[str]) -> dict[DateOrder, tuple[str, str, str]]:
    match numbers:
        case [digits] if len(digits) == 8:
            return dict.fromkeys(ORDERS, (digits[:4], digits[4:6], digits[6:]))
        case [_, _]:
            month, year = sorted(numbers, key=len)
            return dict.fromkeys(ORDERS, (year, month, "1")) if len(year) == 4 else {}
        case [year, month, day] if len(year) == 4:
            return dict.fromkeys(ORDERS, (year, month, day))
        case [first, second, third]:
            return {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
    return {}


def _with_month_name(month: str, numbers: list[str], text: str) -> dict[DateOrder, tuple[str, str, str]]:
    match numbers:
        case [year] if len(year) == 4 or (len(year) == 2 and re.fullmatch(r"\w+(-|\s?')\d\d", text)):
            return dict.fromkeys(ORDERS, (year, month, "1"))
        case [year, day] if len(year) == 4:
            return dict.fromkeys(ORDERS, (year, month, day))
        case [day, year]:
            return dict.fromkeys(ORDERS, (year, month, day))
    return {}


def _is_filler(word: str) -> bool:
    return word in ("st", "nd", "rd", "th", "of", "de", "at", "年", "月", "日") or (
        len(word) >= 3 and any(day.startswith(word) for day in _WEEKDAYS)
    )


def _month(word: str) -> str:
    fits = [n for n, names in enumerate(_MONTH_NAMES, 1) if any(m.startswith(word) for m in names.split())]
    if len(word) < 3 or len(fits) != 1:
        raise ValueError
    return str(fits[0])


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < _TWO_DIGIT_PIVOT else 1900)


def year_and_week(text: str, bare: bool = False) -> tuple[int, int] | None:
    """Of 2020-W11 and, with `bare`, of 202011. Neither says whether the weeks are ISO's or the CDC's."""
    match = _WEEK.fullmatch(text.strip()) or (_BARE_WEEK.fullmatch(text.strip()) if bare else None)
    return (int(match[1]), int(match[2])) if match else None


def week_start(year: int, week: int, system: WeekSystem) -> datetime | None:
    """The Monday in that week, if the year has such a week."""
    with suppress(ValueError, OverflowError):
        return _mmwr_monday(year, week) if system == "cdc" else datetime.fromisocalendar(year, week, 1)
    return None


def week_number(number: float) -> datetime | None:
    """202011 as the Monday in that week, of ISO's calendar or else of the CDC's."""
    week = year_and_week(str(number), bare=True)
    return (week_start(*week, "iso") or week_start(*week, "cdc")) if week else None


def calendar_number(number: float) -> datetime | None:
    """2020, 202003, 20200304, 202003041530 or 20200304153000 as a moment."""
    digits = str(int(number))
    if number % 1 or len(digits) not in (4, 6, 8, 12, 14) or not "1500" <= digits[:4] <= "2200":
        return None
    month, day, hour, minute, second = (digits[start : start + 2] for start in range(4, 14, 2))
    try:
        clock = int(hour or 0), int(minute or 0), int(second or 0)
        return datetime(int(digits[:4]), int(month or 1), int(day or 1), *clock)
    except ValueError:
        return None
