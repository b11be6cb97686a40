"""The slices that are still being scanned, with running sums over each window length."""

from typing import ClassVar, NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.per_series import PerSeries


class Slices(NamedTuple):
    """What is kept of every series in every slice, or sums of that."""

    observed: Floats
    counts: Floats
    """The observed ones after the correction for heavy tails."""
    exposure: Floats
    """The expected count at a rate of one. It is zero where a cell is missing."""
    doubt: Floats
    """Exposure² × the squared relative error of the calendar's terms."""


class Window(PerSeries):
    """A ring of slices, shaped (fields of `Slices`, slices, series), and its sums, with lengths in place of slices."""

    saved = ("head",)
    fills: ClassVar = {"ring": 0, "running": 0}
    watched = ("ring", "running")

    def __init__(self, lengths: Ints) -> None:
        self.lengths = lengths
        self.size = int(lengths[-1])
        self.head = self.size - 1
        self.ring = np.zeros((len(Slices._fields), self.size, 0))
        self.running = np.zeros((len(Slices._fields), len(lengths), 0))

    def slot(self, age: int) -> int:
        """The row of the slice `age` slices before the newest."""
        return (self.head - age) % self.size

    def at(self, age: int) -> Slices:
        return Slices(*self.ring[:, self.slot(age)])

    def oldest_first(self) -> Slices:
        return Slices(*self.ring[:, (self.head + 1 + np.arange(self.size)) % self.size])

    def push(self, new: Slices) -> None:
        self.head = (self.head + 1) % self.size
        _push(self.ring, self.running, self.lengths, self.head, tuple(new))

    def amend(self, age: Ints, series: Ints, counts: Floats) -> None:
        """Add late records. One with a missing count makes its cell missing."""
        ring, rows = Slices(*self.ring), (self.head - age) % self.size
        np.add.at(ring.observed, (rows, series), counts)
        np.add.at(ring.counts, (rows, series), counts)
        # A cell that was taken for a dropout, and raised, was only waiting for these.
        ring.counts[rows, series] = np.minimum(ring.counts[rows, series], ring.observed[rows, series])
        missing = np.isnan(ring.observed[rows, series]) | (ring.exposure[rows, series] == 0)
        self.ring[:, rows[missing], series[missing]] = 0
        self.resum()

    def rescale(self, factor: Floats) -> None:
        """Multiply each series' exposure. The sums are made afresh, so that rounding cannot build up."""
        ring = Slices(*self.ring)
        ring.exposure[:] *= factor
        ring.doubt[:] *= factor**2
        self.resum()

    def forget(self, series: Bools, but_newest: int = 0) -> None:
        """Make the slices of these series missing."""
        for age in range(but_newest, self.size):
            self.ring[:, self.slot(age), series] = 0
        self.resum()

    def forget_newest(self, series: Bools, slices: int) -> None:
        for age in range(min(slices, self.size)):
            self.ring[:, self.slot(age), series] = 0
        self.resum()

    def uncorrect(self, series: Bools) -> None:
        """These series have a new mean, so the correction of their counts no longer holds."""
        for fields in (self.ring, self.running):
            Slices(*fields).counts[:, series] = Slices(*fields).observed[:, series]

    def sums(self, reach: int) -> Slices:
        """Shaped (lengths, series), of the newest `reach` slices only."""
        if reach >= self.size:
            return Slices(*self.running)
        sums = np.empty_like(self.running)
        _resum(self.ring, sums, np.minimum(self.lengths, reach), self.head)
        return Slices(*sums)

    def present(self, series: Ints, reach: int) -> Ints:
        """How many slices of each length are there, shaped (lengths, these series)."""
        there = Slices(*self.ring).exposure[np.ix_((self.head - np.arange(self.size)) % self.size, series)] > 0
        there[reach:] = False
        return there.cumsum(axis=0)[self.lengths - 1]

    def resum(self) -> None:
        _resum(self.ring, self.running, self.lengths, self.head)

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        for fields in (self.ring, self.running):  # a sibling lends its exposure, not its counts
            Slices(*fields).observed[:, source < 0] = Slices(*fields).counts[:, source < 0] = 0


@compiled
def _push(ring: Floats, sums: Floats, lengths: Ints, head: int, new: tuple[Floats, ...]) -> None:
    for field, values in enumerate(new):
        for k in range(len(lengths)):
            leaving, total = ring[field, (head - lengths[k]) % ring.shape[1]], sums[field, k]
            for i in range(len(values)):
                total[i] = (total[i] - leaving[i]) + values[i]
        for i in range(len(values)):
            ring[field, head, i] = values[i]


@compiled
def _resum(ring: Floats, sums: Floats, lengths: Ints, head: int) -> None:
    for field in range(len(ring)):
        total, age = np.zeros(ring.shape[2]), 0
        for k in range(len(lengths)):
            while age < lengths[k]:
                row = ring[field, (head - age) % ring.shape[1]]
                for i in range(len(total)):
                    total[i] += row[i]
                age += 1
            for i in range(len(total)):
                sums[field, k, i] = total[i]
