"""One closed interval of event time, as detectors see it."""

from dataclasses import dataclass, field

from streamscan.arrays import Ints
from streamscan.config.monitor import Period
from streamscan.ingest.batch import Batch


@dataclass(frozen=True, slots=True)
class Slice:
    index: int
    start: int
    end: int
    """Epoch milliseconds, exclusive."""
    records: Batch
    """In no fixed order, and with codes that depend on arrival: results must depend on neither.
    Records with the same labels may have been merged into one with their summed count and latest time."""
    late: Batch
    """Records of earlier slices, still inside the monitor's longest window, that arrived since the last one."""
    late_age: Ints
    """For each late record, how many slices back it belongs: 1 is the slice before this one."""
    learn: bool = True
    """False in a period that the baseline must not learn from."""
    muted: bool = False
    planned: bool = False
    """True in a period with `learn: true`, whose level is to be the normal one afterwards."""
    partial: bool = False
    """True when the feed ended part-way through, so that low counts mean nothing."""
    periods: tuple[Period, ...] = ()
    """Those that hold this slice and are limited to some series. The flags above tell only of the others."""
    ended: tuple[tuple[Period, int], ...] = ()
    """Limited periods with `learn: true` that ended with the slice before, and how many slices each had."""
    in_incident: frozenset[str] = frozenset()
    """The members of the detector's open incidents, which must not be evicted."""
    omitted: set[tuple[str, str]] = field(default_factory=set)
    """Detectors add the steps that they left out, each with its cause, for the monitor to count."""

    @property
    def unlearned(self) -> list[Period]:
        return [period for period in self.periods if not period.learn]

    @property
    def middle(self) -> int:
        return (self.start + self.end) // 2
