"""The slices that are still being scanned, with running sums over each window length."""

from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.baselines.per_series import PerSeries


class Window(PerSeries):
    """A ring of slices. Exposure is the expected count at a level of one; it is zero where a cell is missing."""

    saved = ("head",)
    fills: ClassVar = {"counts": 0, "exposure": 0, "count_sums": 0, "exposure_sums": 0}
    watched = ("exposure", "exposure_sums")

    def __init__(self, lengths: Ints) -> None:
        self.lengths = lengths
        self.size = int(lengths[-1])
        self.head = self.size - 1
        self.counts, self.exposure = np.zeros((self.size, 0)), np.zeros((self.size, 0))
        self.count_sums, self.exposure_sums = np.zeros((len(lengths), 0)), np.zeros((len(lengths), 0))

    def slot(self, age: int) -> int:
        """The row of the slice `age` slices before the newest."""
        return (self.head - age) % self.size

    def oldest_first(self) -> Ints:
        return (self.head + 1 + np.arange(self.size)) % self.size

    def push(self, counts: Floats, exposure: Floats) -> None:
        self.head = (self.head + 1) % self.size
        _push(self.counts, self.count_sums, self.lengths, self.head, counts)
        _push(self.exposure, self.exposure_sums, self.lengths, self.head, exposure)
        if self.head == 0:  # so that rounding cannot build up
            self.resum()

    def amend(self, age: Ints, series: Ints, counts: Floats) -> None:
        """Add late records. One with a missing count makes its cell missing."""
        cells = (self.head - age) % self.size, series
        np.add.at(self.counts, cells, counts)
        self.exposure[np.isnan(self.counts)] = 0
        self.counts[self.exposure == 0] = 0
        self.resum()

    def sums(self, reach: int) -> tuple[Floats, Floats]:
        """Counts and exposure over each length, shaped (lengths, series), of the newest `reach` slices only."""
        if reach >= self.size:
            return self.count_sums, self.exposure_sums
        counts, exposure = np.empty_like(self.count_sums), np.empty_like(self.count_sums)
        _resum(self.counts, counts, np.minimum(self.lengths, reach), self.head)
        _resum(self.exposure, exposure, np.minimum(self.lengths, reach), self.head)
        return counts, exposure

    def present(self, series: Ints, reach: int) -> Ints:
        """How many slices of each length are there, shaped (lengths, these series)."""
        there = self.exposure[np.ix_(self.oldest_first()[::-1], series)] > 0
        there[reach:] = False
        return there.cumsum(axis=0)[self.lengths - 1]

    def resum(self) -> None:
        _resum(self.counts, self.count_sums, self.lengths, self.head)
        _resum(self.exposure, self.exposure_sums, self.lengths, self.head)


@compiled
def _push(ring: Floats, sums: Floats, lengths: Ints, head: int, values: Floats) -> None:
    for rung in range(len(lengths)):
        leaving, total = ring[(head - lengths[rung]) % len(ring)], sums[rung]
        for i in range(len(values)):
            total[i] = (total[i] - leaving[i]) + values[i]
    for i in range(len(values)):
        ring[head, i] = values[i]


@compiled
def _resum(ring: Floats, sums: Floats, lengths: Ints, head: int) -> None:
    total, age = np.zeros(ring.shape[1]), 0
    for rung in range(len(lengths)):
        while age < lengths[rung]:
            for i in range(len(total)):
                total[i] += ring[(head - age) % len(ring), i]
            age += 1
        for i in range(len(total)):
            sums[rung, i] = total[i]
