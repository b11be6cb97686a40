"""What became of a feed's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from streamscan.ingest.batch import Rejection

SHOWN_REJECTIONS = 10


@dataclass
class Tally:
    source: str
    place: Callable[[int], str]
    """Words a row's position."""
    used: int = 0
    rejected: int = 0
    other_streams: int = 0
    """Sound rows of streams that the monitor does not watch."""
    filtered: int = 0
    """Rows that fail `where`."""
    rejections: list[Rejection] = field(default_factory=list)
    """The first few."""
    notes: list[str] = field(default_factory=list)
    """What was assumed, and what looks wrong."""

    @property
    def read(self) -> int:
        return self.used + self.rejected + self.other_streams + self.filtered

    def reject(self, rejections: Sequence[Rejection]) -> None:
        self.rejected += len(rejections)
        earliest = sorted({*self.rejections, *rejections}, key=lambda r: (r.position, r.cause))
        self.rejections = earliest[:SHOWN_REJECTIONS]

    def report(self) -> list[str]:
        """Sentences for the user. The last gives the counts."""
        lines = [f"{self.source}: {note}" for note in self.notes]
        lines += [f"{self.place(r.position)}: rejected: {r.cause}" for r in self.rejections]
        rows = "row" if self.read == 1 else "rows"
        counts = f"{self.source}: {self.read:,} {rows} read, {self.used:,} used, {self.rejected:,} rejected"
        counts += f", {self.filtered:,} left out by `where`" if self.filtered else ""
        return [*lines, counts + (f", {self.other_streams:,} of other streams" if self.other_streams else "")]
