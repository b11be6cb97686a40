"""Many closed slices at once, so that a long feed of few series does not pay for Python in each."""

from dataclasses import dataclass, field

import numpy as np

from streamscan.arrays import Bools, Ints
from streamscan.ingest.batch import Batch
from streamscan.timeline.slice import Slice


@dataclass(frozen=True, eq=False)
class Backlog:
    """Ordinary slices in a row: none has late or lost records, or lies in a period."""

    first: int
    bounds: Ints
    """When each slice begins, and when the last one ends."""
    records: Batch
    offsets: Ints
    """Where the records of each slice begin, and where those of the last one end."""
    opened: dict[int, Slice] = field(default_factory=dict)
    """The slices that have been taken singly, by position."""

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def slice(self, position: int) -> Slice:
        if position not in self.opened:
            (start, end), (begin, finish) = (a[position : position + 2].tolist() for a in (self.bounds, self.offsets))
            late = self.records[:0]
            self.opened[position] = Slice(
                self.first + position, start, end, self.records[begin:finish], late, late.time
            )
        return self.opened[position]

    def only(self, rows: Bools) -> "Backlog":
        return Backlog(self.first, self.bounds, self.records[rows], np.append(0, rows.cumsum())[self.offsets])
