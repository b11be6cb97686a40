"""Tells a hole of our own making from a feed that has really fallen silent."""

from collections.abc import Iterator

from streamscan.arrays import Ints
from streamscan.state import Stateful

_BEFORE_OUTAGE = 10_000  # it is noticed late
_AFTER_OUTAGE = 60_000  # producers back off, and take a while to return
_SHORTEST_OUTAGE = 0.1  # of a slice

Span = tuple[int, int]


class Holes(Stateful):
    """Yields the spans of event time that a monitor should neither alert on nor learn from."""

    saved = ("broken", "outage", "refuted")

    def __init__(self, slice_ms: int) -> None:
        self.slice_ms = slice_ms
        self.broken: dict[int, int] = {}
        """Lanes that have lost records, with the time of the last record before the loss."""
        self.outage: list[int] | None = None
        self.refuted = False
        """Whether a record dated within the outage has come, which shows that producers kept theirs."""

    def note_outage(self, outage: Span | None) -> None:
        if outage and outage[1] - outage[0] >= _SHORTEST_OUTAGE * self.slice_ms:
            self.refuted &= bool(self.outage and self.outage[0] == outage[0])
            self.outage = list(outage)

    def note_loss(self, lane: int, since: int | None) -> None:
        if since is not None:
            self.broken.setdefault(lane, since)

    def before(self, lane: int, times: Ints) -> Iterator[Span]:
        """The hole that these records end, if any."""
        if self.outage and not self.refuted:
            self.refuted = bool(((times >= self.outage[0]) & (times <= self.outage[1])).any())
        if lane in self.broken and len(times):
            since, first = self.broken.pop(lane), int(times.min())
            if first - since > 1.5 * self.slice_ms:  # totals come one slice apart
                yield since, first

    def within(self, start: int, end: int) -> Iterator[Span]:
        """The hole that an outage left in a slice that is about to close, if any."""
        if self.outage and not self.refuted:
            began, ended = self.outage[0] - _BEFORE_OUTAGE, self.outage[1] + _AFTER_OUTAGE
            if began < end and start < ended:
                yield start, end
