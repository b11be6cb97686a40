"""Which partitions are out of reach, going by their own fetches. It reads no clock."""

from collections.abc import Iterable

from streamscan.runtime.live.clock import CONTACT_MS
from streamscan.runtime.live.ports import Span


class Contact:
    """It outlives a shard's consumer, since an outage often ends that too."""

    def __init__(self) -> None:
        self.outages: dict[int, Span] = {}
        """The latest of each partition."""
        self.cut_off: set[int] = set()
        self._heard: dict[int, int] = {}

    def hear(self, lane: int, time: int) -> None:
        """The partition answered a fetch at this time, or was not being asked."""
        last = self._heard[lane]
        if time - last > CONTACT_MS:
            self.outages[lane] = last, time
        self._heard[lane] = max(last, time)

    def judge(self, now: int) -> set[int]:
        """Returns the partitions that have just gone out of reach."""
        silent = {lane for lane, last in self._heard.items() if now - last > CONTACT_MS}
        self.outages |= {lane: (self._heard[lane], now) for lane in silent}
        new, self.cut_off = silent - self.cut_off, silent
        return new

    def expect(self, lanes: Iterable[int], now: int) -> None:
        self._heard = dict.fromkeys(lanes, now) | self._heard
