"""Settings that resolve an ambiguous file. Each is needed only where the file itself does not tell."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from streamscan.config.base import Settings

DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["s", "ms", "excel", "calendar", "week"]
WeekSystem = Literal["iso", "cdc"]
DecimalMark = Literal["point", "comma"]


def _known_encoding(name: str) -> str:
    try:
        usable = b"a,1\n".decode(name, "replace") == "a,1\n"
    except (LookupError, ValueError):
        usable = False
    if not usable:
        raise ValueError("name a code page, like cp1250 or shift_jis; UTF-8 and UTF-16 need no setting")
    return name


class FormatSettings(Settings):
    date_order: DateOrder | None = None
    """How to read 03/04/2020."""
    time_unit: TimeUnit | None = None
    """What a time like 2020 or 43831 counts."""
    weeks: WeekSystem | None = None
    """Whether week numbers follow ISO 8601 or the CDC's MMWR calendar. Left out, a file is read in the calendar that
    has a week 53 where the file has one, and otherwise in ISO weeks."""
    decimal: DecimalMark | None = None
    """How to read 1,234 and 1.234."""
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """The code page of text that is not Unicode. By default Windows-1252."""
    sheet: str | None = None
    """The feed's sheet in a workbook."""
    wide: Literal["location", "stream", "time", "none"] | None = None
    """The field whose values head the columns, in a feed with a column for each."""
    columns: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """Which of those columns to read. By default all that hold numbers, except totals."""
    blank: Literal["missing", "zero"] | None = None
    """What an empty count means."""
    location_property: str | None = None
    """The property that names each place in a GeoJSON `locations` file. Left out, it is the one that is named like the
    feed's location column, or else one that looks like a name or a code and differs from place to place."""
    coordinates: Literal["latlon", "xy"] | None = None
    """What a SaTScan coordinates file holds. By default latitude and longitude, if every value fits."""
    covariates: bool = True
    """Adjust the expected counts of a SaTScan population file for its covariates."""
