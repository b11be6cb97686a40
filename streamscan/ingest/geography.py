"""What is known about places before any record arrives."""

from dataclasses import dataclass, field

from streamscan.arrays import Floats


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
