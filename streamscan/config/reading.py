"""Settings that name the format of a topic's messages, or resolve an ambiguous file."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from streamscan.config.base import Settings

DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["s", "ms", "days", "excel", "calendar", "week"]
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
    message: Literal["json", "avro", "protobuf", "otlp"] = "json"
    """This is the format of the topic's messages. `json` includes JSON Schema in the registry's framing. `avro` and
    `protobuf` need `kafka.schema_registry`. `otlp` is OpenTelemetry's logs and sums."""
    records: Annotated[str, Field(min_length=1)] | None = None
    """Each message of the topic holds an array of records at this path. A message that is itself an array needs no
    setting."""
    date_order: DateOrder | None = None
    """This says how to read a date like 03/04/2020. By default it is the only order that fits 95% of the file's
    dates."""
    time_unit: TimeUnit | None = None
    """This says what a time that is a bare number counts. `s`, `ms` and `days` count from 1970, `excel` is a
    spreadsheet's days, `calendar` is like 2020, 202003 or 20200314, and `week` is a year and a week. By default it is
    the unit that fits the whole column."""
    weeks: WeekSystem | None = None
    """This says whether week numbers follow ISO 8601 or the CDC's MMWR calendar. By default a file is read in the
    calendar that has a week 53 where the file has one, and otherwise in ISO weeks."""
    decimal: DecimalMark | None = None
    """This is the decimal mark, which says how to read 1,234 and 1.234. By default it is the mark that the file's other
    numbers show."""
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """This is the code page of text that is not Unicode, such as `cp1250`. The default is Windows-1252."""
    sheet: str | None = None
    """This names the feed's sheet in a workbook. By default it is the longest of the sheets whose header fits best."""
    wide: Literal["location", "stream", "time", "none"] | None = None
    """In a feed with several columns of counts, this says what the headings are. `none` says that the feed has no such
    columns. By default the first rows decide."""
    columns: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """This lists the columns of such a feed to read. By default all that hold numbers are read, except totals."""
    blank: Literal["missing", "zero"] | None = None
    """This says what an empty count means. By default it is missing, except in a pivot table that shows no zeros."""
    location_property: str | None = None
    """This property names each place in a GeoJSON `locations` file. By default it is the one that is named like the
    feed's location column, or else one that looks like a name or a code and differs from place to place."""
    coordinates: Literal["latlon", "xy"] | None = None
    """This says what a SaTScan coordinates file holds. By default it is read as latitude and longitude if every value
    fits."""
    covariates: bool = True
    """If this is true, the expected counts from a SaTScan population file are adjusted for its covariates."""
