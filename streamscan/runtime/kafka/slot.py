"""Runs everything that belongs to one state partition, and starts over from committed state after a fault."""

import asyncio
import logging
from collections import defaultdict

from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import Duration
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.alert_log import AlertLog
from streamscan.runtime.kafka.contact import Contact
from streamscan.runtime.kafka.placement import Duties
from streamscan.runtime.kafka.source import TopicSource
from streamscan.runtime.kafka.store import TopicStore, written_topics
from streamscan.runtime.kafka.topics import Topics
from streamscan.runtime.live.ports import Key
from streamscan.runtime.live.pump import Pump
from streamscan.runtime.live.retirement import retire
from streamscan.runtime.live.service import Service
from streamscan.runtime.sinks.build import build_sink
from streamscan.runtime.sinks.courier import Courier
from streamscan.runtime.sqlite import Saved, SqliteStore
from streamscan.runtime.status.board import Post
from streamscan.runtime.tasks import rest, together

_RETRY_SECONDS = 2  # longer than a heartbeat, so that a fenced owner learns of its loss before it tries again

log = logging.getLogger(__name__)


class Slot:
    def __init__(self, service: Service, partition: int, duties: Duties, topics: Topics) -> None:
        self.service = service
        self.config = service.config
        self.partition = partition
        self.duties = duties
        self.stop = asyncio.Event()
        self._topics = topics
        self._contacts: defaultdict[Key, Contact] = defaultdict(Contact)
        self._denied_groups: set[str] = set()
        self._fault = ""

    async def run(self) -> None:
        with self.service.board.posted(f"state partition {self.partition}") as post:
            while not self.stop.is_set():
                try:
                    await self._attempt(post)
                except clients.FAULTS as error:
                    post.ready = False
                    self._note(clients.explain(error))
                    await rest(self.stop, _RETRY_SECONDS)

    async def _attempt(self, post: Post) -> None:
        limits, meters = await self._topics.limits(written_topics(self.config)), self.service.meters
        async with TopicStore(self.config, self.partition, self._seed, limits, meters, self._denied_groups) as store:
            await together([*(self._duty(key, store) for key in self.duties), self._pulse(post, store)])

    async def _duty(self, key: Key, store: TopicStore) -> None:
        if not self.duties[key]:
            await retire(self.service, key, store)
        elif key.kind == "monitor":
            await self._shard(key, store)
        else:
            await self._sink(key, store)

    def _note(self, fault: str) -> None:
        self.service.meters.recoveries.inc()
        if fault != self._fault:
            log.warning("%s: going back to the committed state: %s", ", ".join(map(str, self.duties)), fault)
        self._fault = fault

    async def _pulse(self, post: Post, store: TopicStore) -> None:
        """A fault is over once every shard and sink has committed again, which each soon tries."""
        running = {key for key, partitions in self.duties.items() if partitions}
        while not self.stop.is_set():
            if running <= store.committed:
                self._fault = ""
            if not self._fault:
                post.beat()
            await rest(self.stop, 0.5)

    async def _shard(self, key: Key, store: TopicStore) -> None:
        settings = next(monitor for monitor in self.config.monitors if monitor.name == key.name)
        lanes = range(self.duties[key]) if key.partition is None else [key.partition]
        if key.partition is not None:
            settings = _with_share_of_budget(settings, self.duties[key])
        source = TopicSource(self.config.kafka, settings, lanes, self._contacts[key], self.service.meters)
        pump = Pump(self.service, key, settings, source, store)
        with self.service.board.posted(f"restoring {key}"):
            await pump.restore()
        await pump.run(self.stop)

    async def _sink(self, key: Key, store: TopicStore) -> None:
        on_files = {monitor.name for monitor in self.config.monitors if not monitor.topic}  # delivered from SQLite
        undelivered = self.service.meters.undelivered(key.name)
        alerts = AlertLog(self.config.kafka, self.config.alert_topics[0], self.duties[key], on_files, undelivered)
        sink = build_sink(self.config.named_sinks[key.name], self.config.kafka, undelivered)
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
