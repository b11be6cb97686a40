"""Runs everything that belongs to one state partition, and starts over from committed state after a fault."""

import asyncio
import logging
from collections.abc import Callable

from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import Duration
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.alert_log import AlertLog
from streamscan.runtime.kafka.placement import Duties
from streamscan.runtime.kafka.source import TopicSource
from streamscan.runtime.kafka.store import TopicStore
from streamscan.runtime.live.holes import Span
from streamscan.runtime.live.ports import Key
from streamscan.runtime.live.pump import Pump
from streamscan.runtime.live.service import Service
from streamscan.runtime.sinks.build import build_sink
from streamscan.runtime.sinks.courier import Courier
from streamscan.runtime.sqlite import Saved, SqliteStore
from streamscan.runtime.status.board import Post
from streamscan.runtime.tasks import rest, together

_RETRY_SECONDS = 2  # longer than a heartbeat, so that a fenced owner learns of its loss before it tries again

log = logging.getLogger(__name__)


class Slot:
    def __init__(self, service: Service, partition: int, duties: Duties, outage: Callable[[], Span | None]) -> None:
        self.service = service
        self.config = service.config
        self.partition = partition
        self.duties = duties
        self.stop = asyncio.Event()
        self._outage = outage
        self._fault = ""

    async def run(self) -> None:
        with self.service.board.posted(f"state partition {self.partition}") as post:
            while not self.stop.is_set():
                try:
                    async with TopicStore(self.config, self.partition, self._seed) as store:
                        jobs = [
                            self._shard(k, store) if k.kind == "monitor" else self._sink(k, store) for k in self.duties
                        ]
                        await together([*jobs, self._pulse(post, store)])
                except clients.FAULTS as error:
                    post.ready = False
                    self._note(clients.explain(error))
                    await rest(self.stop, _RETRY_SECONDS)

    def _note(self, fault: str) -> None:
        self.service.meters.recoveries.inc()
        if fault != self._fault:
            log.warning("%s: going back to the committed state: %s", ", ".join(map(str, self.duties)), fault)
        self._fault = fault

    async def _pulse(self, post: Post, store: TopicStore) -> None:
        """After a fault, only a commit shows that it is over. A shard soon makes one; a sink may never."""
        commits_soon = any(key.kind == "monitor" for key in self.duties)
        while not self.stop.is_set():
            if store.commits or not commits_soon:
                self._fault = ""
            if not self._fault:
                post.beat()
            await rest(self.stop, 0.5)

    async def _shard(self, key: Key, store: TopicStore) -> None:
        settings = next(monitor for monitor in self.config.monitors if monitor.name == key.name)
        lanes = range(self.duties[key]) if key.partition is None else [key.partition]
        if key.partition is not None:
            settings = _with_share_of_budget(settings, self.duties[key])
        lost = self.service.meters.lost_offsets.labels(settings.topic)
        source = TopicSource(self.config.kafka, settings, lanes, self._outage, lost)
        pump = Pump(self.service, key, settings, source, store)
        with self.service.board.posted(f"restoring {key}"):
            await pump.restore()
        await pump.run(self.stop)

    async def _sink(self, key: Key, store: TopicStore) -> None:
        on_files = {monitor.name for monitor in self.config.monitors if not monitor.topic}  # delivered from SQLite
        alerts = AlertLog(self.config.kafka, self.config.alert_topics[0], self.duties[key], without=on_files)
        sink = build_sink(self.config.named_sinks[key.name], self.config.kafka)
        async with Courier(key, sink, alerts, store, self.service.meters) as courier:
            await courier.run(self.stop)

    def _seed(self, key: Key) -> Saved | None:
        path = self.config.state
        if key.kind != "monitor" or not path:
            return None
        if key.partition is not None or not path.exists():
            reason = "it holds no state by partition" if path.exists() else "it does not exist"
            log.warning("%s: not starting from %s, since %s", key, path, reason)
            return None
        with SqliteStore(path) as store:
            return store.load(key.name)


def _with_share_of_budget(settings: MonitorSettings, shards: int) -> MonitorSettings:
    """`false_alarm_every` is a promise about the whole monitor."""
    every = Duration.of(round(shards * settings.slice.ms / settings.false_alarm_rate))
    return settings.model_copy(update={"false_alarm_every": every})
