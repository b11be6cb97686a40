"""The slices that are still being scanned, with running sums over each window length."""

from typing import ClassVar, NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Floats3, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.jit import Struct, compilable, compiled


class Slices(NamedTuple):
    """What is kept of every series in every slice, or sums of that."""

    observed: Floats
    counts: Floats
    """The observed ones after the correction for heavy tails."""
    exposure: Floats
    """The expected count at a rate of one. It is zero where a cell is missing."""
    doubt: Floats
    """Exposure² × the squared relative error of the calendar's terms."""


OBSERVED, COUNTS, EXPOSURE, DOUBT = range(len(Slices._fields))


class Window(PerSeries, Struct):
    """A ring of slices, shaped (fields of `Slices`, slices, series), and its sums, with lengths in place of slices."""

    saved = ("head",)
    fills: ClassVar = {"ring": 0, "running": 0}
    watched = ("ring", "running")

    lengths: Ints
    size: int
    head: int
    ring: Floats3
    running: Floats3

    def __init__(self, lengths: Ints) -> None:
        self.lengths = lengths
        self.size = int(lengths[-1])
        self.head = self.size - 1
        self.ring = np.zeros((len(Slices._fields), self.size, 0))
        self.running = np.zeros((len(Slices._fields), len(lengths), 0))

    @compilable
    def slot(self, age: int) -> int:
        """The row of the slice `age` slices before the newest."""
        return (self.head - age) % self.size

    def at(self, age: int) -> Slices:
        return Slices(*self.ring[:, self.slot(age)])

    def present(self, series: int, slices: int) -> Ints:
        """The rows, among those of the newest slices, in which a series is not missing."""
        rows = (self.head - np.arange(slices)) % self.size
        return rows[self.ring[EXPOSURE, rows, series] > 0]

    def since(self, series: Ints, slices: Ints) -> tuple[Floats, Floats]:
        """The count and the exposure of each of these series in so many of the newest slices."""
        cells = Slices(*self.ring[:, (self.head - np.arange(self.size))[:, None], series])
        wanted = np.arange(self.size)[:, None] < slices
        return (cells.observed * wanted).sum(axis=0), (cells.exposure * wanted).sum(axis=0)

    def oldest_first(self) -> Slices:
        return Slices(*self.ring[:, (self.head + 1 + np.arange(self.size)) % self.size])

    @compiled
    def push(self, observed: Floats, counts: Floats, exposure: Floats, doubt: Floats) -> None:
        head = self.head = self.slot(-1)
        new = observed, counts, exposure, doubt
        for field in range(len(new)):
            values, newest = new[field], self.ring[field, head]
            for k in range(len(self.lengths)):
                leaving, total = self.ring[field, self.slot(self.lengths[k])], self.running[field, k]
                for i in range(len(values)):
                    left = total[i] - leaving[i]  # what rounding leaves of an empty sum must not pass for a count
                    total[i] = left * (left > 1e-12 * leaving[i]) + values[i]
            for i in range(len(values)):
                newest[i] = values[i]

    def amend(self, age: Ints, series: Ints, counts: Floats) -> None:
        """Add late records. A missing count makes its cell missing, and so does a correction below zero."""
        ring, rows = Slices(*self.ring), (self.head - age) % self.size
        np.add.at(ring.observed, (rows, series), counts)
        np.add.at(ring.counts, (rows, series), counts)
        # A cell that was taken for a dropout, and raised, was only waiting for these.
        ring.counts[rows, series] = np.minimum(ring.counts[rows, series], ring.observed[rows, series])
        missing = ~(ring.observed[rows, series] >= 0) | (ring.exposure[rows, series] == 0)
        self.ring[:, rows[missing], series[missing]] = 0
        self.resum()

    @compiled
    def rebase(self, moved: Floats) -> None:
        """This factor has left each series' exposure. The sums are made afresh, so that rounding cannot build up."""
        for row in range(self.size):
            exposure, doubt = self.ring[EXPOSURE, row], self.ring[DOUBT, row]
            for i in range(len(moved)):
                exposure[i] *= 1 / moved[i]
                doubt[i] *= (1 / moved[i]) ** 2
        self._add_up(self.size, self.running)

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
        return Slices(*self.summed(reach))

    @compilable
    def summed(self, reach: int) -> Floats:
        """The same, as one array."""
        if reach >= self.size:
            return self.running
        sums = np.empty(self.running.shape)
        self._add_up(reach, sums)
        return sums

    @compiled
    def shorten(self, i: int, reach: int, by_length: Floats) -> None:
        """For one series, give each length the value of the longest that its slices within `reach` fill."""
        present = 0
        for age in range(reach):
            present += self.ring[EXPOSURE, self.slot(age), i] > 0
        age = reach
        for k in range(len(self.lengths) - 1, 0, -1):
            while age > self.lengths[k]:
                age -= 1
                present -= self.ring[EXPOSURE, self.slot(age), i] > 0
            shorter = k
            while shorter > 0 and self.lengths[shorter] > present:
                shorter -= 1
            by_length[k, i] = by_length[shorter, i]

    def resum(self) -> None:
        self._add_up(self.size, self.running)

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        for fields in (self.ring, self.running):  # a sibling lends its exposure, not its counts
            Slices(*fields).observed[:, source < 0] = Slices(*fields).counts[:, source < 0] = 0

    @compiled
    def _add_up(self, reach: int, sums: Floats) -> None:
        for field in range(len(sums)):
            total, age = np.zeros(sums.shape[2]), 0
            for k in range(len(self.lengths)):
                while age < min(self.lengths[k], reach):
                    row = self.ring[field, self.slot(age)]
                    for i in range(len(total)):
                        total[i] += row[i]
                    age += 1
                for i in range(len(total)):
                    sums[field, k, i] = total[i]
