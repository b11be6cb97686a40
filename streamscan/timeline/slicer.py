"""Holds records until their slice closes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from streamscan.arrays import Ints
from streamscan.config.monitor import MonitorSettings, Period
from streamscan.ingest.batch import Batch, Labels
from streamscan.state import Stateful
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.grid import grid_cells
from streamscan.timeline.slice import Slice
from streamscan.timeline.vocabulary import SEPARATOR, Lookup, Vocabulary, distinct_rows, join

MAX_EMPTY_RUN = 100_000  # a longer silence is skipped, so that no time stamp can stall a monitor
_MERGE_AFTER_ROWS = 500_000
_MERGE_AFTER_PARTS = 256
_SPARE_NAMES = 50_000


class Slicer(Stateful):
    """Cuts a feed into slices whose content does not depend on how the records were batched or ordered."""

    saved = ("next", "floor", "empty_run", "late", "dropped", "excused")

    def __init__(self, settings: MonitorSettings, calendar: Calendar, columns: Iterable[str], reach: int) -> None:
        """`columns` are the label columns, single or joint, that slices carry. `reach` is the longest window."""
        self.settings = settings
        self.calendar = calendar
        self.reach = reach
        self.next: int | None = None  # the first open slice, once any has closed
        self.floor: int | None = None  # until then, the slice that time has reached
        self.empty_run = 0
        self.late = 0  # records that came after their slice closed, and still count
        self.dropped = 0  # records that came too late to count
        self.excused: list[list[int]] = []  # spans whose records were lost
        self.lost_until: int | None = None  # the end of the latest loss that the last slice's windows may hold
        self.omitted: Counter[tuple[str, str]] = Counter()
        """Slices by the step that was left out and its cause, for a driver to report and clear."""
        self._pending: dict[int, list[Batch]] = {}
        self._overdue: list[Batch] = []
        self._vocabularies = {column: Vocabulary() for column in columns}
        self._names_allowed = _SPARE_NAMES
        self._numbers = [name for name in settings.number_fields if name not in ("lat", "lon")]
        self._wanted = Lookup(lambda stream: int(stream in (settings.streams or ())))
        self._periods = [(settings.instant(p.start), settings.instant(p.end), p) for p in settings.periods]

    @property
    def first_open(self) -> int | None:
        return self.next if self.next is not None else min(self._pending, default=None)

    def add(self, batch: Batch) -> None:
        if self.settings.streams:
            batch = batch[self._wanted(batch.labels["stream"]) == 1]
        if not len(batch):
            return
        batch = self._encode(batch)
        index = self.calendar.indices(batch.time)
        if (np.diff(index) < 0).any():
            order = np.argsort(index, kind="stable")
            batch, index = batch[order], index[order]
        cuts = [0, *(np.flatnonzero(np.diff(index)) + 1).tolist(), len(index)]
        for begin, end in pairwise(cuts):
            self._file(int(index[begin]), batch[begin:end])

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

    def finish(self) -> Iterator[Slice]:
        """Close every slice that holds a record: the feed has ended."""
        if not self._pending:
            return
        last = max(self._pending)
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
        if not _sums_exactly(batch):
            return batch
        first, cell = distinct_rows([column.codes for column in batch.labels.values()], len(batch))
        latest = batch.time[first]
        np.maximum.at(latest, cell, batch.time)
        merged = Batch(latest, np.bincount(cell, batch.count, len(first)).astype(np.float64), batch[first].labels)
        # An empty copy of the earliest record keeps the slice's span, which `finish` needs.
        earliest = batch[np.array([batch.time.argmin()])]
        return Batch.concat([merged, Batch(earliest.time, np.zeros(1), earliest.labels)])

    def _cut(self, index: int, partial: bool = False) -> Slice:
        records, late = self._gather(self._pending.pop(index, [])), self._gather(self._overdue)
        self._overdue = []
        self.next = index + 1
        self.empty_run = 0 if len(records) else self.empty_run + 1
        start, end = self.calendar.start(index), self.calendar.start(index + 1)
        current = [period for begin, finish, period in self._periods if begin < end and start < finish]
        periods, limited = [p for p in current if not p.limited], tuple(p for p in current if p.limited)
        lost = self._note_losses(index, bool(len(records)))
        blank = lost and not len(records)
        muted, unlearned = any(period.mute for period in periods), not all(period.learn for period in periods)
        if muted or blank:
            self.omitted["scan", "period" if muted else "missing_records"] += 1
        elif limited:
            self.omitted["scan_series", "period"] += 1
        if unlearned or lost:
            self.omitted["learn", "period" if unlearned else "missing_records"] += 1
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
            periods=limited,
            ended=tuple(self._ended_before(index)),
        )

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
        # Rounding depends on the order of a sum, so fix the order.
        return batch if _sums_exactly(batch) else batch[np.lexsort([batch.count, *batch.numbers.values()])]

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
        return super().state() | {"held": [_batch_state(part) for part in held], "grid": str(self.settings.grid)}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        held = [_batch_from(part) for part in state["held"]]
        for part in held if state["grid"] != str(self.settings.grid) else ():
            part.labels.pop("location", None)  # the names of another grid, or of none
        self._refile(held)


def _sums_exactly(batch: Batch) -> bool:
    return not batch.numbers and not (np.floor(batch.count) < batch.count).any()


def _batch_state(batch: Batch) -> dict[str, Any]:
    labels = {}
    for column, values in batch.labels.items():
        used, codes = np.unique(values.codes, return_inverse=True)
        labels[column] = [codes, [values.names[code] for code in used.tolist()]]
    return {"time": batch.time, "count": batch.count, "labels": labels, "numbers": batch.numbers}


def _batch_from(state: dict[str, Any]) -> Batch:
    labels = {column: Labels(*values) for column, values in state["labels"].items()}
    return Batch(state["time"], state["count"], labels, state["numbers"])
