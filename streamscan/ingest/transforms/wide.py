"""Feeds with a column for each place, stream or date, turned into a row for each cell."""

from collections import Counter
from itertools import chain
from typing import NamedTuple

import numpy as np

from streamscan.config.dates import ORDERS, calendar_number, date_readings
from streamscan.config.monitor import NUMBER_FIELDS, MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.columns import needs_locations, read_fields
from streamscan.ingest.decoding.chunk import Chunk, Grid, matches, simplified
from streamscan.ingest.locations import read_geography
from streamscan.ingest.names import CALENDAR_PARTS, TOTALS, likely_columns, listed, words
from streamscan.ingest.records import COORDINATE_NAMES, JOIN, find_column, own_name, transform_fields
from streamscan.ingest.values.column import Column, cells
from streamscan.ingest.values.labels import label, read_labels
from streamscan.ingest.values.numbers import is_missing, number_readings
from streamscan.ingest.values.times import TimeReader

_SAMPLE_CELLS = 50_000
_FEWEST_ROWS = 10
_NOT_MEMBERS = {
    *TOTALS,
    *CALENDAR_PARTS,
    *NUMBER_FIELDS,
    *chain(*COORDINATE_NAMES.values()),
    *("", "id", "index", "row", "unnamed:0", "notes", "comments", "population", "fips", "geoid", "zip", "code"),
}


class Wide(NamedTuple):
    field: str
    """The record field whose values head the columns."""
    columns: list[int]
    """Their positions in the header. Where `format.columns` names them, they are found by name in each chunk."""
    blank_is_zero: bool

    def headings(self, head: Chunk) -> list[str]:
        names = head.names
        return [names[index] for index in self.columns]

    def melt(self, chunk: Chunk, settings: MonitorSettings) -> Grid:
        names, columns = self._members(chunk, settings)
        values = [cell for column in columns for cell in cells(column)]
        if self.blank_is_zero:
            values = [cell if label(cell) else "0" for cell in values]
        headings = [heading for name in names for heading in [name] * len(chunk)]
        melted: dict[str, Column] = {self.field: headings, settings.measure: values}
        for field in (*read_fields(settings), *transform_fields(settings)):
            if field not in melted and (column := find_column(chunk, settings, field)) is not None:
                melted[field] = cells(column) * len(names)
        if (key := settings.unique_by) in melted and key not in read_fields(settings):
            # The cells of one row share its id, but are no duplicates of each other.
            ids = read_labels(melted[key])[0].values()
            melted[key] = [f"{id_} {heading}" if id_ else "" for id_, heading in zip(ids, headings, strict=True)]
        return Grid(
            [own_name(settings, field) for field in melted],
            list(melted.values()),
            positions=np.tile(chunk.positions, len(names)),
            rejections=chunk.rejections,
        )

    def _members(self, chunk: Chunk, settings: MonitorSettings) -> tuple[list[str], list[Column]]:
        if names := settings.format.columns:
            return list(names), [[None] * len(chunk) if (c := chunk.column(name)) is None else c for name in names]
        assert isinstance(chunk, Grid)
        return self.headings(chunk), [chunk.columns[index] for index in self.columns]

    def notes(self, head: Chunk) -> list[str]:
        names = listed(self.headings(head), 3)
        notes = [f"the columns {names} are one {self.field} each, and each cell counts as a row (`format.wide`)"]
        if self.blank_is_zero:
            notes.append("empty cells are read as zero, since no cell says 0 (`format.blank`)")
        return notes


def find_wide(head: Chunk, settings: MonitorSettings) -> Wide | None:
    """The layout that the settings name or, failing that, that the first rows make evident."""
    stated = settings.format.wide
    if stated and settings.format.columns and stated != "none":
        return _named_columns(head, settings, stated, settings.format.columns)
    if stated == "none" or not isinstance(head, Grid):
        return None
    if settings.measure == "proportion":  # a cell cannot hold both a count and its total
        return None
    if not stated and (settings.grid or find_column(head, settings, settings.measure) is not None):
        return None
    rows = max(20, _SAMPLE_CELLS // len(head.header))
    samples = {
        index: read_labels(head.columns[index][:rows])[0].values() for index in _possible_members(head, settings)
    }
    numeric = [index for index, sample in samples.items() if _mostly_numbers(sample, settings.measure)]
    dated = [index for index in numeric if is_date(head.header[index])]
    has_time = find_column(head, settings, "time") is not None
    field: str | None = stated or ("time" if not has_time and len(dated) > 2 else None)
    if not field and has_time:
        field = _named_field([head.header[index] for index in numeric], head, settings)
        if (
            not field
            and len(numeric) > max(1, 2 * len(samples) / 3)
            and _looks_like_totals(head, settings, [samples[i] for i in numeric])
        ):
            placed = find_column(head, settings, "location") is not None
            measures = likely_columns("count", (head.header[index] for index in numeric))
            unnamed = find_column(head, settings, "stream") is None
            field = "stream" if placed or (measures and unnamed) else "location"
    if not field or not (columns := dated if field == "time" else numeric):
        return None
    return Wide(field, columns, _is_pivoted({cell for index in columns for cell in samples[index]}, settings))


def _named_columns(head: Chunk, settings: MonitorSettings, field: str, wanted: tuple[str, ...]) -> Wide:
    names = head.names
    columns = {name: head.column(name) for name in wanted}
    # In objects, a field may first occur far down.
    if isinstance(head, Grid) and (absent := [name for name, column in columns.items() if column is None]):
        raise InputError(f"`format.columns` names {listed(absent)}, but the feed's columns are {listed(names, 40)}")
    rows = max(20, _SAMPLE_CELLS // len(wanted))
    found = {cell for column in columns.values() if column is not None for cell in read_labels(column[:rows])[0].names}
    return Wide(field, [index for name in wanted for index in matches(name, names)[:1]], _is_pivoted(found, settings))


def _is_pivoted(found: set[str], settings: MonitorSettings) -> bool:
    """A pivot table leaves a cell empty where it had no rows, and so never writes 0."""
    counted = settings.measure == "count" and not settings.format.blank
    return counted and {"", "1"} <= found and not {"0", "0.0"} & found


def is_date(name: str) -> bool:
    return bool(calendar_number(int(name)) if name.isdecimal() and len(name) < 15 else date_readings(name))


def _possible_members(head: Grid, settings: MonitorSettings) -> list[int]:
    """The columns that no field takes, without totals and the like. But among codes, ID is Idaho and DAY is Dayton."""
    fields = (*read_fields(settings), *transform_fields(settings))
    taken = {simplified(part) for field in fields for part in own_name(settings, field).split(JOIN)}
    spare = {index: name for index, name in enumerate(head.header) if simplified(name) not in taken}
    spare = {index: name for index, name in spare.items() if "cumulative" not in words(name)} or spare
    codes = Counter(len(name) for name in spare.values() if name.isupper() and simplified(name) not in _NOT_MEMBERS)
    return [
        index
        for index, name in spare.items()
        if simplified(name) not in _NOT_MEMBERS or (name.isupper() and len(name) <= 3 and codes[len(name)] > 1)
    ]


def _mostly_numbers(sample: list[str], field: str) -> bool:
    odd = {text for text in set(sample) if not is_missing(text) and not number_readings(text, field)}
    return sum(text in odd for text in sample) <= len(sample) / 4


def _named_field(headings: list[str], head: Grid, settings: MonitorSettings) -> str | None:
    """The field that the monitor needs, the file lacks, and the headings supply."""
    lacks_stream, lacks_place = (find_column(head, settings, f) is None for f in ("stream", "location"))
    if lacks_stream and set(settings.streams or ()).intersection(headings):
        return "stream"
    if lacks_place and set(read_geography(settings).names).intersection(headings):
        return "location"
    return "location" if lacks_place and needs_locations(settings) and len(headings) > 1 else None


def _looks_like_totals(head: Grid, settings: MonitorSettings, samples: list[list[str]]) -> bool:
    """A row of counts at every step of time, unlike single events with numeric details."""
    rows = len(samples[0])
    time, stream, location = (find_column(head, settings, field) for field in ("time", "stream", "location"))
    if time is None or rows < _FEWEST_ROWS or (stream is not None and location is not None):
        return False
    moments = list(map(str, cells(time[:rows])))
    key = location if stream is None else stream
    keys = [""] * rows if key is None else list(map(str, cells(key[:rows])))
    once_each = len(set(zip(moments, keys, strict=True))) >= 0.95 * rows
    complete = rows >= 0.8 * len(set(moments)) * len(set(keys))
    readings = [found.values() for text in set(chain(*samples)) if (found := number_readings(text, "count"))]
    whole = all(any(number >= 0 and number.is_integer() for number in found) for found in readings)
    return once_each and complete and (whole or settings.measure == "value") and _evenly_spaced(time[:rows])


def _evenly_spaced(time: Column) -> bool:
    """Under some order of day and month, which is not yet known."""
    for order in ORDERS:
        steps = np.diff(np.unique(TimeReader("UTC", order).read(time)[0]))
        if len(steps) and np.mean(np.abs(steps / np.median(steps) - 1) <= 0.1) >= 0.5:
            return True
    return False
