"""Numbers over time, in bounded memory."""

from collections.abc import Hashable

import numpy as np

from streamscan.arrays import Floats, Ints

Pair = tuple[float | None, float | None]
_BLOCK = 256  # slices are folded in by the block, so that a single one costs only an append


class Trace:
    """A pair of numbers per slice for each key. None and NaN are unknown.

    When `capacity` points are full, they merge two by two; or, with `recent`, the older half is dropped.
    """

    def __init__(self, capacity: int, recent: bool) -> None:
        self.capacity = capacity
        self.recent = recent
        self.stride = 1  # slices in a point
        self._slices = 0
        self._starts = np.zeros(capacity, dtype=np.int64)
        self._tables: dict[Hashable, Floats] = {}  # (sum | count | maximum, capacity, 2)
        self._waiting: list[tuple[int, dict[Hashable, Pair]]] = []

    def add(self, start: int, pairs: dict[Hashable, Pair]) -> None:
        self._waiting.append((start, pairs))
        if len(self._waiting) >= _BLOCK:
            self._fold()

    def starts(self) -> Ints:
        """When each point begins, in epoch milliseconds."""
        self._fold()
        return self._starts[: -(-self._slices // self.stride)].copy()

    def read(self, key: Hashable) -> tuple[Floats, Floats]:
        """The means and the maxima over each point's slices, both shaped (points, 2)."""
        points = len(self.starts())
        total, count, maximum = self._tables[key][:, :points]
        return total / np.where(count, count, np.nan), np.where(count, maximum, np.nan)

    def _fold(self) -> None:
        while self._waiting:
            if self._slices == self.capacity * self.stride:
                self._make_room()
            room = self.capacity * self.stride - self._slices
            rows, self._waiting = self._waiting[:room], self._waiting[room:]
            point, offset = np.divmod(self._slices + np.arange(len(rows)), self.stride)
            self._starts[point[offset == 0]] = np.array([start for start, _ in rows])[offset == 0]
            for key in set().union(*(pairs for _, pairs in rows)):
                values = np.array([pairs.get(key, (None, None)) for _, pairs in rows], dtype=np.float64)
                known = np.isfinite(values)
                if key not in self._tables:
                    self._tables[key] = self._blank()
                total, count, maximum = self._tables[key]
                np.add.at(total, point, np.where(known, values, 0))
                np.add.at(count, point, known.astype(np.float64))
                np.maximum.at(maximum, point, np.where(known, values, -np.inf))
            self._slices += len(rows)

    def _make_room(self) -> None:
        half = self.capacity // 2
        self._starts[:half] = self._starts[half:] if self.recent else self._starts[::2].copy()
        for key, old in self._tables.items():
            new = self._tables[key] = self._blank()
            if self.recent:
                new[:, :half] = old[:, half:]
            else:
                new[:2, :half] = old[:2, ::2] + old[:2, 1::2]
                new[2, :half] = np.maximum(old[2, ::2], old[2, 1::2])
        if self.recent:
            self._slices = half
        else:
            self.stride *= 2

    def _blank(self) -> Floats:
        table = np.zeros((3, self.capacity, 2))
        table[2] = -np.inf
        return table
