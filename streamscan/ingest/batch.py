"""Records in columns: what every source produces and every monitor consumes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from streamscan.arrays import Bools, Floats, Ints

# Calendar arithmetic needs a margin inside the years 1 to 9999.
EARLIEST = int(np.datetime64("1000-01-01", "ms").astype(np.int64))
LATEST = int(np.datetime64("9000-01-01", "ms").astype(np.int64))

# Number columns that the transforms use, and that no detector sees.
FILTERED = "#filtered"
"""1 for a record that fails `where`. It only moves time on."""
RECORD_ID = "#id"
"""The fingerprint of the `unique_by` field."""
SERIES_ID = "#series"
"""The fingerprint of the series whose running total the record holds."""
REPEATED = "#repeated"
"""Above 0 for a local time that the clocks went through twice: the milliseconds from the first time to the second."""
OCCURRED = "#occurred"
"""Under `reporting_delay`, the record's own time. The batch's `time` is then when it was reported."""

Rows = slice | Ints | Bools


@dataclass(frozen=True, slots=True)
class Labels:
    """A text column: row i holds `names[codes[i]]`. An absent label is the empty string."""

    codes: Ints
    names: list[str]

    @classmethod
    def of(cls, values: Iterable[str]) -> "Labels":
        index: dict[str, int] = {}
        codes = [index.setdefault(value, len(index)) for value in values]
        return cls(np.array(codes, dtype=np.int64), list(index))

    def __getitem__(self, rows: Rows) -> "Labels":
        return Labels(self.codes[rows], self.names)

    def values(self) -> list[str]:
        return [self.names[code] for code in self.codes.tolist()]

    @staticmethod
    def concat(parts: Sequence["Labels"]) -> "Labels":
        if all(part.names is parts[0].names for part in parts):
            return Labels(np.concatenate([part.codes for part in parts]), parts[0].names)
        index: defaultdict[str, int] = defaultdict(count().__next__)
        recodes = [np.fromiter(map(index.__getitem__, part.names), np.int64, len(part.names)) for part in parts]
        codes = [recode[part.codes] for recode, part in zip(recodes, parts, strict=True)]
        return Labels(np.concatenate(codes), list(index))


@dataclass(frozen=True, slots=True)
class Batch:
    """Valid records, with a column for each of the monitor's `label_fields` and `number_fields`."""

    time: Ints
    """Epoch milliseconds, from EARLIEST to LATEST."""
    count: Floats
    """A negative count is a correction. NaN marks the record's cell as missing."""
    labels: dict[str, Labels]
    numbers: dict[str, Floats] = field(default_factory=dict)
    """NaN where a record has no such number."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Rows) -> "Batch":
        return Batch(
            self.time[rows],
            self.count[rows],
            {name: column[rows] for name, column in self.labels.items()},
            {name: column[rows] for name, column in self.numbers.items()},
        )

    @staticmethod
    def concat(parts: Sequence["Batch"]) -> "Batch":
        if len(parts) == 1:
            return parts[0]
        numbers = dict.fromkeys(name for part in parts for name in part.numbers)
        return Batch(
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.count for part in parts]),
            {name: Labels.concat([part.labels[name] for part in parts]) for name in parts[0].labels},
            {name: np.concatenate([part.number(name) for part in parts]) for name in numbers},
        )

    def state(self) -> dict[str, Any]:
        labels = {}
        for column, values in self.labels.items():
            used, codes = np.unique(values.codes, return_inverse=True)
            labels[column] = [codes, [values.names[code] for code in used.tolist()]]
        return {"time": self.time, "count": self.count, "labels": labels, "numbers": self.numbers}

    def passing(self) -> "Batch":
        """Without the records that fail `where`."""
        return self[self.numbers[FILTERED] != 1] if FILTERED in self.numbers else self

    def number(self, name: str) -> Floats:
        """A number column, which may be absent."""
        return self.numbers[name] if name in self.numbers else np.full(len(self), np.nan)


def batch_from_state(state: dict[str, Any]) -> Batch:
    labels = {column: Labels(*values) for column, values in state["labels"].items()}
    return Batch(state["time"], state["count"], labels, state["numbers"])


@dataclass(frozen=True, slots=True)
class Rejection:
    """A record that could not be used."""

    position: int
    """Its line in a file, or its index among the messages that were decoded together."""
    cause: str
