"""The zones of an analysis: rings of places around centres, cut where they reach a limit.

A ring is ordered by distance on a plane or a sphere, by distance along a network, or by an ellipse's own metric, in
which distance along the long axis is divided by the ratio s of the axes. Ellipses have the penalty (4s / (1 + s)²)^a
(Kulldorff et al. 2006). Equal distances go to the place with the lower coordinates, as in SaTScan.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.scans.counts.cylinders import Rings
from streamscan.scans.nearest import check_pairs, in_blocks, nearest

_FIRST_TRY = 256  # members of a ring whose share, not its length, is limited

Share = tuple[Floats, float]
"""A weight for each place, and the most of their sum that a zone may hold."""
Nearest = Callable[[int], tuple[Floats, Ints]]
"""From k to the distances and numbers of each centre's k nearest places, both shaped (centres, k)."""


@dataclass(frozen=True)
class Limits:
    places: int | None = None
    radius: float = math.inf
    shares: tuple[Share, ...] = ()


@dataclass(frozen=True)
class Zones:
    """Ring `shape × centres + centre` belongs to that shape and centre."""

    rings: Rings
    shapes: tuple[tuple[float, float], ...] = ((1.0, 0.0),)
    """The ratio of the axes, and the long axis's angle from x in degrees."""

    @property
    def centres(self) -> int:
        return len(self.rings.sizes) // len(self.shapes)

    def within(self, share: Share) -> "Zones":
        sizes = _cut(self.rings.members, self.rings.sizes, Limits(shares=(share,)), self.rings.sites)
        return replace(self, rings=self.rings._replace(sizes=sizes))


def around(
    points: Floats, centres: Floats, limits: Limits, ellipses: Iterable[tuple[float, int]] = (), penalty: float = 0
) -> Zones:
    """Circles, and ellipses of each ratio in that many directions. The radius of an ellipse is its short one."""
    shapes = ((1.0, 0.0), *((ratio, 180 * turn / turns) for ratio, turns in ellipses for turn in range(turns)))
    order = np.lexsort(points.T[::-1])
    sites = np.empty(len(points), dtype=np.int64)
    sites[order] = np.append(0, np.diff(points[order], axis=0).any(axis=1).cumsum())

    def by_distance(k: int) -> tuple[Floats, Ints]:
        found = [nearest(squeezed(points[order], *shape), squeezed(centres, *shape), k) for shape in shapes]
        return np.concatenate([distances for distances, _ in found]), order[np.concatenate([m for _, m in found])]

    members, sizes = _grown(by_distance, len(shapes) * len(centres), limits, sites)
    penalties = np.repeat([(4 * ratio / (1 + ratio) ** 2) ** penalty for ratio, _ in shapes], len(centres))
    return Zones(Rings(members, sizes, penalties, sites), shapes)


def along(ends: Ints, lengths: Floats, places: int, limits: Limits) -> Zones:
    """Around each place, by the shortest path over the links `ends` (links, 2), which run both ways."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    network = csr_matrix((np.maximum(lengths, 1e-300), ends.T.astype(np.int32)), (places, places))

    def paths(centres: slice) -> Floats:
        own = np.arange(places)[centres]
        found = dijkstra(network, directed=False, indices=own, limit=limits.radius)
        found[np.arange(len(own)), own] = -1  # the centre comes first, even before a link of no length
        return found

    return _plain(*_grown(lambda k: in_blocks(paths, places, places, k), places, limits, np.arange(places)), places)


def listed(rings: Sequence[Sequence[int]], places: int, limits: Limits) -> Zones:
    """Each ring as it is given."""
    sizes = np.minimum([len(ring) for ring in rings], limits.places or places)
    check_pairs(len(rings), int(sizes.max()))
    members = np.zeros((len(rings), sizes.max()), dtype=np.int64)
    for row, ring, size in zip(members, rings, sizes, strict=True):
        row[:size] = ring[:size]
    return _plain(members, _cut(members, sizes, limits, np.arange(places)), places)


def squeezed(points: Floats, ratio: float, degrees: float) -> Floats:
    """Coordinates in which that ellipse is a circle."""
    if ratio == 1:
        return points
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return points @ np.array([[cos / ratio, -sin], [sin / ratio, cos]])


def _plain(members: Ints, sizes: Ints, places: int) -> Zones:
    return Zones(Rings(members, sizes, np.ones(len(sizes)), np.arange(places)))


def _grown(find: Nearest, rings: int, limits: Limits, sites: Ints) -> tuple[Ints, Ints]:
    """Members and sizes. Rings get longer until the limits cut them all, so a small limit suits a large map."""
    most = min(limits.places or len(sites), len(sites))
    k = most
    if limits.shares or limits.radius < math.inf:
        # A share's rings hold about that share of the places.
        guess = min((1.25 * share * len(sites) for _, share in limits.shares if limits.radius == math.inf), default=0)
        k = min(most, max(_FIRST_TRY, round(guess)))
    while True:
        check_pairs(rings, k)
        distances, members = find(k)
        sizes = _cut(members, ((distances <= limits.radius) & np.isfinite(distances)).sum(axis=1), limits, sites)
        if k == most or sizes.max() < k:
            return np.ascontiguousarray(members[:, : max(sizes.max(), 1) + 1]), sizes
        k = min(2 * k, most)


def _cut(members: Ints, sizes: Ints, limits: Limits, sites: Ints) -> Ints:
    """How many members fit every share, where places at one site come in together."""
    for weights, share in limits.shares:
        fits = (weights[members].cumsum(axis=1) <= share * weights.sum() * (1 + 1e-12)).sum(axis=1)
        if sites.max() + 1 < len(sites):
            first_out = np.take_along_axis(members, np.minimum(fits, members.shape[1] - 1)[:, None], axis=1)
            fits = np.where(fits < members.shape[1], (sites[members] == sites[first_out]).argmax(axis=1), fits)
        sizes = np.minimum(sizes, fits)
    return sizes
