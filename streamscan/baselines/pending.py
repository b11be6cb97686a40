"""The slices that have yet to be learned from: the one that is arriving, and those in the window."""

import numpy as np

from streamscan.arrays import Bools, Floats, Floats2, Ints, Ints2, Ints3
from streamscan.jit import Struct, compilable, compiled
from streamscan.state import Stateful


class NewSlice(Struct):
    """The newest slice, as the stages of an update hand it on. Arrays have shape (series,)."""

    start: int
    end: int
    learn: bool
    muted: bool
    planned: bool
    partial: bool
    positions: Ints2
    """In the tables of the mean model."""
    counts: Floats
    """Zero unless `present`."""
    present: Bools
    watched: Bools
    """False where a period stops a series from learning."""
    unmuted: Bools
    reported: Bools
    """Whether a series has a record in the slice, if only one that says zero."""
    exposure: Floats
    doubt: Floats
    """The squared relative error of the exposure."""
    equivalent: Floats
    """Of a proportion, the counts that are as rare under a negative binomial."""

    def __init__(self, series: int, tables: int) -> None:
        self.positions = np.zeros((tables, 2), dtype=np.int64)
        self.counts, self.exposure, self.doubt, self.equivalent = np.zeros((4, series))
        self.present, self.watched, self.unmuted, self.reported = np.ones((4, series), dtype=bool)


class NewSlices(Struct):
    """A stretch of a backlog, for one baseline. Slice k has the records from `offsets[k]` up to `offsets[k + 1]`."""

    first: int
    """The position of slice 0 in the backlog."""
    bounds: Ints
    positions: Ints3
    offsets: Ints
    series: Ints
    """Of each record, or -1 if that is new."""
    amounts: Floats
    """Each record's count, or its value."""
    clock: int
    """The offset that the positions allow for."""

    def __init__(self, first: int, bounds: Ints, offsets: Ints, series: Ints, amounts: Floats) -> None:
        self.first, self.bounds, self.offsets, self.series, self.amounts = first, bounds, offsets, series, amounts


class Pending(Stateful, Struct):
    """What must be known of a slice in the window when its turn comes to be learned from. It is a ring."""

    saved = ("count", "newest", "time", "length", "learn", "muted", "streams", "common", "offset")

    count: int
    newest: int
    time: Ints
    offset: Ints
    """What the `Clock` added to that time."""
    length: Floats
    """Over the usual one."""
    learn: Bools
    muted: Bools
    positions: Ints3
    streams: Ints
    common: Floats2
    """The common factors of the first so many `streams`. Those of the others are one."""

    def __init__(self, size: int, tables: int) -> None:
        self.time, self.offset, self.streams = np.zeros((3, size), dtype=np.int64)
        self.learn, self.muted = np.zeros((2, size), dtype=bool)
        self.length, self.common = np.ones(size), np.ones((size, 0))
        self.positions = np.zeros((size, tables, 2), dtype=np.int64)

    @compilable
    def row(self, age: int) -> int:
        return (self.newest - age) % len(self.time)

    @compiled
    def append(self, arrival: NewSlice, length: float, offset: int) -> None:
        row = self.newest = self.row(-1)
        self.count += 1
        self.time[row], self.length[row], self.streams[row] = (arrival.start + arrival.end) // 2, length, 0
        self.learn[row], self.muted[row], self.offset[row] = arrival.learn, arrival.muted, offset
        for k in range(len(arrival.positions)):
            self.positions[row, k, 0], self.positions[row, k, 1] = arrival.positions[k, 0], arrival.positions[k, 1]

    @compilable
    def since(self, flags: Bools, value: bool) -> int:
        """How many of the newest slices come after the last one whose flag has this value."""
        age, row = 0, self.newest
        while age < self.count and flags[row] != value:
            age, row = age + 1, row - 1  # a negative row counts from the end
        return age

    def note_common(self, age: int, factors: Floats) -> None:
        if (more := len(factors) - self.common.shape[1]) > 0:
            self.common = np.pad(self.common, ((0, 0), (0, more)), constant_values=1)
        self.common[self.row(age), : len(factors)], self.streams[self.row(age)] = factors, len(factors)

    def common_factors(self, age: int, streams: int) -> Floats:
        """Of each stream."""
        known, factors = self.streams[self.row(age)] if age < self.count else 0, np.ones(streams)
        factors[:known] = self.common[self.row(age), :known]
        return factors
