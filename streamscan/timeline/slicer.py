"""Holds records until their slice closes, and decides what becomes of a late one.

A record whose slice has closed is late. If that slice is still within the longest window, the record goes out with the
next slice, as its `late`, and each baseline adds it to its own slice. Otherwise it is dropped and counted. See `_file`.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from streamscan.arrays import Ints, distinct_rows
from streamscan.config.monitor import MonitorSettings, Period
from streamscan.ingest.batch import OCCURRED, SERIES_ID, Batch, Labels, batch_from_state
from streamscan.ingest.transforms.pipeline import Transforms
from streamscan.state import Stateful
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.exports import Exports
from streamscan.timeline.grid import grid_cells
from streamscan.timeline.slice import Slice
from streamscan.timeline.vocabulary import SEPARATOR, Lookup, Vocabulary, join

MAX_EMPTY_RUN = 100_000  # a longer silence is skipped, so that no time stamp can stall a monitor
_MERGE_AFTER_ROWS = 500_000
_MERGE_AFTER_PARTS = 256
_SPARE_NAMES = 50_000
_SHORTEST_BACKLOG = 8


class Slicer(Stateful):
    """Cuts a feed into slices whose content does not depend on how the records were batched or ordered."""

    saved = ("next", "floor", "empty_run", "late", "dropped", "excused")

    def __init__(self, settings: MonitorSettings, calendar: Calendar, columns: Iterable[str], reach: int) -> None:
        """`columns` are the label columns, single or joint, that slices carry. `reach` is the longest window."""
        self.settings = settings
        self.calendar = calendar
        self.delay = settings.delay_slices
        self.reach = max(reach, self.delay + 1)
        self.next: int | None = None  # the first open slice, once any has closed
        self.floor: int | None = None  # until then, the slice that time has reached
        self.empty_run = 0
        self.late = 0  # records that came after their slice closed, and still count
        self.dropped = 0  # records that came too late to count
        self.excused: list[list[int]] = []  # spans whose records were lost
        self.transforms = Transforms(settings, calendar.indices)
        self.exports = Exports()
        self.lost_until: int | None = None  # the end of the latest loss that the last slice's windows may hold
        self.omitted: Counter[tuple[str, str]] = Counter()
        """Slices by the step that was left out and its cause, for a driver to report and clear."""
        self._pending: dict[int, list[Batch]] = {}
        self._overdue: list[Batch] = []
        self._vocabularies = {column: Vocabulary() for column in columns}
        self._names_allowed = _SPARE_NAMES
        self._numbers = [name for name in settings.number_fields if name not in ("lat", "lon")]
        self._numbers += [*self.transforms.numbers, *([OCCURRED] if self.delay else [])]
        self._wanted = Lookup(lambda stream: int(stream in (settings.streams or ())))
        self._periods = [(settings.instant(p.start), settings.instant(p.end), p) for p in settings.periods]

    @property
    def first_open(self) -> int | None:
        return self.next if self.next is not None else min(self._pending, default=None)

    def begin(self, time: int) -> None:
        """Before any record: the first slice is the one that holds this time, even if it is empty."""
        self.next = self.calendar.index(time)

    def add(self, batch: Batch) -> None:
        self._file_all(*self._admit(batch))

    def pass_through(self, batch: Batch, time: int) -> Iterator[Slice | Backlog]:
        """The same as `add` and then `close`, but ordinary slices that lie wholly in the batch come as a backlog."""
        batch, index = self._admit(batch)
        limit = self.calendar.index(time)
        # The slices before `first` may hold other records, or take late ones.
        earlier = [*self._pending, *index[:1].tolist(), *([] if self.next is None else [self.next])]
        first, may_drop = 1 + max(earlier, default=limit), self.next is None and self.floor is not None
        begin, end = np.searchsorted(index, [first, limit]).tolist()
        if begin < end and not may_drop and self._is_ordinary(min(earlier), first, limit, batch[begin:end]):
            self._file_all(batch[:begin], index[:begin])
            self._file_all(batch[end:], index[end:])
            yield from map(self._cut, range(min(earlier) if self.next is None else self.next, first))
            yield self._backlog(first, limit, batch[begin:end], index[begin:end])
        else:
            self._file_all(batch, index)
        yield from self.close(time)

    def _admit(self, batch: Batch) -> tuple[Batch, Ints]:
        """The records that count, in order of their slice, and the number of that."""
        if self.settings.streams:
            batch = batch[self._wanted(batch.labels["stream"]) == 1]
        batch = self.transforms.admit(batch)
        if self.delay:
            occurred = self.calendar.indices(_occurred(batch))
            in_time = self.calendar.indices(batch.time) - occurred <= self.delay
            self.dropped += int((~in_time).sum())
            batch = replace(batch, numbers=batch.numbers | {OCCURRED: self._starts(occurred).astype(np.float64)})[
                in_time
            ]
        if not len(batch):
            return batch, batch.time
        batch = self._encode(batch)
        index = self.calendar.indices(batch.time)
        if (np.diff(index) < 0).any():
            order = np.argsort(index, kind="stable")
            batch, index = batch[order], index[order]
        return batch, index

    def _file_all(self, batch: Batch, index: Ints) -> None:
        cuts = [0, *(np.flatnonzero(np.diff(index)) + 1).tolist(), len(index)]
        for begin, end in pairwise(cuts) if len(index) else ():
            self._file(int(index[begin]), batch[begin:end])

    def _is_ordinary(self, oldest: int, first: int, limit: int, records: Batch) -> bool:
        """Whether `_cut` would do nothing to the slices from `first` to `limit` but hand on their records."""
        start, end = self.calendar.start(first - 1), self.calendar.start(limit)
        return (
            limit - first >= _SHORTEST_BACKLOG
            and not (self.delay or self.transforms.numbers or self.excused or self.exports.newest is not None)
            and self.empty_run + limit - oldest < MAX_EMPTY_RUN
            and not any(begin < end and start < finish for begin, finish, _ in self._periods)
            and not self.transforms.in_repeated_hour(start, end)
            and not (records.count < 0).any()
        )

    def _backlog(self, first: int, limit: int, records: Batch, index: Ints) -> Backlog:
        if not _sums_exactly(records):
            records = records[np.lexsort([records.count, *records.numbers.values(), index])]
        self.next, self.empty_run = limit, limit - 1 - int(index[-1])
        offsets = np.searchsorted(index, np.arange(first, limit + 1))
        return Backlog(first, self.calendar.starts(first, limit - first + 1), records, offsets)

    def begin_export(self, batches: Iterable[Batch], first: int, last: int) -> None:
        """An export runs from time `first` to `last`. `batches` are its closed slices from `exports.known_from` on."""
        self.exports.newest = self.calendar.index(last)
        since = self.exports.known_from
        if since is None or self.exports.newest + 1 < (self.next or 0):  # an older export revises nothing
            return
        since = max(since, self.calendar.start(self.calendar.index(first)))
        parts = [batch.passing() for batch in batches]
        if self.settings.streams:
            parts = [part[self._wanted(part.labels["stream"]) == 1] for part in parts]
        fresh = self._gather([self._encode(part[part.time >= since]) for part in parts])
        self.exports.revise(replace(fresh, time=self._starts(self.calendar.indices(fresh.time))), since)

    def close(self, time: int) -> Iterator[Slice]:
        """Close every slice that ends by `time`."""
        limit = self.calendar.index(time)
        if self.next is None and self._pending:
            self.floor = limit if self.floor is None else max(self.floor, limit)
        while (index := self.first_open) is not None and index < limit:
            if self.empty_run >= MAX_EMPTY_RUN and index not in self._pending:
                self.next, self.empty_run = min([limit, *self._pending]), 0
                self.omitted["scan", "long_silence"] += self.next - index
                continue
            yield self._cut(index)
        self._forget_unused_names()

    def finish(self, time: int | None = None) -> Iterator[Slice]:
        """Close every slice that holds a record, but none after the one that holds `time`: the feed has ended."""
        if not (held := [index for index in self._pending if time is None or index <= self.calendar.index(time)]):
            return
        last = max(held)
        yield from self.close(self.calendar.start(last))
        # Totals carry one time stamp per slice. Several mean single events, which may have been cut short.
        times = Batch.concat(self._pending[last]).time
        yield self._cut(last, partial=bool(times.min() < times.max()))

    def _encode(self, batch: Batch) -> Batch:
        """The columns that slices carry, coded by the vocabularies. One that the batch lacks is empty."""
        blank = Labels(np.zeros(len(batch), dtype=np.int64), [""])
        labels = dict(batch.labels)
        if self.settings.grid and "lat" in batch.numbers:
            labels["location"] = grid_cells(batch.numbers["lat"], batch.numbers["lon"], self.settings.grid.amount)
        for column in self._vocabularies.keys() - labels.keys():
            labels[column] = join([labels.get(field, blank) for field in column.split(SEPARATOR)], len(batch))
        coded = {column: vocabulary.recode(labels[column]) for column, vocabulary in self._vocabularies.items()}
        numbers = {name: batch.numbers.get(name, np.full(len(batch), np.nan)) for name in self._numbers}
        return Batch(batch.time, batch.count, coded, numbers)

    def _file(self, index: int, part: Batch) -> None:
        if self.next is None and self.floor is not None and index < self.floor:
            self.dropped += len(part)
        elif self.next is None or index >= self.next:
            parts = self._pending.setdefault(index, [])
            parts.append(part)
            unmerged = sum(map(len, parts[1:]))
            if len(parts) > _MERGE_AFTER_PARTS or unmerged > max(_MERGE_AFTER_ROWS, len(parts[0])):
                parts[:] = [self._merge(parts)]
        elif self.next - index < self.reach:
            self._overdue.append(part)
            self.late += len(part)
        else:
            self.dropped += len(part)

    def _merge(self, parts: list[Batch]) -> Batch:
        """One row per combination of labels, so that an open slice stays small however busy the feed."""
        batch = Batch.concat(parts)
        if not _sums_exactly(batch) or not np.isnan(batch.numbers.get(SERIES_ID, np.nan)).all():  # running totals
            return batch
        columns = [column.codes for column in batch.labels.values()]
        columns += [np.unique(_occurred(batch), return_inverse=True)[1]] if self.delay else []
        first, cell = distinct_rows(columns, len(batch))
        latest = batch.time[first]
        np.maximum.at(latest, cell, batch.time)
        merged = replace(batch[first], time=latest, count=np.bincount(cell, batch.count, len(first)).astype(np.float64))
        # An empty copy of the earliest record keeps the slice's span, which `finish` needs.
        earliest = batch[np.array([batch.time.argmin()])]
        if "total" in batch.numbers:
            merged.numbers["total"] = np.bincount(cell, batch.numbers["total"]).astype(np.float64)
            earliest.numbers["total"] = np.zeros(1)
        return Batch.concat([merged, replace(earliest, count=np.zeros(1))])

    def _cut(self, index: int, partial: bool = False) -> Slice:
        records, late = self._take(index)
        maturity = max(0, (self.exports.newest or index) - index)
        exported = self.exports.newest is not None
        if exported and maturity < self.delay:
            self.exports.keep(records, self.calendar.start(index), self.calendar.start(index + 1 - self.delay))
            partial |= not self.exports.revised
        else:
            self.exports.forget()
        self.next = index + 1
        self.empty_run = 0 if len(records) or (self.delay and len(late)) else self.empty_run + 1
        start, end = self.calendar.start(index), self.calendar.start(index + 1)
        current = [period for begin, finish, period in self._periods if begin < end and start < finish]
        periods, limited = [p for p in current if not p.limited], tuple(p for p in current if p.limited)
        lost = self._note_losses(index, bool(len(records)))
        blank = lost and not len(records)
        muted, unlearned = any(period.mute for period in periods), not all(period.learn for period in periods)
        cause = "period"
        if self.transforms.in_repeated_hour(start, end):
            muted, unlearned, cause = True, True, "repeated_hour"
        if muted or blank:
            self.omitted["scan", cause if muted else "missing_records"] += 1
        elif limited:
            self.omitted["scan_series", "period"] += 1
        if unlearned or lost:
            self.omitted["learn", cause if unlearned else "missing_records"] += 1
        return Slice(
            index,
            start,
            end,
            records,
            late,
            late_age=index - self.calendar.indices(late.time) if len(late) else late.time,
            learn=not (partial or lost or unlearned),
            muted=muted or blank,
            planned=bool(periods) and not unlearned,
            partial=partial or lost,
            exported=exported,
            maturity=maturity,
            periods=limited,
            ended=tuple(self._ended_before(index)),
        )

    def _take(self, index: int) -> tuple[Batch, Batch]:
        """The slice's own records, and those of earlier slices that have come since the last one."""
        records, late = self._gather(self._pending.pop(index, [])), self._gather(self._overdue)
        self._overdue = []
        if self.delay:
            both = Batch.concat([records, late])
            numbers = {name: column for name, column in both.numbers.items() if name != OCCURRED}
            both = Batch(_occurred(both), both.count, both.labels, numbers)
            earlier = both.time < self.calendar.start(index)
            records, late = both[~earlier], both[earlier]
        late = Batch.concat([self.transforms.amend(late), *self.exports.take_changes()])
        return self.transforms.close(records, index), late

    def _starts(self, indices: Ints) -> Ints:
        distinct, which = np.unique(indices, return_inverse=True)
        return np.array([self.calendar.start(index) for index in distinct.tolist()], dtype=np.int64)[which]

    def _ended_before(self, index: int) -> Iterator[tuple[Period, int]]:
        for begin, finish, period in self._periods:
            if (
                period.limited
                and period.learn
                and self.calendar.start(index - 1) < finish <= self.calendar.start(index)
            ):
                yield period, index - self.calendar.index(begin)

    def _note_losses(self, index: int, has_records: bool) -> bool:
        """Whether the slice lost records. That excuses only their lack: those that came are scanned for a rise."""
        start, end = self.calendar.start(index), self.calendar.start(index + 1)
        self.lost_until = max((finish for begin, finish in self.excused if begin < end), default=None)
        if self.lost_until is None:
            return False
        lost = start < self.lost_until
        # No window reaches back past a slice that lost everything, since that one is muted.
        reached = end if lost and not has_records else self.calendar.start(index + 2 - self.reach)
        self.excused = [span for span in self.excused if span[1] > reached]
        return lost

    def _gather(self, parts: list[Batch]) -> Batch:
        if not parts:
            no_rows: Ints = np.empty(0, dtype=np.int64)
            labels = {column: Labels(no_rows, words.names) for column, words in self._vocabularies.items()}
            return Batch(no_rows, np.empty(0), labels, {name: np.empty(0) for name in self._numbers})
        batch = Batch.concat(parts)
        if len(batch) == 1 or _sums_exactly(batch):
            return batch
        return batch[np.lexsort([batch.count, *batch.numbers.values()])]  # rounding depends on the order of a sum

    def _forget_unused_names(self) -> None:
        if sum(len(words.names) for words in self._vocabularies.values()) > self._names_allowed:
            self._names_allowed = _SPARE_NAMES + min(4 * self._names_allowed, 20 * _SPARE_NAMES)
            self._refile([part for parts in (self._overdue, *self._pending.values()) for part in parts])
            self._names_allowed += sum(len(words.names) for words in self._vocabularies.values())

    def _refile(self, parts: list[Batch]) -> None:
        counters = self.late, self.dropped
        self._vocabularies = {column: Vocabulary() for column in self._vocabularies}
        self._pending, self._overdue = {}, []
        for part in parts:
            self._file(self.calendar.index(int(part.time[0])), self._encode(part))
        self.late, self.dropped = counters

    def state(self) -> dict[str, Any]:
        for parts in self._pending.values():
            parts[:] = [self._merge(parts)]
        held = [part for parts in (self._overdue, *self._pending.values()) for part in parts]
        state = super().state() | {"transforms": self.transforms.state(), "exports": self.exports.state()}
        return state | {"held": [part.state() for part in held], "grid": str(self.settings.grid)}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if "transforms" in state:
            self.transforms.load(state["transforms"])
        if self.delay and "exports" in state:
            self.exports.load(state["exports"], set(self._vocabularies))
        held = [batch_from_state(part) for part in state["held"]]
        for part in held if state["grid"] != str(self.settings.grid) else ():
            part.labels.pop("location", None)  # the names of another grid, or of none
        self._refile(held)


def _sums_exactly(batch: Batch) -> bool:
    sums = batch.count, batch.numbers.get("total", batch.count[:0])
    has_only_sums = batch.numbers.keys() <= {"total", OCCURRED, SERIES_ID}
    return has_only_sums and not any((np.floor(column) < column).any() for column in sums)


def _occurred(batch: Batch) -> Ints:
    """A record that does not say when it was reported was reported at its own time."""
    occurred = batch.number(OCCURRED)
    return np.where(np.isnan(occurred), batch.time, np.nan_to_num(occurred).astype(np.int64))
