"""Chunks of cells to records: the one place where a record's fields get their meaning."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.batch import FILTERED, LATEST, OCCURRED, RECORD_ID, REPEATED, SERIES_ID, Batch, Labels, Rejection
from streamscan.ingest.decoding.chunk import Chunk
from streamscan.ingest.transforms.fingerprints import fingerprints
from streamscan.ingest.transforms.where import passes
from streamscan.ingest.values.column import Column, Faults, view
from streamscan.ingest.values.labels import read_labels
from streamscan.ingest.values.numbers import NumberReader
from streamscan.ingest.values.times import TimeReader

JOIN = " + "
_PART_STYLES = {"mmwr": "mmwr{}", "week": "w{}", "quarter": "q{}", "hour": "{}:00"}
_DATE_PART = re.compile(r"mmwr|quarter|month|week|^day", re.IGNORECASE)
_WHOLE = re.compile(r"^(\d+)\.0+$")  # as a data frame writes a column of numbers that has a blank
COORDINATE_NAMES = {"lat": ("lat", "latitude"), "lon": ("lon", "longitude", "lng", "long")}


class Decoded(NamedTuple):
    batch: Batch
    positions: Ints
    """Each record's line, or its index among messages."""
    rejections: list[Rejection]


def own_name(settings: MonitorSettings, field: str) -> str:
    """What the feed calls a record field."""
    return settings.fields.get(field, field)


def transform_fields(settings: MonitorSettings) -> tuple[str, ...]:
    """The columns or paths that `where` and `unique_by` read."""
    return (*settings.where, *([settings.unique_by] if settings.unique_by else []))


def find_column(chunk: Chunk, settings: MonitorSettings, field: str) -> "Column | None":
    """The cells of a record field. `Date + Time` joins two columns."""
    names = (settings.fields[field],) if field in settings.fields else COORDINATE_NAMES.get(field, (field,))
    if field == "count" and chunk.count_column and settings.measure != "value":
        names += () if field in settings.fields else (chunk.count_column,)
    for name in names:
        if (column := chunk.column(name, absent=1 if field == "count" else None)) is not None:
            return column
    parts = {name: chunk.column(name) for name in names[0].split(JOIN)} if JOIN in names[0] else {}
    if not parts or any(part is None for part in parts.values()):
        return None
    texts = [_as_part(name, part, first=not index) for index, (name, part) in enumerate(parts.items())]
    return [" ".join(row).strip() for row in zip(*texts, strict=True)]


def _as_part(name: str, column: Column, first: bool) -> list[str]:
    labels = read_labels(column)[0]
    # Without its week or day, a date would pass for the start of a longer span.
    absent = "?" if _DATE_PART.search(name) else ""
    texts = Labels(labels.codes, [_WHOLE.sub(r"\1", text) or absent for text in labels.names]).values()
    if first:
        return [text.removesuffix(" 00:00:00") for text in texts]  # a typed date prints with a midnight
    style = next((style for unit, style in _PART_STYLES.items() if unit in name.lower()), "{}")
    return [style.format(text) if text.isdigit() else text for text in texts]


class RecordReader:
    def __init__(self, settings: MonitorSettings, point_is_usual: bool = True) -> None:
        self.settings = settings
        form = settings.format
        self.times = TimeReader(settings.timezone, form.date_order, form.time_unit, form.weeks)
        self.numbers = NumberReader(settings.format.decimal, point_is_usual)
        self.fields_seen: set[str] = set()

    def read(self, chunk: Chunk, others: Mapping[str, str] | None = None) -> Decoded:
        """`others` names further columns to keep as labels, each under its key."""
        causes: Faults = {}

        def blame(field: str, faults: Faults) -> None:
            for row, cause in faults.items():
                causes.setdefault(row, f"{own_name(self.settings, field)} {cause}")

        time, timeless = self._time(chunk, "time")
        blame("time", timeless)
        numbers = {}
        if self.settings.reporting_delay and (
            chunk.timestamps() is not None or self._column(chunk, "reported") is not None
        ):
            self.fields_seen.add("reported")
            reported, faults = self._time(chunk, "reported")
            blame("reported", faults)
            # A report that is dated by the day alone can seem to come before its event.
            numbers[OCCURRED], time, timeless = time.astype(np.float64), np.maximum(time, reported), timeless | faults
        for field in ("count", *self.settings.number_fields):
            numbers[field] = np.full(len(chunk), 1.0 if field == "count" else np.nan)
            if (column := self._column(chunk, field)) is not None:
                numbers[field], faults = self.numbers.read(column, field)
                blame(field, faults)
        labels = {}
        for field in self.settings.label_fields:
            labels[field] = Labels(np.zeros(len(chunk), dtype=np.int64), [""])
            if (column := self._column(chunk, field)) is not None:
                labels[field], faults = read_labels(column)
                blame(field, faults)
        for key, name in (others or {}).items():
            labels[key] = read_labels(_or_empty(chunk.column(name), chunk))[0]
        count = numbers.pop("count")
        if "total" in numbers:
            over = np.flatnonzero(
                (count > numbers["total"]) & (numbers["total"] >= 0) & (not self.settings.reporting_delay)
            )
            blame("count", dict.fromkeys(over.tolist(), f"is larger than {own_name(self.settings, 'total')}"))
        if self.times.repeated is not None and not self.settings.slice.follows_calendar:
            numbers[REPEATED] = self.times.repeated.astype(np.float64)
            self.times.repeated = None
        if self.settings.format.blank == "zero":
            count = np.nan_to_num(count)
        if self.settings.unique_by:
            numbers[RECORD_ID], faults = self._ids(chunk, self.settings.unique_by)
            blame(self.settings.unique_by, faults)
        if self.settings.format.message == "otlp" and (series := chunk.column(SERIES_ID)) is not None:
            numbers[SERIES_ID] = view(series, np.float64)
        if self.settings.where:
            filtered = ~self._passing(chunk)
            numbers[FILTERED] = filtered.astype(np.float64)
            # Of a record that is not counted, only the time has to make sense.
            causes = {row: cause for row, cause in causes.items() if row in timeless or not filtered[row]}
        return _without(causes, Batch(time, count, labels, numbers), chunk)

    def _passing(self, chunk: Chunk) -> Bools:
        passing = np.ones(len(chunk), dtype=bool)
        for path, condition in self.settings.where.items():
            passing &= passes(_or_empty(self._column(chunk, path), chunk), condition, self.numbers)
        return passing

    def _ids(self, chunk: Chunk, path: str) -> tuple[Floats, Faults]:
        ids, faults = read_labels(_or_empty(self._column(chunk, path), chunk))
        given = np.array(list(map(bool, ids.names)), dtype=bool)[ids.codes]
        return np.where(given, fingerprints([ids]), np.nan), faults

    def _column(self, chunk: Chunk, field: str) -> "Column | None":
        if (column := find_column(chunk, self.settings, field)) is not None:
            self.fields_seen.add(field)
        return column

    def _time(self, chunk: Chunk, field: str) -> tuple[Ints, Faults]:
        column = self._column(chunk, field)
        faults: Faults = {}
        if column is None:
            time = np.zeros(len(chunk), dtype=np.int64)
            lacking = np.ones(len(chunk), dtype=bool)
        else:
            time, faults = self.times.read(column)
            if not faults:
                return time, faults
            lacking = np.array([cell is None for cell in column] if isinstance(column, list) else False)
        if (stamps := chunk.timestamps()) is None:
            stamps = np.zeros(len(chunk))
        stamped = lacking & (stamps > 0) & (stamps < LATEST)  # Kafka marks a lack of one with -1
        time[stamped] = stamps[stamped]
        faults = {row: cause for row, cause in faults.items() if not stamped[row]}
        return time, faults | dict.fromkeys(np.flatnonzero(lacking & ~stamped).tolist(), "is missing")


def _or_empty(column: "Column | None", chunk: Chunk) -> Column:
    return [None] * len(chunk) if column is None else column


def _without(causes: Faults, batch: Batch, chunk: Chunk) -> Decoded:
    if not causes:
        return Decoded(batch, chunk.positions, chunk.rejections)
    keep = np.ones(len(batch), dtype=bool)
    keep[list(causes)] = False
    rejections = chunk.rejections + [Rejection(int(chunk.positions[r]), cause) for r, cause in causes.items()]
    return Decoded(batch[keep], chunk.positions[keep], sorted(rejections, key=lambda r: r.position))
