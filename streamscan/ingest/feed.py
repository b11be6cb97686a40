"""A whole historical feed, as records in order of time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import EARLIEST, LATEST, Batch, Rejection
from streamscan.ingest.census import Census
from streamscan.ingest.limits import MAX_SLICES
from streamscan.ingest.locations import map_notes
from streamscan.ingest.messages import Message, encode_messages
from streamscan.ingest.records import own_name
from streamscan.ingest.source import Source
from streamscan.ingest.spool import Spool
from streamscan.ingest.tally import Tally

_POSITION = "position"  # a number column that the spool carries, to name stray rows afterwards


@dataclass(frozen=True)
class _Contents:
    spool: Spool
    tally: Tally
    first: int
    last: int


class Feed:
    """The source is read once, when first needed. Raises InputError if it has no usable row."""

    def __init__(self, source: Any, settings: MonitorSettings) -> None:
        """`source` is a path, a data frame or mappings."""
        self.settings = settings
        self._given = source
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

    def load(self) -> _Contents:
        if not self._contents:
            self._contents = self._read(Source(self._given, self.settings))
        return self._contents

    def batches(self, start: int | None = None, end: int | None = None) -> Iterator[Batch]:
        """The usable records, from `start` to `end` (exclusive) if those are given."""
        for batch in _usable(self.load(), EARLIEST if start is None else start, LATEST if end is None else end):
            yield replace(batch, labels={field: batch.labels[field] for field in self.settings.label_fields})

    def messages(self) -> Iterator[Message]:
        """The usable records as JSON. Columns that this monitor ignores come along, as text, for others."""
        source = Source(self._given, self.settings, keep_others=True)
        self._contents = self._read(source)
        for batch in _usable(self._contents, EARLIEST, LATEST):
            for start in range(0, len(batch), 10_000):
                yield from encode_messages(batch[start : start + 10_000], self.settings, source.others)

    def _read(self, source: Source) -> _Contents:
        table = source.table
        while True:
            spool, census, tally = Spool(), Census(self.settings), Tally(table.name, table.place)
            for batch, positions, rejections in source.records():
                spool.add(replace(batch, numbers=batch.numbers | {_POSITION: positions.astype(float)}))
                census.add(batch)
                _count(tally, census, batch, +1)
                tally.reject(rejections)
                self._read_so_far = table.progress
            if not source.settle_doubts():
                break
        if not census.days:
            raise InputError("\n".join([*tally.report(), f"{table.name}: no row can be used"]))
        source.check_fields_occurred()
        tally.notes += source.notes() + map_notes(self.settings) + census.check_names(table.name)
        if any(r.cause.startswith(f"{own_name(self.settings, 'count')} ") for r in tally.rejections):
            tally.notes.append("a rejected row adds nothing, and so can look like a drop; an empty count means missing")
        start, end = census.believable_span()
        for strays in (*spool.between(end=start), *spool.between(start=end)):
            _count(tally, census, strays, -1)
            rows = zip(strays.numbers[_POSITION].tolist(), strays.time.tolist(), strict=True)
            tally.reject([Rejection(int(row), f"its date, {_day(t)}, is far from all others") for row, t in rows])
        first = int(next(spool.between(start, start + DAY)).time[0])
        last = max(int(batch.time[-1]) for batch in spool.between(end - DAY, end))
        if last - first > MAX_SLICES * self.settings.slice.ms:
            raise InputError(
                f"{table.name}: from {_day(first)} to {_day(last)} is more than the limit of {MAX_SLICES:,} "
                f"slices of {self.settings.slice}; use a longer `slice` or a shorter feed"
            )
        return _Contents(spool, tally, first, last)


def _count(tally: Tally, census: Census, batch: Batch, sign: int) -> None:
    watched = census.watched(batch)
    tally.used += sign * watched
    tally.other_streams += sign * (len(batch) - watched)


def _usable(contents: _Contents, start: int, end: int) -> Iterator[Batch]:
    for batch in contents.spool.between(max(start, contents.first), min(end, contents.last + 1)):
        yield replace(batch, numbers={name: n for name, n in batch.numbers.items() if name != _POSITION})


def _day(time: int) -> str:
    return str(np.datetime64(time, "ms").astype("datetime64[D]"))
