"""The periods that a forecast learns from."""

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.state import Stateful

MAX_CELLS = 25_000_000  # periods × streams × places; beyond it, fewer periods are kept


class Past(Stateful):
    """Counts and cluster strengths, a (streams, places) array per period. Later ones may have more of both."""

    saved = ("counts", "clusters", "earlier")

    def __init__(self, most: int, least: int) -> None:
        self.most, self.least = most, least
        self.counts: list[Floats] = []
        self.clusters: list[Floats] = []
        self.earlier = np.zeros((0, 0))
        """The sum of the periods that are no longer kept."""

    def __len__(self) -> int:
        return len(self.counts)

    def add(self, counts: Floats, clusters: Floats) -> None:
        self.counts.append(counts.astype(np.float32))
        self.clusters.append(clusters.astype(np.float32))
        rows, columns = np.subtract(counts.shape, self.earlier.shape)
        self.earlier = np.pad(self.earlier, ((0, rows), (0, columns)))
        while len(self) > min(self.most, max(self.least, MAX_CELLS // max(1, counts.size))):
            oldest, _ = self.counts.pop(0), self.clusters.pop(0)
            self.earlier[: oldest.shape[0], : oldest.shape[1]] += np.nan_to_num(oldest)

    def amend(self, age: Ints, stream: Ints, place: Ints, count: Floats) -> None:
        """Add late records. Age 1 is the newest period."""
        for back in np.unique(age[age <= len(self)]).tolist():
            counts = self.counts[-back]
            rows = (age == back) & (stream < counts.shape[0]) & (place < counts.shape[1])
            np.add.at(counts, (stream[rows], place[rows]), count[rows])
            np.maximum(counts, 0, out=counts)  # a correction may take away more than there was

    def places(self) -> list[int]:
        """How many places were known in each period."""
        return [counts.shape[1] for counts in self.counts]

    def of(self, stream: int, periods: list[Floats]) -> Floats:
        """One stream of `counts` or `clusters`, shaped (periods, places)."""
        table = np.zeros((len(periods), self.earlier.shape[1]))
        for row, period in zip(table, periods, strict=True):
            if stream < len(period):
                row[: period.shape[1]] = period[stream]
        return table
