"""Which partitions are out of reach, going by their own fetches. It reads no clock."""

from collections.abc import Iterable

from streamscan.runtime.live.event_time import CONTACT_MS
from streamscan.runtime.live.ports import Span


class Reachability:
    """It outlives a shard's consumer, since an outage often ends that too."""

    def __init__(self) -> None:
        self.outages: dict[int, Span] = {}
        """The latest of each partition."""
        self.cut_off: set[int] = set()
        self._heard: dict[int, int] = {}

    def hear(self, partition: int, time: int) -> None:
        """The partition answered a fetch at this time, or was not being asked."""
        last = self._heard[partition]
        if time - last > CONTACT_MS:
            self.outages[partition] = last, time
        self._heard[partition] = max(last, time)

    def judge(self, now: int) -> set[int]:
        """Returns the partitions that have just gone out of reach."""
        silent = {partition for partition, last in self._heard.items() if now - last > CONTACT_MS}
        self.outages |= {partition: (self._heard[partition], now) for partition in silent}
        new, self.cut_off = silent - self.cut_off, silent
        return new

    def expect(self, partitions: Iterable[int], now: int) -> None:
        self._heard = dict.fromkeys(partitions, now) | self._heard
