"""What is known about places before any record arrives."""

from dataclasses import dataclass, field

import numpy as np

from streamscan.arrays import Floats
from streamscan.ingest.censuses import Censuses

SATSCAN_RADIUS_KM = 6367.0


@dataclass(frozen=True)
class Geography:
    names: list[str] = field(default_factory=list)
    """The places of the locations file or, without one, those that the edges name."""
    coordinates: Floats | None = None
    """Shape (places, 2): latitude and longitude in degrees when `on_sphere`, otherwise x and y."""
    on_sphere: bool = False
    population: Floats | None = None
    edges: list[tuple[str, str]] | None = None
    outlines: list[list[Floats]] | None = None
    """For the map only: each place's rings, shaped (points, 2), as longitude and latitude or as x and y."""
    centres: Floats | None = None
    """Shape (centres, 2): the points that zones grow around, if these are not the places."""
    links: dict[tuple[str, str], float] | None = None
    """The length of each link of a network that zones grow along."""
    rings: list[list[str]] | None = None
    """Zones that are spelled out: each centre, and then its neighbours in order."""
    sizes: Floats | None = None
    """What a zone may hold only `zones.max_share` of."""
    censuses: dict[str, Censuses] = field(default_factory=dict)
    """By stream."""
    unmapped: tuple[str, ...] = ()
    """Places of a network or a neighbors file that the coordinates lacked, so that none are kept."""


def distances(one: Floats, other: Floats, on_sphere: bool) -> Floats:
    """Between coordinates along the last axis, as SaTScan measures them: on a sphere, in km along a great circle."""
    if not on_sphere:
        return np.linalg.norm(one - other, axis=-1)
    halves = np.sin(np.radians(one - other) / 2) ** 2
    haversine = halves[..., 0] + np.cos(np.radians(one[..., 0])) * np.cos(np.radians(other[..., 0])) * halves[..., 1]
    return 2 * SATSCAN_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
