"""Feeds with a column for each place, stream or date, turned into a row for each cell."""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streamscan.config.monitor import NUMBER_FIELDS, MonitorSettings
from streamscan.config.units import MINUTE
from streamscan.ingest.chunk import Chunk, Grid, simplified
from streamscan.ingest.columns import needs_locations, read_fields
from streamscan.ingest.locations import read_geography
from streamscan.ingest.names import TOTALS, likely_columns
from streamscan.ingest.records import COORDINATE_NAMES, JOIN, find_column, own_name
from streamscan.ingest.values.column import Column, cells
from streamscan.ingest.values.dates import calendar_number, date_readings
from streamscan.ingest.values.labels import label
from streamscan.ingest.values.numbers import is_missing, number_readings
from streamscan.ingest.values.times import TimeReader

_SAMPLE_CELLS = 50_000
_FEWEST_ROWS = 10
_NOT_MEMBERS = {
    *TOTALS,
    *("", "id", "index", "unnamed:0", "population"),
    *("fips", "geoid", "zip", "zipcode", "code"),
    *("year", "month", "week", "day", "hour", *NUMBER_FIELDS, *chain(*COORDINATE_NAMES.values())),
}


class Wide(NamedTuple):
    field: str
    """The record field whose values head the columns."""
    columns: list[int]
    blank_is_zero: bool

    def melt(self, chunk: Chunk, settings: MonitorSettings) -> Grid:
        assert isinstance(chunk, Grid)
        values = [cell for index in self.columns for cell in cells(chunk.columns[index])]
        if self.blank_is_zero:
            values = [cell if label(cell) else "0" for cell in values]
        headings = [heading for index in self.columns for heading in [chunk.header[index]] * len(chunk)]
        melted: dict[str, Column] = {self.field: headings, settings.measure: values}
        for field in read_fields(settings):
            if field not in melted and (column := find_column(chunk, settings, field)) is not None:
                melted[field] = cells(column) * len(self.columns)
        return Grid(
            [own_name(settings, field) for field in melted],
            list(melted.values()),
            positions=np.tile(chunk.positions, len(self.columns)),
            rejections=chunk.rejections,
        )

    def notes(self) -> list[str]:
        notes = [
            f"{len(self.columns):,} columns are read as one {self.field} each, and each cell as a row (`format.wide`)"
        ]
        return notes + ["empty cells are read as zero, since no cell says 0 (`format.blank`)"] * self.blank_is_zero


def find_wide(head: Chunk, settings: MonitorSettings) -> Wide | None:
    """The layout that the settings name or, failing that, that the first rows make evident."""
    stated = settings.format.wide
    if stated == "none" or not isinstance(head, Grid):
        return None
    if not stated and (settings.grid or find_column(head, settings, settings.measure) is not None):
        return None
    rows = max(20, _SAMPLE_CELLS // len(head.header))
    taken = {simplified(part) for f in read_fields(settings) for part in own_name(settings, f).split(JOIN)}
    samples = {
        index: [label(cell) for cell in _flat(column[:rows])]
        for index, (name, column) in enumerate(zip(head.header, head.columns, strict=True))
        if simplified(name) not in taken | _NOT_MEMBERS
    }
    numeric = [index for index, sample in samples.items() if _mostly_numbers(sample)]
    dated = [index for index in numeric if is_date(head.header[index])]
    has_time = find_column(head, settings, "time") is not None
    field: str | None = stated or ("time" if not has_time and len(dated) > 2 else None)
    if not field and has_time:
        field = _named_field([head.header[index] for index in numeric], head, settings)
        if not field and len(numeric) == len(samples) > 1 and _looks_like_totals(head, settings, samples):
            placed = find_column(head, settings, "location") is not None
            measures = likely_columns("count", (head.header[index] for index in numeric))
            unnamed = find_column(head, settings, "stream") is None
            field = "stream" if placed or (measures and unnamed) else "location"
    if not field or not (columns := dated if field == "time" else numeric):
        return None
    found = {cell for index in columns for cell in samples[index]}
    # A pivot table leaves a cell empty where it had no rows, and so never writes 0.
    pivoted = settings.measure == "count" and {"", "1"} <= found and not {"0", "0.0"} & found
    return Wide(field, columns, pivoted and not settings.format.blank)


def is_date(name: str) -> bool:
    return bool(calendar_number(int(name)) if name.isdecimal() and len(name) < 15 else date_readings(name))


def _flat(column: Column) -> list[Any]:
    return [str(cell) if isinstance(cell, list | dict) else cell for cell in cells(column)]


def _mostly_numbers(sample: list[str]) -> bool:
    odd = {text for text in set(sample) if not is_missing(text) and not number_readings(text, "value")}
    return sum(text in odd for text in sample) <= len(sample) / 4


def _named_field(headings: list[str], head: Grid, settings: MonitorSettings) -> str | None:
    """The field that the monitor needs, the file lacks, and the headings supply."""
    lacks_stream, lacks_place = (find_column(head, settings, f) is None for f in ("stream", "location"))
    if lacks_stream and set(settings.streams or ()).intersection(headings):
        return "stream"
    if lacks_place and set(read_geography(settings).names).intersection(headings):
        return "location"
    return "location" if lacks_place and needs_locations(settings) and len(headings) > 1 else None


def _looks_like_totals(head: Grid, settings: MonitorSettings, samples: dict[int, list[str]]) -> bool:
    """Rows of counts at round times, one to a time, unlike single events with numeric details."""
    rows = len(next(iter(samples.values())))
    keys = [find_column(head, settings, field) for field in ("time", "stream", "location")]
    if rows < _FEWEST_ROWS or (keys[1] is not None and keys[2] is not None):
        return False
    combinations = set(zip(*(map(str, cells(key[:rows])) for key in keys if key is not None), strict=True))
    times, _ = TimeReader("UTC").read(keys[0][:rows])  # type: ignore[index]
    steps = np.diff(np.unique(times))
    regular = not (times % MINUTE).any() or len(set(steps.tolist())) <= 1 + len(steps) / 10
    texts = {text for sample in samples.values() for text in sample}
    readings = [found.values() for text in texts if (found := number_readings(text, "count"))]
    whole = all(any(number >= 0 and number.is_integer() for number in found) for found in readings)
    return len(combinations) >= 0.95 * rows and regular and bool(readings) and (whole or settings.measure == "value")
