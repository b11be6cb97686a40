"""Guesses which column holds which record field, from the names and the first rows."""

from collections.abc import Iterable

from streamscan.config.dates import date_readings, is_clock
from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import Chunk, matches, simplified
from streamscan.ingest.names import CALENDAR_PARTS, is_usual_name, likely_columns, listed, words
from streamscan.ingest.records import JOIN
from streamscan.ingest.transforms.wide import is_date
from streamscan.ingest.values.labels import read_labels
from streamscan.ingest.values.numbers import is_missing, number_readings
from streamscan.ingest.values.times import as_number, evident_unit

_ROWS = 2000
_MOST = 0.8  # of cells must fit a guess; the rest may be faults or footers
_MOST_STREAMS = 30
_IDENTIFIERS = {"id", "no", "nr", "num", "number", "key", "code"}
_DESCRIPTIONS = {"lat", "latitude", "lon", "longitude", "x", "y", "population", "row", "index", "fips"}
_CODES = {"zip", "zipcode", "postcode", "postal", "fips", "geoid", "code", "id"}
_TRAITS = {"age", "sex", "gender", "race", "ethnicity"}


class Sample:
    """The filled cells of each column, as text. A column that is taken for a field leaves `spare`."""

    def __init__(self, head: Chunk, source: str) -> None:
        self.source = source
        self.rows = min(len(head), _ROWS, max(20, 100 * _ROWS // max(1, len(head.names))))
        self.texts: dict[str, list[str]] = {}
        for name in filter(None, head.names):
            if (column := head.column(name)) is not None:
                self.texts[name] = read_labels(column[: self.rows])[0].values()
        self.spare = [name for name in self.texts if self.filled(name)]
        self.fields: dict[str, str] = {}

    def filled(self, name: str) -> list[str]:
        return [text for text in self.texts[name] if not is_missing(text)]

    def take(self, field: str, candidates: Iterable[str]) -> str | None:
        """The column with the field's own name or, failing that, the first candidate."""
        own = [name for name in self.texts if matches(field, [name]) and name not in self.fields.values()]
        name = next(iter(own), None) or next(iter(candidates), None)
        return self.assign(field, [name]) if name else None

    def assign(self, field: str, names: list[str]) -> str:
        self.spare = [name for name in self.spare if name not in names]
        self.fields[field] = JOIN.join(names)
        return self.fields[field]

    def likely(self, field: str) -> list[str]:
        return likely_columns(field, self.spare)

    def variety(self, name: str) -> int:
        return len(set(self.filled(name)))

    def is_numeric(self, name: str, whole: bool = False) -> bool:
        texts = [text.removeprefix("<") for text in self.filled(name)[:300]]  # small counts are often withheld as <5
        readings = [number_readings(text, "count" if whole else "value").values() for text in texts]
        return _mostly(any(not whole or (n >= 0 and n.is_integer()) for n in found) for found in readings)

    def has_few_times(self) -> bool:
        """As when the first rows of a table of many places are all of one day."""
        names = filter(None, self.fields.get("time", "").split(JOIN))
        return all(self.variety(name) <= 2 for name in names)

    def is_panel(self) -> bool:
        """Whether the fields found so far tell all rows apart."""
        keys = [n for f in ("time", "stream", "location") for n in self.fields.get(f, "").split(JOIN) if n]
        unique = len(set(zip(*(self.texts[name] for name in keys), strict=True))) >= 0.95 * self.rows
        return unique and "time" in self.fields


def _mostly(verdicts: Iterable[bool]) -> bool:
    verdicts = list(verdicts)
    return bool(verdicts) and sum(verdicts) >= _MOST * len(verdicts)


def find_time(sample: Sample) -> None:
    """Takes no column if the dates are the headings."""
    named = sample.likely("time")
    dates = [n for n in sample.spare if _mostly(_is_moment(text, n in named) for text in sample.filled(n)[:100])]
    dates.sort(key=lambda n: (simplified(n) != "time", bool({"birth", "dob"} & set(words(n))), n not in named))
    clocks = [name for name in named if _mostly(map(is_clock, sample.filled(name)[:100]))]
    counted = [name for name in named if sample.is_numeric(name)]
    year, quarter, month, week, day, hour = (
        [name for name in sample.spare if words(name)[-1:] == [unit]][:1]
        for unit in ("year", "quarter", "month", "week", "day", "hour")
    )
    if dates and (simplified(dates[0]) == "time" or "time" not in map(simplified, counted)):
        whole_days = not any(":" in text.removesuffix(" 00:00:00") for text in sample.filled(dates[0]))
        within_day = (clocks[:1] or hour) if whole_days and simplified(dates[0]) != "time" else []
        if date_readings(dates[0]):
            raise InputError(f"{sample.source}: it has no header; add a first row that names the columns")
        sample.assign("time", [dates[0], *within_day])
    elif year and (month or week or quarter):
        sample.assign("time", year + (month + day if month and (day or not week) else week or quarter))
    elif counted:
        sample.assign("time", counted[:1])
    elif sum(map(is_date, sample.texts)) <= 2:
        raise InputError(
            f"{sample.source}: none of {listed(sample.texts)} holds dates or times; "
            "a configuration can name the column, as in `fields: {time: COLUMN}`"
        )
    sample.spare = [name for name in sample.spare if simplified(name) not in CALENDAR_PARTS]


def _is_moment(text: str, named: bool) -> bool:
    if (number := as_number(text)) is None:
        return bool(date_readings(text))
    return named and (evident_unit(number, number) is not None or (len(text) >= 8 and is_date(text)))


def find_labels(sample: Sample) -> None:
    # An address to a row is no place to count in, and a column of one value tells nothing apart.
    places = _label_columns(sample, "location", max(sample.rows / 2, sample.rows * sample.has_few_times()))
    places.sort(key=lambda name: sample.variety(name) == 1)
    if located := _coordinate_columns(sample):
        places = [name for name in places if sample.variety(name) > 1]
    worded = [n for n in places if sample.variety(n) == sample.variety(places[0]) and not sample.is_numeric(n)]
    if places or not located:
        sample.take("location", worded + places)
    sample.take("stream", _label_columns(sample, "stream", _MOST_STREAMS))
    # A lone column of repeating text must be what tells the rows apart.
    texts = [name for name in sample.spare if not sample.is_numeric(name)]
    texts = [name for name in texts if not (located and sample.variety(name) == 1)]
    lacking = [field for field in ("stream", "location") if field not in sample.fields]
    if len(texts) != 1 or not lacking or sample.is_panel() or _TRAITS.intersection(words(texts[0])):
        return
    if _is_label(sample, texts[0], sample.rows / 3) and (len(lacking) == 2 or len(sample.spare) > 1):
        sample.assign(lacking[0] if sample.variety(texts[0]) <= _MOST_STREAMS else lacking[-1], texts)


def _label_columns(sample: Sample, field: str, most: float) -> list[str]:
    """Numbers under `Ward` or `Incident Zip` are labels. Under `Polk County` they are that county's counts."""
    numeric = [name for name in sample.likely(field) if sample.is_numeric(name)]
    lone = len(numeric) == 1 and not likely_columns("count", numeric) and not sample.is_panel()
    return [
        name
        for name in sample.likely(field)
        if _is_label(sample, name, most)
        and (name not in numeric or lone or is_usual_name(field, name) or _CODES.intersection(words(name)))
    ]


def _is_label(sample: Sample, name: str, most: float) -> bool:
    fractions = _mostly("." in text and as_number(text) is not None for text in sample.filled(name))
    return sample.variety(name) <= most and not fractions and not _is_prose(sample, name)


def find_coordinates(sample: Sample) -> None:
    """A place's name says more than a grid cell, unless each event in it has a position of its own."""
    columns, place = _coordinate_columns(sample), sample.fields.get("location")
    if place and not (columns and sample.variety(columns["lat"]) > 3 * sample.variety(place)):
        return
    if place:
        sample.spare.append(sample.fields.pop("location"))
    for axis, name in columns.items():
        sample.assign(axis, [name])


def _coordinate_columns(sample: Sample) -> dict[str, str]:
    """Both or neither. Mapping programs export degrees as X and Y."""

    def in_degrees(name: str, most: float) -> bool:
        numbers = ((as_number(text), text.partition(".")[2]) for text in sample.filled(name))
        return _mostly(number is not None and abs(number) <= most and len(digits) >= 4 for number, digits in numbers)

    found = {}
    for axis, letter, most in (("lat", "y", 90), ("lon", "x", 180)):
        lettered = [name for name in sample.spare if simplified(name) == letter and in_degrees(name, most)]
        if names := [*filter(sample.is_numeric, sample.likely(axis)), *lettered]:
            found[axis] = names[0]
    return found if len(found) == 2 else {}


def find_text(sample: Sample) -> None:
    if "value" not in sample.fields and (prose := [name for name in sample.likely("text") if _is_prose(sample, name)]):
        sample.assign("text", prose[:1])


def find_measure(sample: Sample, regular: bool) -> None:
    """Takes a count, a value or, where each row is an event, neither. `regular` rows come at even steps."""
    sample.take("expected", ())

    def is_identifier(name: str) -> bool:
        unique = sample.variety(name) >= 0.95 * len(sample.filled(name))
        return bool(_IDENTIFIERS.intersection(words(name)[-1:])) and (unique or len(words(name)) > 1)

    def numbers_the_rows(name: str) -> bool:
        first = sample.texts[name][0]
        serial = first.isdecimal() and all(text == str(n) for n, text in enumerate(sample.texts[name], int(first[:18])))
        return serial and sample.rows >= 20

    numeric = [name for name in sample.spare if sample.is_numeric(name)]
    numeric = [name for name in numeric if not is_identifier(name) and not numbers_the_rows(name)]
    numeric = [name for name in numeric if not (_TRAITS | _DESCRIPTIONS).intersection(words(name))]
    counts = [name for name in likely_columns("count", numeric) if sample.is_numeric(name, whole=True)]
    counts.sort(key=lambda name: ("new" not in words(name), "cumulative" in words(name)))
    # On a row that is one event, `Total` is a sum of money.
    if sample.take("count", (name for name in counts if regular or {"count", "cases", "n"} & set(words(name)))):
        return
    if regular and sample.is_panel() and (lone := likely_columns("value", numeric) or numeric[:1]):
        sample.assign("count" if sample.is_numeric(lone[0], whole=True) else "value", lone[:1])


def find_traits(sample: Sample) -> list[str]:
    """Columns that divide the population into a few groups."""
    return [n for n in sample.spare if _TRAITS.intersection(words(n)) and 1 < sample.variety(n) <= 25][:4]


def unused(sample: Sample, as_map: bool) -> list[str]:
    """`as_map` says that the feed is also the locations file."""
    used = [*find_traits(sample), *(_coordinate_columns(sample).values() if as_map else ())]
    return [name for name in sample.spare if name not in used]


def _is_prose(sample: Sample, name: str) -> bool:
    texts = sample.filled(name)
    return sum(len(words(text)) for text in texts) >= 4 * len(texts) and len(set(texts)) > len(texts) / 2
