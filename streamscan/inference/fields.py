"""Guesses which columns say when, where and of what kind."""

from streamscan.config.dates import date_readings, is_clock
from streamscan.errors import InputError
from streamscan.inference.choices import flag
from streamscan.inference.sample import Sample, mostly
from streamscan.ingest.decoding.chunk import simplified
from streamscan.ingest.names import is_usual_name, likely_columns, listed, says, words
from streamscan.ingest.transforms.wide import is_date
from streamscan.ingest.values.times import as_number, evident_unit

MOST_STREAMS = 30


def find_time(sample: Sample) -> None:
    """Takes no column if the dates are the headings."""
    if "time" in sample.fields:
        return
    named = sample.likely("time")
    dates = [n for n in sample.spare if mostly(_is_moment(text, n in named) for text in sample.filled(n)[:100])]
    dates.sort(key=lambda n: (simplified(n) != "time", bool({"birth", "dob"} & set(words(n))), n not in named))
    clocks = [name for name in named if mostly(map(is_clock, sample.filled(name)[:100]))]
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
        raise _no_time(sample)


def _no_time(sample: Sample) -> InputError:
    cause = f"{sample.source}: none of {listed(sample.texts)} holds dates or times"
    for name in filter(sample.is_numeric, sample.spare):
        numbers = [number for text in sample.filled(name) if (number := as_number(text)) is not None]
        if len(set(numbers)) > 2 and numbers == sorted(numbers):
            return InputError(f"{cause}; if the numbers under {name!r} are times, pass {flag('fields.time', name)}")
    return InputError(f"{cause}; each row needs its date, like 2024-03-14 or 14/03/2024 09:30")


def _is_moment(text: str, named: bool) -> bool:
    if (number := as_number(text)) is None:
        return bool(date_readings(text))
    return named and (evident_unit(number, number) is not None or (len(text) >= 8 and is_date(text)))


def find_labels(sample: Sample) -> None:
    # An address to a row is no place to count in, and a column of one value tells nothing apart.
    places = _label_columns(sample, "location", max(sample.rows / 2, sample.rows * _has_few_times(sample)))
    places.sort(key=lambda name: (sample.variety(name) == 1, len(sample.filled(name)) < sample.rows / 2))
    if located := coordinate_columns(sample):
        places = [name for name in places if sample.variety(name) > 1]
    worded = [n for n in places if sample.variety(n) == sample.variety(places[0]) and not sample.is_numeric(n)]
    if any(map(sample.is_point, sample.own("location"))):  # unless another column is named, this one would be read
        if places:
            sample.guess("location", (worded + places)[:1])
    elif places or not located:
        sample.take("location", worded + places)
    sample.take("stream", _label_columns(sample, "stream", MOST_STREAMS))
    # A lone column of repeating text must be what tells the rows apart.
    texts = [name for name in sample.spare if not sample.is_numeric(name)]
    texts = [name for name in texts if not (located and sample.variety(name) == 1)]
    lacking = [field for field in ("stream", "location") if field not in sample.fields]
    if len(texts) != 1 or not lacking or _rows_differ(sample) or says(texts[0], "trait"):
        return
    filled = 2 * len(sample.filled(texts[0])) > sample.rows
    if filled and _is_label(sample, texts[0], sample.rows / 3) and (len(lacking) == 2 or len(sample.spare) > 1):
        sample.guess(lacking[0] if sample.variety(texts[0]) <= MOST_STREAMS else lacking[-1], texts)


def name_the_series(sample: Sample, keys: list[str]) -> None:
    """Where no heading named a stream or a place, what tells the rows apart does."""
    keys = [name for name in keys if not says(name, "trait")]
    if keys and not sample.columns_of("stream", "location"):
        *fewer, most = sorted(keys, key=sample.variety)
        few = sample.variety(most) <= MOST_STREAMS and not sample.is_numeric(most)
        sample.guess("stream" if few and not fewer else "location", [most])


def _has_few_times(sample: Sample) -> bool:
    """As when the first rows of a table of many places are all of one day."""
    return all(sample.variety(name) <= 2 for name in sample.columns_of("time"))


def _rows_differ(sample: Sample) -> bool:
    """Whether the fields found so far tell nearly all rows apart."""
    keys = (sample.texts[name] for name in sample.columns_of("time", "stream", "location"))
    return "time" in sample.fields and len(set(zip(*keys, strict=True))) >= 0.95 * sample.rows


def _label_columns(sample: Sample, field: str, most: float) -> list[str]:
    """Numbers under `Ward` or `Incident Zip` are labels. Under `Polk County` they are that county's counts."""
    numeric = [name for name in sample.likely(field) if sample.is_numeric(name)]
    lone = len(numeric) == 1 and not likely_columns("count", numeric) and not _rows_differ(sample)
    return [
        name
        for name in sample.likely(field)
        if _is_label(sample, name, most)
        and (name not in numeric or lone or is_usual_name(field, name) or says(name, "postal") or says(name, "code"))
    ]


def _is_label(sample: Sample, name: str, most: float) -> bool:
    fractions = mostly("." in text and as_number(text) is not None for text in sample.filled(name))
    return sample.variety(name) <= most and not fractions and not sample.is_prose(name) and not sample.is_point(name)


def find_coordinates(sample: Sample) -> None:
    """A place's name says more than a grid cell, unless each event in it has a position of its own."""
    columns, place = coordinate_columns(sample), next(iter(sample.columns_of("location")), None)
    if sample.given.get("location") or "lat" in sample.given:
        return
    if place and not (columns and sample.variety(columns["lat"]) > 3 * sample.variety(place)):
        return
    if place:
        sample.spare.append(sample.fields.pop("location"))
    for axis, name in columns.items():
        sample.guess(axis, [name])


def coordinate_columns(sample: Sample) -> dict[str, str]:
    """Both or neither. Mapping programs export degrees as X and Y."""

    def in_degrees(name: str, most: float) -> bool:
        numbers = ((as_number(text), text.partition(".")[2]) for text in sample.filled(name))
        return mostly(number is not None and abs(number) <= most and len(digits) >= 4 for number, digits in numbers)

    found = {}
    for axis, letter, most in (("lat", "y", 90), ("lon", "x", 180)):
        lettered = [name for name in sample.spare if simplified(name) == letter and in_degrees(name, most)]
        if names := [*filter(sample.is_numeric, sample.likely(axis)), *lettered]:
            found[axis] = names[0]
    return found if len(found) == 2 else {}


def find_text(sample: Sample) -> None:
    if "value" not in sample.fields and (prose := [name for name in sample.likely("text") if sample.is_prose(name)]):
        sample.guess("text", prose[:1])


def find_traits(sample: Sample) -> list[str]:
    """Columns that divide the population into a few groups."""
    return [n for n in sample.spare if says(n, "trait") and 1 < sample.variety(n) <= 25][:4]


def unused(sample: Sample, as_map: bool) -> list[str]:
    """`as_map` says that the feed is also the locations file."""
    used = [*find_traits(sample), *(coordinate_columns(sample).values() if as_map else ())]
    return [name for name in sample.spare if name not in used]
