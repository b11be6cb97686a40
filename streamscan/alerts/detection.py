"""What a detector found in one slice."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True, kw_only=True)
class Detection:
    score: float
    sign: int
    """1 for a rise and -1 for a drop."""
    start: int
    """When the anomalous window begins, in epoch milliseconds. It ends with the slice."""
    observed: float
    expected: float
    factors: Callable[[], dict[str, float]] = field(default=dict, compare=False)
    """Works out each term's part in `expected`: a factor, or for measurements an amount. The rest is the level."""
    members: tuple[str, ...]
    """Keys of what is affected, such as places. Detections that share one belong to one incident."""
    related: tuple[str, ...] = ()
    """Keys of a part or the whole of what is affected. Unless a member has an incident, it joins one of theirs."""
    streams: tuple[str, ...] = ()
    locations: tuple[str, ...] = ()
    attributes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    terms: tuple[str, ...] = ()
    note: str = ""
    """Appended to the summary."""
