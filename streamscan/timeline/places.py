"""Places, where they are, and which are near each other."""

from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.units import Distance
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography
from streamscan.ingest.limits import MAX_PLACES
from streamscan.scans.nearest import check_pairs
from streamscan.timeline.grid import EARTH_RADIUS_KM, cell_centre
from streamscan.timeline.keys import KeyIndex


@dataclass(frozen=True)
class Neighbourhoods:
    members: Ints
    """Shape (places, k): each centre and then its neighbours, nearest first."""
    sizes: Ints
    """How many of each row's members belong; the rest of the row is padding."""


class Places(KeyIndex):
    """Those of the locations file; or, without one, the grid cells or locations met so far."""

    def __init__(self, geography: Geography, on_grid: bool) -> None:
        self.geography = geography
        self.on_grid = on_grid
        self.listed = bool(geography.names)
        self.on_sphere = on_grid or geography.on_sphere
        super().__init__(len(geography.names) or MAX_PLACES, geography.names, skip_blank=on_grid)

    @property
    def has_coordinates(self) -> bool:
        return self.on_grid or self.geography.coordinates is not None

    def coordinates(self) -> Floats:
        """Shape (places, 2): latitude and longitude when `on_sphere`, otherwise x and y."""
        if self.geography.coordinates is not None:
            return self.geography.coordinates
        assert self.on_grid
        return np.array([cell_centre(name) for name in self.names]).reshape(-1, 2)

    def points(self) -> Floats:
        """Positions whose straight-line distances order places by nearness.

        On the sphere they are 3-D, in km: chords keep kernels positive definite and cross the date line.
        """
        return self.as_points(self.coordinates())

    def as_points(self, coordinates: Floats) -> Floats:
        if not self.on_sphere:
            return coordinates
        lat, lon = np.radians(coordinates).T
        unit = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
        return EARTH_RADIUS_KM * unit

    def neighbourhoods(self, neighbors: int | None, radius: Distance | None = None) -> Neighbourhoods:
        """Around each place, up to `neighbors` places within `radius`. Without coordinates, each is alone."""
        count = len(self)
        if not self.has_coordinates or not count:
            return Neighbourhoods(np.arange(count)[:, None], np.ones(count, dtype=np.int64))
        from scipy.spatial import KDTree

        points = self.points()
        tree, k, reach = KDTree(points), min(neighbors or count, count), self.chord(radius)
        if radius:
            k = min(k, int(tree.query_ball_point(points, reach, return_length=True).max()))
        check_pairs(count, k)
        distance, members = tree.query(points, list(range(1, k + 1)))
        centre = np.arange(count)[:, None]
        # Places can share a position: the centre still comes first, and ties go by order in the list.
        members[:, -1] = np.where((members == centre).any(axis=1), members[:, -1], centre[:, 0])
        order = np.lexsort((members, distance, members != centre))
        return Neighbourhoods(np.take_along_axis(members, order, axis=1), (distance <= reach).sum(axis=1))

    def split(self, parts: int) -> Ints:
        """Each place's part of the map, from halving it along its longest axis until there are `parts`."""
        points, pieces = self.points(), [np.arange(len(self))]
        while len(pieces) < min(parts, len(self)):
            piece = pieces.pop(0)
            along = points[piece, np.ptp(points[piece], axis=0).argmax()]
            pieces += filter(len, np.array_split(piece[np.argsort(along, kind="stable")], 2))
        part = np.zeros(len(self), dtype=np.int64)
        for number, piece in enumerate(pieces):
            part[piece] = number
        return part

    def chord(self, radius: Distance | None, globe: float = EARTH_RADIUS_KM) -> float:
        """The straight distance between `points` that lie this far apart on a globe of that radius."""
        if radius is None:
            return np.inf
        if radius.on_sphere != self.on_sphere:
            wanted = "a unit, like 3km, for latitude and longitude" if self.on_sphere else "no unit for x and y"
            raise InputError(f"`radius: {radius}` does not fit the locations: it takes {wanted}")
        if not self.on_sphere:
            return radius.amount
        return 2 * EARTH_RADIUS_KM * float(np.sin(min(radius.amount / (2 * globe), np.pi / 2)))
