"""The cases of the window and of recent history, one row for each combination of labels in a slice."""

from collections.abc import Sequence

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, distinct_rows
from streamscan.config.baseline import Learning
from streamscan.ingest.batch import Batch, Labels
from streamscan.state import Stateful
from streamscan.timeline.keys import KeyIndex
from streamscan.timeline.slice import Slice

MOST_ROWS = 100_000  # of history; beyond it the oldest slices are forgotten early
_FEWEST_ROWS = 2_000  # a sparse feed keeps this many, however old
UNLIMITED = 2**62


class CaseHistory(Stateful):
    """Rows and codes are in an order that depends on neither arrival nor batching."""

    saved = ("keys", "codes", "count", "age", "learn", "slices")

    def __init__(self, fields: Sequence[str], window: int, learning: Learning) -> None:
        self.fields = list(fields)
        self.window = window
        self.learning = learning
        self.keys = [KeyIndex(UNLIMITED) for _ in fields]
        self.codes = np.zeros((0, len(fields)), dtype=np.int64)
        self.count = np.zeros(0)
        self.age = np.zeros(0, dtype=np.int64)  # slices before the newest
        self.learn = [False] * (window + 1)  # by age: whether the slice joins the history
        self.slices = 0

    def __len__(self) -> int:
        return len(self.count)

    def labels(self, field: str) -> Labels:
        column = self.fields.index(field)
        return Labels(self.codes[:, column], self.keys[column].names)

    def observe(self, slice_: Slice) -> dict[str, Bools]:
        """Returns, for each field whose list of names was cut down, which of the names were kept."""
        self.age = self.age + 1
        self.slices += 1
        frozen = self.learning.kind == "fixed" and self.slices > max(self.learning.warmup, self.window)
        self.learn = [slice_.learn and not frozen, *self.learn[:-1]]
        self._forget()
        kept = self._drop_unused_names()
        self._add(slice_.late, slice_.late_age)
        if slice_.learn or not slice_.muted:
            self._add(slice_.records, np.zeros(len(slice_.records), dtype=np.int64))
        return kept

    def _add(self, records: Batch, age: Ints) -> None:
        usable = (records.count > 0) & (age < self.window)
        if not usable.any():
            return
        records, age, columns = records[usable], age[usable], []
        for field, key_index in zip(self.fields, self.keys, strict=True):
            key_index.admit(records.labels[field])
            columns.append(key_index.find(records.labels[field]))
        first, row = distinct_rows([age, *columns], len(age))
        self.codes = np.concatenate([self.codes, np.column_stack(columns)[first]])
        self.count = np.concatenate([self.count, _sums(row, records.count)])
        self.age = np.concatenate([self.age, age[first]])

    def _forget(self) -> None:
        keep = (self.age != self.window) | self.learn[-1]
        past = self.age[keep & (self.age >= self.window)]
        if len(past) > _FEWEST_ROWS:
            span = UNLIMITED if self.learning.kind == "fixed" else self.window + self.learning.bandwidth - 1
            oldest = max(span, np.partition(past, _FEWEST_ROWS)[_FEWEST_ROWS])
            if len(past) > MOST_ROWS:
                oldest = min(oldest, max(past.min(), np.partition(past, MOST_ROWS)[MOST_ROWS] - 1))
            keep &= self.age <= oldest
        if not keep.all():
            self.codes, self.count, self.age = self.codes[keep], self.count[keep], self.age[keep]

    def _drop_unused_names(self) -> dict[str, Bools]:
        kept = {}
        for column, key_index in enumerate(self.keys):
            used = np.bincount(self.codes[:, column], minlength=len(key_index)) > 0
            if used.sum() < 0.8 * len(key_index):
                self.codes[:, column] = (np.cumsum(used) - 1)[self.codes[:, column]]
                key_index.keep(used)
                kept[self.fields[column]] = used
        return kept


def _sums(row: Ints, count: Floats) -> Floats:
    order = np.argsort(count)  # rounding depends on the order of a sum
    return np.bincount(row[order], count[order]).astype(np.float64)
