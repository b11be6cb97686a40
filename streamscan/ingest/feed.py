"""A whole historical feed, as records in order of time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import EARLIEST, LATEST, Batch, Rejection
from streamscan.ingest.geography import Geography
from streamscan.ingest.limits import MAX_SLICES
from streamscan.ingest.locations import map_notes
from streamscan.ingest.messages import EncodedRecord, encode_messages
from streamscan.ingest.plausibility import Plausibility
from streamscan.ingest.records import own_name
from streamscan.ingest.sorting import ExternalSort
from streamscan.ingest.source import TableReader
from streamscan.ingest.tally import Tally

_POSITION = "position"  # a number column that goes through the sort, to name stray rows afterwards


@dataclass(frozen=True)
class _Contents:
    by_time: ExternalSort
    tally: Tally
    first: int
    last: int
    has_reported: bool


class Feed:
    """The source is read once, when first needed. Raises InputError if it has no usable row."""

    def __init__(self, source: Any, settings: MonitorSettings, geography: Geography | None = None) -> None:
        """`source` is a path, a data frame or mappings. With `geography`, the locations are not read again."""
        self.settings = settings
        self._given = source
        self._geography = geography
        self._contents: _Contents | None = None
        self._read_so_far = 0.0

    @property
    def progress(self) -> float:
        """How much has been read. It is 1 once the feed is loaded."""
        return 1 if self._contents else min(self._read_so_far, 0.99)

    @property
    def tally(self) -> Tally:
        return self.load().tally

    @property
    def first(self) -> int:
        return self.load().first

    @property
    def last(self) -> int:
        return self.load().last

    @property
    def is_export(self) -> bool:
        """Whether its records may be late, and it does not say when they were reported."""
        return bool(self.settings.reporting_delay) and not self.load().has_reported

    def load(self) -> _Contents:
        if not self._contents:
            self._contents = self._read(TableReader(self._given, self.settings))
        return self._contents

    def batches(self, start: int | None = None, end: int | None = None) -> Iterator[Batch]:
        """The usable records, from `start` to `end` (exclusive) if those are given."""
        for batch in _usable(self.load(), EARLIEST if start is None else start, LATEST if end is None else end):
            yield replace(batch, labels={field: batch.labels[field] for field in self.settings.label_fields})

    def messages(self) -> Iterator[EncodedRecord]:
        """The usable records as JSON. Columns that this monitor ignores come along, as text, for others."""
        source = TableReader(self._given, self.settings, keep_others=True)
        self._contents = self._read(source)
        for batch in _usable(self._contents, EARLIEST, LATEST):
            for start in range(0, len(batch), 10_000):
                yield from encode_messages(batch[start : start + 10_000], self.settings, source.others)

    def _read(self, source: TableReader) -> _Contents:
        table = source.table
        while True:
            by_time, tally = ExternalSort(), Tally(table.name, table.place)
            plausibility = Plausibility(self.settings, self._geography)
            for batch, positions, rejections in source.records():
                by_time.add(replace(batch, numbers=batch.numbers | {_POSITION: positions.astype(float)}))
                plausibility.add(batch, positions if source.wide else None)
                _count(tally, plausibility, batch, +1)
                tally.reject(rejections)
                self._read_so_far = table.progress
            if not source.settle_doubts():
                break
        if not plausibility.days:
            raise InputError("\n".join([*tally.report(), f"{table.name}: no row can be used"]))
        source.check_fields_occurred()
        if not tally.used + tally.other_streams:
            raise InputError(f"{table.name}: no row passes `where`; {source.tested_values()}")
        tally.notes += source.notes() + map_notes(self.settings) + plausibility.check_names(table.name)
        if any(r.cause.startswith(f"{own_name(self.settings, 'count')} ") for r in tally.rejections):
            tally.notes.append("a rejected row adds nothing, and so can look like a drop; an empty count means missing")
        start, end = plausibility.believable_span()
        for strays in (*by_time.between(end=start), *by_time.between(start=end)):
            _count(tally, plausibility, strays, -1)
            rows = zip(strays.numbers[_POSITION].tolist(), strays.time.tolist(), strict=True)
            tally.reject([Rejection(int(row), f"its date, {_day(t)}, is far from all others") for row, t in rows])
        first = int(next(by_time.between(start, start + DAY)).time[0])
        last = max(int(batch.time[-1]) for batch in by_time.between(end - DAY, end))
        if last - first > MAX_SLICES * self.settings.slice.ms:
            raise InputError(
                f"{table.name}: from {_day(first)} to {_day(last)} is more than the limit of {MAX_SLICES:,} "
                f"slices of {self.settings.slice}; use a longer `slice` or a shorter feed"
            )
        return _Contents(by_time, tally, first, last, "reported" in source.reader.fields_seen)


def _count(tally: Tally, plausibility: Plausibility, batch: Batch, sign: int) -> None:
    passing = batch.passing()
    watched = plausibility.watched(passing)
    tally.filtered += sign * (len(batch) - len(passing))
    tally.used += sign * watched
    tally.other_streams += sign * (len(passing) - watched)


def _usable(contents: _Contents, start: int, end: int) -> Iterator[Batch]:
    for batch in contents.by_time.between(max(start, contents.first), min(end, contents.last + 1)):
        yield replace(batch, numbers={name: n for name, n in batch.numbers.items() if name != _POSITION})


def _day(time: int) -> str:
    return str(np.datetime64(time, "ms").astype("datetime64[D]"))
