"""A feed's table as records in the order of its rows, with its layout and spelling worked out."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.columns import (
    check_columns,
    header_names,
    missing_field,
    overlooked,
    read_fields,
    required_fields,
)
from streamscan.ingest.decoding.chunk import Chunk, simplified
from streamscan.ingest.decoding.frames import FrameTable
from streamscan.ingest.decoding.opening import open_table
from streamscan.ingest.decoding.table import NoRows, Table
from streamscan.ingest.names import listed
from streamscan.ingest.records import Decoded, RecordReader, find_column, own_name, transform_fields
from streamscan.ingest.satscan.cases import is_case_file
from streamscan.ingest.tally import SHOWN_REJECTIONS
from streamscan.ingest.transforms.where import passes
from streamscan.ingest.transforms.wide import find_wide
from streamscan.ingest.values.ambiguity import infer_date_order, infer_decimal, infer_time_unit, infer_weeks
from streamscan.ingest.values.column import Column
from streamscan.ingest.values.labels import read_labels

_UNITS = {
    "s": "seconds since 1970",
    "ms": "milliseconds since 1970",
    "excel": "Excel's days since 1900",
    "week": "a year and a week",
}


class TableReader:
    def __init__(self, given: Any, settings: MonitorSettings, keep_others: bool = False) -> None:
        """With `keep_others`, the columns that the monitor ignores become labels, under the keys of `others`."""
        self.settings = settings
        self.table = _open(given, settings)
        self.wide = find_wide(self.table.head, settings)
        self.head = self._melted(self.table.head)
        check_columns(self.head, settings, self.table.name)
        self.reader = RecordReader(settings, self.table.point_is_usual)
        taken = {"", *(simplified(own_name(settings, field)) for field in read_fields(settings))}
        names = dict.fromkeys([*self.head.names, *(own_name(settings, path) for path in transform_fields(settings))])
        spare = [name for name in names if keep_others and simplified(name) not in taken]
        self.others = {f"other {name}": name for name in spare}
        self._found: list[str] = []  # notes from reading the whole file

    def records(self) -> Iterator[Decoded]:
        """Stops early at a cell that depends on the rest of the file: then `settle_doubts`, and start again."""
        for chunk in self._chunks():
            decoded = self.reader.read(chunk, others=self.others)
            if self.reader.times.in_doubt or self.reader.numbers.in_doubt:
                return
            yield decoded

    def settle_doubts(self) -> bool:
        """Whether there were any. Raises InputError if the file does not settle them."""
        times, numbers, name = self.reader.times, self.reader.numbers, self.table.name
        had_doubts = times.in_doubt or numbers.in_doubt
        if times.order_in_doubt:
            times.order = infer_date_order((column for _, column in self._columns(*self.settings.time_fields)), name)
        if times.unit_in_doubt:
            times.unit = infer_time_unit(column for _, column in self._columns(*self.settings.time_fields))
        if times.weeks is None and (times.weeks_in_doubt or times.unit == "week"):
            stamps = (column for _, column in self._columns(*self.settings.time_fields))
            times.weeks, self._found = infer_weeks(stamps, bare=times.unit == "week")
        if numbers.in_doubt:
            columns = self._columns("count", *self.settings.number_fields, *_ranges(self.settings))
            numbers.decimal = infer_decimal(columns, name, numbers.point_is_usual)
        times.order_in_doubt = times.unit_in_doubt = times.weeks_in_doubt = numbers.in_doubt = False
        return had_doubts

    def check_fields_occurred(self) -> None:
        """After the last record."""
        for field in required_fields(self.settings):
            if field in self.reader.fields_seen:
                continue
            if field == "time" and self.head.timestamps() is not None:
                self._found.append(
                    f"no record has the field {own_name(self.settings, field)!r}, so the timestamps stand in"
                )
            # Objects often leave out a flag that is false, so `{not: true}` may rightly find none.
            elif field in self.settings.where and passes([None], self.settings.where[field], self.reader.numbers)[0]:
                self._found.append(f"no row has the field {field!r}, so all pass its test in `where`")
            else:
                raise missing_field(field, self.head.names, self.settings, self.table.name)

    def tested_values(self) -> str:
        """What the first rows hold in the fields of `where`, for a message."""
        columns = {path: find_column(self.head, self.settings, path) for path in self.settings.where}
        found = {path: read_labels([] if column is None else column)[0].names for path, column in columns.items()}
        return "; ".join(f"{path!r} holds {listed(names, 8)}" for path, names in found.items())

    def notes(self) -> list[str]:
        """What had to be assumed so far."""
        notes = self.table.notes + (self.wide.notes(self.table.head) if self.wide else [])
        times = self.reader.times
        if times.unit in _UNITS and not self.settings.format.time_unit:
            notes.append(f"times are read as {_UNITS[times.unit]}; `format.time_unit` names another unit")
        return notes + self._found + overlooked(self.head, self.settings, self.reader.fields_seen)

    def _melted(self, chunk: Chunk) -> Chunk:
        return self.wide.melt(chunk, self.settings) if self.wide else chunk

    def _chunks(self) -> Iterator[Chunk]:
        return map(self._melted, self.table.chunks())

    def _columns(self, *fields: str) -> Iterator[tuple[str, Column]]:
        for chunk in self._chunks():
            for field in fields:
                if (column := find_column(chunk, self.settings, field)) is not None:
                    yield field, column


def _ranges(settings: MonitorSettings) -> list[str]:
    """The fields that `where` may read as numbers."""
    return [path for path, condition in settings.where.items() if condition.compares_numbers]


def _open(given: Any, settings: MonitorSettings) -> Table:
    if isinstance(given, str | os.PathLike) and is_case_file(Path(given), settings):
        from streamscan.ingest.satscan.table import read_cases

        cases, notes = read_cases(Path(given), settings)
        table = FrameTable(cases, str(given))
        table.notes += notes
        return table
    return open_table(given, header_names(settings), settings.format)


def preview(path: Path, settings: MonitorSettings) -> list[str]:
    """Sentences about a feed's first rows. Raises InputError if a replay could use none of them."""
    try:
        source = TableReader(path, settings)
    except NoRows as error:  # it may yet grow
        return [str(error)]
    source.reader.read(source.head)
    source.settle_doubts()
    batch, _, rejections = source.reader.read(source.head)
    lines = [f"{source.table.place(r.position)}: rejected: {r.cause}" for r in rejections[:SHOWN_REJECTIONS]]
    if not len(batch):
        raise InputError("\n".join([*lines, f"{source.table.name}: none of its first rows can be used"]))
    return [f"{source.table.name}: {note}" for note in source.notes()] + lines
