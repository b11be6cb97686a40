"""Cuts the map into tiles, each an exact Gaussian process on its own places.

A small map is one tile. A large one is cut into cores, each with a halo of the places around it. Places that
arrive later get small tiles of their own, so that they are scanned at once and the rest is not rebuilt.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from streamscan.arrays import Floats, Ints

_CORE = 128
_HALO = 64  # the nearest places of each place in a core
_NEWCOMERS_PER_TILE = 16


class TileExtent(NamedTuple):
    places: Ints
    members: Ints
    """Shape (centres, k): the tile's neighbourhoods, nearest first, as positions in `places`."""

    @property
    def key(self) -> tuple[bytes, bytes]:
        return self.places.tobytes(), self.members.tobytes()


def tile_extents(points: Floats, neighbors: int, settled: int, local: bool) -> Iterator[TileExtent]:
    """Every place is the centre of one neighbourhood. Those from `settled` on are newcomers."""
    if not points.shape[1]:
        for first in range(0, len(points), _CORE):
            places = np.arange(first, min(first + _CORE, len(points)))
            yield TileExtent(places, places[:, None] - first)
        return
    tree = KDTree(points[:settled])
    for core in _cores(points, np.arange(settled)) if local else [np.arange(settled)]:
        yield _extent(tree, core, neighbors, halo=_HALO if local else 0)
    for first in range(settled, len(points), _NEWCOMERS_PER_TILE):
        last = min(first + _NEWCOMERS_PER_TILE, len(points))
        yield _extent(KDTree(points[:last]), np.arange(first, last), neighbors, halo=0)


def _cores(points: Floats, places: Ints) -> Iterator[Ints]:
    """Halve along the longest side until the parts are small."""
    if len(places) <= _CORE:
        yield places
        return
    along = points[places, np.ptp(points[places], axis=0).argmax()]
    for half in np.array_split(places[np.argsort(along, kind="stable")], 2):
        yield from _cores(points, half)


def _extent(tree: KDTree, centres: Ints, neighbors: int, halo: int) -> TileExtent:
    reach = min(neighbors + halo, tree.n)
    near = tree.query(tree.data[centres], reach)[1].reshape(len(centres), reach)
    # Places can share a position, and the centre must still come first.
    near = np.take_along_axis(near, np.argsort(near != centres[:, None], axis=1, kind="stable"), axis=1)
    near[:, 0] = centres
    places, position = np.unique(near, return_inverse=True)
    return TileExtent(places, np.ascontiguousarray(position[:, :neighbors]))
