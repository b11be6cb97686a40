"""Each centre's nearest points, in an order that rounding cannot change."""

from collections.abc import Callable

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.errors import InputError

MAX_NEIGHBOUR_PAIRS = 50_000_000
_FEW_PAIRS = 6_000_000  # comparing this many takes less time than importing a k-d tree
_BLOCK = 200_000  # distances at once, which fit the cache
_SPARE = 24  # more are fetched than wanted, since on a grid the last may tie with as many others
_DIGITS = 1e11


def check_pairs(centres: int, k: int) -> None:
    if centres * k > MAX_NEIGHBOUR_PAIRS:
        raise InputError(
            f"{centres:,} neighbourhoods of {k:,} places are too many: the limit is {MAX_NEIGHBOUR_PAIRS:,} members "
            "in all; set a smaller `neighbors`, or another limit on their size"
        )


def nearest(points: Floats, centres: Floats, k: int) -> tuple[Floats, Ints]:
    """Distances and positions in `points`, both shaped (centres, k). Of equally distant points, the first wins."""
    if len(points) * len(centres) > _FEW_PAIRS and 8 * k < len(points):
        from scipy.spatial import KDTree

        found, members = KDTree(points).query(centres, list(range(1, min(k + _SPARE, len(points)) + 1)))
        return _ordered(found, members, k)

    def distances(rows: slice) -> Floats:
        return np.sqrt(sum((axis - at[rows, None]) ** 2 for axis, at in zip(points.T.copy(), centres.T, strict=True)))

    return in_blocks(distances, len(centres), len(points), k)


def in_blocks(distances: Callable[[slice], Floats], centres: int, points: int, k: int) -> tuple[Floats, Ints]:
    """The same, from a function that gives some centres' distances to all points."""
    found, members = np.empty((centres, k)), np.empty((centres, k), dtype=np.int64)
    step, fetched = max(1, _BLOCK // points), min(k + _SPARE, points)
    for first in range(0, centres, step):
        block = distances(rows := slice(first, first + step))
        near = np.argpartition(block, fetched - 1, axis=1)[:, :fetched]
        found[rows], members[rows] = _ordered(np.take_along_axis(block, near, axis=1), near, k)
    return found, members


def _ordered(distances: Floats, members: Ints, k: int) -> tuple[Floats, Ints]:
    """One whole number holds the rounded distance and then the position, so one sort settles both."""
    scale = np.max(distances, axis=1, where=np.isfinite(distances), initial=1e-300, keepdims=True)
    keys = np.rint(np.clip(distances, -scale, 2 * scale) / scale * _DIGITS).astype(np.int64) << 24 | members
    order = np.argsort(keys, axis=1)[:, :k]
    return np.take_along_axis(distances, order, axis=1), np.take_along_axis(members, order, axis=1)
