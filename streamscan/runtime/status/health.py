"""Where the daemon's parts report how they are doing, for the probes, /metrics and the live page."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from streamscan.monitor.core import Status
from streamscan.runtime.live.ports import Key
from streamscan.web.recorder import Recorder


@dataclass(frozen=True)
class PartitionReport:
    number: int
    newest: int | None
    lag: int | None
    idle: bool
    holds_time: bool


@dataclass(frozen=True)
class ShardReport:
    recorder: Recorder
    status: Status
    time: int | None
    partitions: list[PartitionReport]


class Heartbeat:
    """How one part is doing. It is ready from its first beat."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.last_beat = clock()
        self.ready = False
        self.obstacle = ""
        """Why it makes no progress, where that is known."""
        self.report: ShardReport | None = None
        self.computing_since: float | None = None

    def beat(self, ready: bool = True) -> None:
        self.last_beat, self.ready = self._clock(), ready

    def named(self, owner: Key | str) -> str:
        return f"{owner} ({self.obstacle})" if self.obstacle else str(owner)

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Marks work that waits for no other service."""
        self.computing_since = self._clock()
        try:
            yield
        finally:
            self.computing_since = None


class Health:
    def __init__(self, stalled_after: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.stalled_after = stalled_after
        self._clock = clock
        self._heartbeats: dict[Key | str, Heartbeat] = {}

    @contextmanager
    def registered(self, owner: Key | str) -> Iterator[Heartbeat]:
        """Shards are keyed by `Key`, and other parts by a name."""
        self._heartbeats[owner] = Heartbeat(self._clock)
        try:
            yield self._heartbeats[owner]
        finally:
            del self._heartbeats[owner]

    def stalled(self) -> list[str]:
        oldest = self._clock() - self.stalled_after
        return [beat.named(owner) for owner, beat in self._parts() if beat.last_beat < oldest]

    def hung(self) -> list[str]:
        """The parts that are stuck inside this process, which a restart might free."""
        oldest = self._clock() - self.stalled_after
        starts = {owner: heartbeat.computing_since for owner, heartbeat in self._parts()}
        return [str(owner) for owner, since in starts.items() if since is not None and since < oldest]

    def unready(self) -> list[str]:
        return (
            [heartbeat.named(owner) for owner, heartbeat in self._parts() if not heartbeat.ready]
            if self._heartbeats
            else ["daemon"]
        )

    def reports(self) -> dict[Key, ShardReport]:
        heartbeats = self._parts()
        return dict(
            sorted(
                (key, heartbeat.report) for key, heartbeat in heartbeats if isinstance(key, Key) and heartbeat.report
            )
        )

    def _parts(self) -> list[tuple[Key | str, Heartbeat]]:
        """A copy, since /metrics asks from another thread."""
        return list(self._heartbeats.copy().items())
