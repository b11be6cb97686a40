"""The `holidays` key: countries, subdivisions and dates."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from functools import cache
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, WithJsonSchema

_LISTED = "a listed date"


class HolidayCalendar:
    """Names the holiday on a date. All the dates that the configuration lists share one name."""

    def __init__(self, entries: tuple[str, ...] = ()) -> None:
        self._dates = {date.fromisoformat(entry) for entry in entries if entry[0].isdigit()}
        self._regions = [_region(entry) for entry in entries if not entry[0].isdigit()]

    def __bool__(self) -> bool:
        return bool(self._dates or self._regions)

    def name(self, day: date) -> str | None:
        for region in self._regions:
            if name := region.get(day):
                return name.split("; ")[0]
        return _LISTED if day in self._dates else None


@cache
def _region(code: str) -> Mapping[date, str]:
    import holidays

    country, _, subdivision = code.partition("-")
    try:
        # Saved effects are kept by name, and without a language the names would follow the machine's locale.
        known = holidays.country_holidays(country)
        language = "en_US" if "en_US" in known.supported_languages else known.default_language
    except NotImplementedError:
        raise ValueError(f"{code!r} is not a country code like US, a subdivision like DE-BY, or a date") from None
    try:
        return holidays.country_holidays(country, subdiv=subdivision or None, language=language)
    except NotImplementedError:
        choices = ", ".join(f"{country}-{name}" for name in known.subdivisions) or country
        raise ValueError(f"{code!r} is not a known subdivision; use one of {choices}") from None


def _as_list(given: Any) -> Any:
    return [str(entry) for entry in given] if isinstance(given, list | tuple) else [str(given)] if given else []


def _checked(entry: str) -> str:
    entry = entry.strip()
    if re.match(r"\d", entry):
        with suppress(ValueError):
            return date.fromisoformat(entry).isoformat()
        raise ValueError(f"{entry!r} is not a date; write it like 2024-12-24")
    if not re.fullmatch(r"[A-Za-z]{2,3}(-.{1,40})?", entry):
        raise ValueError(f"{entry!r} is not a country code like US, a subdivision like DE-BY, or a date")
    country, dash, subdivision = entry.partition("-")
    entry = country.upper() + dash + (subdivision.upper() if len(subdivision) <= 3 else subdivision)
    _region(entry)
    return entry


_TEXT = {"type": "string", "examples": ["US", "DE-BY", "2024-12-24"]}
HolidayList = Annotated[
    tuple[Annotated[str, AfterValidator(_checked)], ...],
    BeforeValidator(_as_list),
    WithJsonSchema({"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]}),
]
