"""The loop of one shard: read, scan off the event loop, commit."""

import asyncio
import logging
import time
from dataclasses import dataclass

from streamscan.config.monitor import MonitorSettings
from streamscan.monitor.core import Status
from streamscan.runtime.live.ports import Key, Output, Reading, Source, Store
from streamscan.runtime.live.service import Service, wall_time
from streamscan.runtime.live.shard import Shard
from streamscan.runtime.status.health import Heartbeat, PartitionReport, ShardReport
from streamscan.runtime.status.progress import ProgressLogger
from streamscan.timeline.calendar import iso
from streamscan.web.recorder import Recorder

_BACKLOG_SHARE = 0.2  # of the time, that commits of alerts may take while there is a backlog
_ROUTINE_SHARE = 0.05  # of the time, that commits without an alert may take
_MAX_WAITING_LETTERS = 1000
_PAUSE_SECONDS = 0.005

log = logging.getLogger(__name__)


@dataclass
class CommitPolicy:
    """A state that takes long to save is saved less often."""

    every: float
    ended: float
    took: float = 0.0

    def is_due(self, output: Output, backlog: bool, now: float) -> bool:
        if len(output.dead_letters) >= _MAX_WAITING_LETTERS:
            return True
        if output.alerts or output.forecasts:
            return not backlog or now - self.ended >= self.took / _BACKLOG_SHARE
        return now - self.ended >= max(self.every, self.took / _ROUTINE_SHARE)


class PollLoop:
    """Call `restore`, then `run`."""

    shard: Shard
    _status: Status

    def __init__(self, service: Service, key: Key, settings: MonitorSettings, source: Source, store: Store) -> None:
        self.service = service
        self.key = key
        self.settings = settings
        self.source = source
        self.store = store
        self.meters = service.meters.of_shard(key)
        self._policy = CommitPolicy(service.config.live.commit_every.ms / 1000, time.monotonic())
        self._progress = ProgressLogger(key)
        self._reading = Reading()
        self._position: object = None

    async def restore(self) -> None:
        service, source = self.service, self.source
        geography, live = service.geographies[self.key.name], service.config.live
        self.shard = await asyncio.to_thread(
            Shard, self.key, self.settings, geography, source.partitions, live, self.meters, service.executor
        )
        if saved := await self.store.load(self.key):
            self._position = await asyncio.to_thread(self.shard.restore, saved, source.name)
            until = self.shard.monitor.closed_until
            log.info("%s: restored%s", self.key, "" if until is None else f", scanned up to {iso(until)}")
        else:
            log.info("%s: no saved state, so reading %s from its start", self.key, source.name)

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set or the source ends. After an exception, memory is ahead of the store: discard it."""
        with self.service.health.registered(self.key) as heartbeat:
            try:
                await self.source.open(self._position)
                if self._position is None:  # or a crash would forget where we began, and miss a file rotated since
                    await self._commit()
                await self._loop(heartbeat, stop)
            finally:
                self.meters.omissions.tell(last=True)
                self.meters.adjustments.tell(last=True)
                await self.source.close()

    async def _loop(self, heartbeat: Heartbeat, stop: asyncio.Event) -> None:
        shard = self.shard
        recorder = Recorder(shard.monitor, recent=True)
        self._status = await asyncio.to_thread(shard.monitor.status)
        while not stop.is_set() and await self._read():
            if idle := not (shard.behind or self._reading.arrivals):  # a thread would cost more than the work
                shard.take(self._reading, wall_time())
            if not idle or shard.has_work(wall_time()):
                with heartbeat.computing():
                    await asyncio.to_thread(self._turn, not (idle or shard.behind))
            shard.report()
            if shard.changed and self._policy.is_due(shard.output, self._backlog, time.monotonic()):
                await self._commit()
            heartbeat.report = ShardReport(recorder, self._status, shard.clock.time, self._partitions())
            self._progress.tell(self._status)
            heartbeat.obstacle = self._reading.obstacle
            if self._reading.reachable:
                heartbeat.beat()
        if shard.changed and self._reading.reachable:
            await self._commit()

    @property
    def _backlog(self) -> bool:
        # A feed that is merely busy always has a few records on the way.
        return self.shard.behind or sum(self._reading.lag.values()) > 10_000

    async def _read(self) -> bool:
        if self.shard.behind:
            return True
        reading = await self.source.read(not self.shard.output.alerts, self.shard.clock.held())
        if reading is not None:
            self._reading = reading
            if self.shard.output.alerts and not reading.arrivals:  # nothing else in this turn would let others run
                await asyncio.sleep(_PAUSE_SECONDS)
        return reading is not None

    def _turn(self, take: bool) -> None:
        if take:
            self.shard.take(self._reading, wall_time())
        if self.shard.scan(wall_time()):
            self._status = self.shard.monitor.status()

    async def _commit(self) -> None:
        began = time.monotonic()
        saved, output = await asyncio.to_thread(self.shard.checkpoint, self.source.name, self.source.position())
        await self.store.commit(self.key, saved, output)
        self._policy.ended = time.monotonic()
        self._policy.took = self._policy.ended - began
        self.meters.committed(self._policy.took, self.shard.checkpoints.size, output.alerts)
        self._progress.rejected(output.dead_letters)
        if output.alerts:
            await asyncio.to_thread(self.service.announce, output.alerts)

    def _partitions(self) -> list[PartitionReport]:
        clock = self.shard.clock
        return [
            PartitionReport(
                n, partition.watermark.newest, self._reading.lag.get(n), clock.is_idle(n), n == clock.holder
            )
            for n, partition in clock.partitions.items()
        ]
