"""Event time across the partitions of a source. It reads no clock: callers pass the wall time in."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from streamscan.arrays import Bools, Ints
from streamscan.timeline.watermark import Watermark

CONTACT_MS = 2_000  # a source that has not answered for longer is in an unknown state
MAX_RECORDS_AHEAD = 200_000  # of event time, over all partitions; they wait in memory


class PartitionClock:
    """One ordered source of records, which is active, idle, or in an unknown state that counts as active."""

    def __init__(self, slice_ms: int) -> None:
        self.watermark = Watermark(slice_ms)
        self.quiet = 0
        """Milliseconds of silence that the source has confirmed."""
        self._confirmed: int | None = None
        self._ahead: deque[tuple[int, int]] = deque()  # newest time and size of each waiting batch
        self._waiting = 0

    def admit(self, times: Ints, floor: int | None) -> Bools:
        """`floor` is the shard's event time, against which a new or long idle partition is judged."""
        if floor is not None and (self.watermark.newest is None or self.watermark.newest < floor):
            self.watermark.newest = floor
        keep = self.watermark.admit(times)
        if keep.any():
            self.quiet, self._confirmed = 0, None
            self._ahead.append((int(times[keep].max()), len(times)))
            self._waiting += len(times)
        return keep

    def listen(self, drained: int | None, now: int) -> None:
        """Count the silence between two confirmations that the partition has nothing more."""
        if drained is None or now - drained > CONTACT_MS:
            self.quiet, self._confirmed = 0, None
            return
        if self._confirmed is not None and 0 < drained - self._confirmed <= CONTACT_MS:
            self.quiet += drained - self._confirmed
        self._confirmed = drained

    def records_after(self, time: int) -> int:
        while self._ahead and self._ahead[0][0] <= time:
            self._waiting -= self._ahead.popleft()[1]
        return self._waiting


class EventClock:
    """Time stands at the slowest partition that is not idle. When all are idle, it moves on at the wall's pace."""

    def __init__(self, partitions: Iterable[int], slice_ms: int, idle_after: int) -> None:
        self.partitions = {number: PartitionClock(slice_ms) for number in partitions}
        self.idle_after = idle_after
        self.time: int | None = None
        self.holder: int | None = None
        """The partition that holds time back, unless all are idle."""
        self._idle_for = 0

    def admit(self, partition: int, times: Ints) -> Bools:
        was_asleep = all(map(self.is_idle, self.partitions))
        keep = self.partitions[partition].admit(times, self.time)
        if was_asleep and keep.any():  # a feed that wakes may reach one partition a moment before the others
            for other in self.partitions.values():
                other.quiet = 0
        return keep

    def is_idle(self, partition: int) -> bool:
        return self.partitions[partition].quiet >= self.idle_after

    def tick(self, drained: Mapping[int, int], now: int) -> None:
        for number, partition in self.partitions.items():
            partition.listen(drained.get(number), now)
        newest = {number: partition.watermark.newest for number, partition in self.partitions.items()}
        if active := [number for number in self.partitions if not self.is_idle(number)]:
            self.holder = min(active, key=lambda number: (newest[number] is not None, newest[number] or 0))
            self._idle_for = 0
            self._reach(newest[self.holder])
            return
        self.holder = None
        self._reach(max((time for time in newest.values() if time is not None), default=None))
        idle_for = min(partition.quiet for partition in self.partitions.values()) - self.idle_after
        if self.time is not None:
            self._reach(min(self.time + idle_for - self._idle_for, now))
        self._idle_for = idle_for

    def held(self) -> set[int]:
        """The partitions that have run so far ahead that they should wait, which bounds memory under a backlog."""
        allowed = MAX_RECORDS_AHEAD // len(self.partitions)
        time = -(2**63) if self.time is None else self.time
        return {
            n
            for n, partition in self.partitions.items()
            if partition.records_after(time) > allowed and n != self.holder
        }

    def _reach(self, time: int | None) -> None:
        if time is not None and (self.time is None or time > self.time):
            self.time = time

    def state(self) -> dict[str, Any]:
        """Silence is not saved: our own downtime says nothing about the feed."""
        return {
            "time": self.time,
            "lanes": {n: partition.watermark.state() for n, partition in self.partitions.items()},
        }

    def load(self, state: dict[str, Any]) -> None:
        self.time = state["time"]
        for number in self.partitions.keys() & state["lanes"].keys():
            self.partitions[number].watermark.load(state["lanes"][number])
