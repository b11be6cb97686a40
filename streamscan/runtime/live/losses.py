"""Tells records that were lost on the way from a feed that has really fallen silent."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamscan.arrays import Ints
from streamscan.runtime.live.event_time import CONTACT_MS
from streamscan.runtime.live.ports import Span

_BEFORE_OUTAGE = 10_000  # it is noticed late
_AFTER_OUTAGE = 60_000  # producers back off, and take a while to return
_SHORTEST_OUTAGE = 0.1  # of a slice
_UNUSUAL = 1.5  # times the usual pause between records
_PAUSE_HALF_LIFE = 20  # slices


class LossDetector:
    """Yields the spans of event time whose records were lost on the way.

    An outage alone is no loss, since producers mostly keep their records. A loss is a pause in one partition's records
    that is unusual for that partition, as long as an outage, and that an outage of the same partition explains.
    """

    def __init__(self, slice_ms: int) -> None:
        self.slice_ms = slice_ms
        self._broken: dict[int, int] = {}  # partitions that have lost records, with the time of the last one before
        self._outages: dict[int, Span] = {}
        self._newest: dict[int, int] = {}
        self._pauses: dict[int, int] = {}  # the longest of late, up to a slice, which is how far apart totals come

    def note_outages(self, outages: Mapping[int, Span]) -> None:
        for partition, (began, ended) in outages.items():
            if ended - began >= _SHORTEST_OUTAGE * self.slice_ms:
                earlier = self._outages.get(partition)
                is_relapse = earlier and began <= earlier[1] + _AFTER_OUTAGE
                self._outages[partition] = (min(began, earlier[0]) if earlier and is_relapse else began, ended)

    def note_loss(self, partition: int, since: int | None) -> None:
        if since is not None:
            self._broken.setdefault(partition, since)

    def before(self, partition: int, times: Ints) -> Iterator[Span]:
        """The losses that these records end."""
        if not len(times):
            return
        if partition in self._broken:
            since, first = self._broken.pop(partition), int(times.min())
            if first - since > _UNUSUAL * self.slice_ms:
                yield since + 1, first
        reached = np.maximum.accumulate(np.concatenate(([self._newest.get(partition, times[0])], times)))
        pauses, usual = np.diff(reached), self._usual(partition)
        for row in (
            np.flatnonzero(pauses > max(_UNUSUAL * usual, CONTACT_MS)).tolist() if partition in self._outages else ()
        ):
            if loss := self._explained(partition, int(reached[row]), int(reached[row + 1])):
                pauses[row] = 0
                yield loss
        fading = 0.5 ** ((reached[-1] - reached) / (_PAUSE_HALF_LIFE * self.slice_ms))
        longest = max(
            self._pauses.get(partition, 0) * fading[0], (np.minimum(pauses, self.slice_ms) * fading[1:]).max()
        )
        self._newest[partition], self._pauses[partition] = int(reached[-1]), round(longest)

    def within(self, start: int, end: int) -> Iterator[Span]:
        """The losses in a slice that is about to close, from partitions that have been silent since an outage."""
        for partition in self._outages.keys() & self._newest.keys():
            loss = self._explained(partition, self._newest[partition], None)
            if loss and loss[0] < end and start < loss[1]:
                yield start, end

    def _usual(self, partition: int) -> int:
        return self._pauses.get(partition) or self.slice_ms

    def _explained(self, partition: int, last: int, following: int | None) -> Span | None:
        """The part of the pause between two records that the partition's outage explains."""
        (began, ended), usual = self._outages[partition], self._usual(partition)
        start, end = max(last + usual, began - _BEFORE_OUTAGE - usual), ended + _AFTER_OUTAGE
        if following is not None:
            end = min(end, following - usual // 2)
        return (start, end) if last <= ended and start < end else None

    def state(self) -> dict[str, Any]:
        outages = {partition: list(span) for partition, span in self._outages.items()}
        return {"broken": self._broken, "outages": outages, "newest": self._newest, "pauses": self._pauses}

    def load(self, state: dict[str, Any]) -> None:
        self._broken = state["broken"]
        self._outages = {partition: (began, ended) for partition, (began, ended) in state.get("outages", {}).items()}
        self._newest, self._pauses = state.get("newest", {}), state.get("pauses", {})
