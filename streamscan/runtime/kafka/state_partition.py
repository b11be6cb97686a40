"""Runs everything that belongs to one state partition, and starts over from committed state after a fault."""

import asyncio
import logging
from collections import defaultdict

from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import Duration
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.alert_log import AlertLog
from streamscan.runtime.kafka.placement import Assignments
from streamscan.runtime.kafka.pool import ConsumerPool
from streamscan.runtime.kafka.reachability import Reachability
from streamscan.runtime.kafka.source import TopicSource
from streamscan.runtime.kafka.store import TopicStore, written_topics
from streamscan.runtime.kafka.topics import TopicAdmin
from streamscan.runtime.live.poll_loop import PollLoop
from streamscan.runtime.live.ports import Key
from streamscan.runtime.live.retirement import retire
from streamscan.runtime.live.service import Service
from streamscan.runtime.sinks.build import build_selection, build_sink
from streamscan.runtime.sinks.dispatcher import SinkDispatcher
from streamscan.runtime.sinks.trial import TEST_MONITOR
from streamscan.runtime.sqlite import Saved, SqliteStore
from streamscan.runtime.status.health import Heartbeat
from streamscan.runtime.tasks import rest, together

_RETRY_SECONDS = 2  # longer than a heartbeat, so that a fenced owner learns of its loss before it tries again

log = logging.getLogger(__name__)


class StatePartition:
    def __init__(
        self, service: Service, partition: int, assignments: Assignments, topics: TopicAdmin, pool: ConsumerPool
    ) -> None:
        self.service = service
        self.config = service.config
        self.partition = partition
        self.assignments = assignments
        self.stop = asyncio.Event()
        self._topics = topics
        self._pool = pool
        self._reachability: defaultdict[Key, Reachability] = defaultdict(Reachability)
        self._denied_groups: set[str] = set()
        self._fault = ""

    async def run(self) -> None:
        with self.service.health.registered(f"state partition {self.partition}") as heartbeat:
            while not self.stop.is_set():
                try:
                    await self._attempt(heartbeat)
                except clients.FAULTS as error:
                    heartbeat.ready = False
                    self._note(clients.explain(error))
                    await rest(self.stop, _RETRY_SECONDS)

    async def _attempt(self, heartbeat: Heartbeat) -> None:
        limits, meters = await self._topics.limits(written_topics(self.config)), self.service.meters
        async with TopicStore(self.config, self.partition, self._seed, limits, meters, self._denied_groups) as store:
            await together(
                [*(self._run_assigned(key, store) for key in self.assignments), self._report_health(heartbeat, store)]
            )

    async def _run_assigned(self, key: Key, store: TopicStore) -> None:
        if not self.assignments[key]:
            await retire(self.service, key, store)
        elif key.kind == "monitor":
            await self._shard(key, store)
        else:
            await self._sink(key, store)

    def _note(self, fault: str) -> None:
        self.service.meters.recoveries.inc()
        if fault != self._fault:
            log.warning("%s: going back to the committed state: %s", ", ".join(map(str, self.assignments)), fault)
        self._fault = fault

    async def _report_health(self, heartbeat: Heartbeat, store: TopicStore) -> None:
        """A fault is over once every shard and sink has committed again, which each soon tries."""
        running = {key for key, partitions in self.assignments.items() if partitions}
        while not self.stop.is_set():
            if running <= store.committed:
                self._fault = ""
            if not self._fault:
                heartbeat.beat()
            await rest(self.stop, 0.5)

    async def _shard(self, key: Key, store: TopicStore) -> None:
        settings = next(monitor for monitor in self.config.monitors if monitor.name == key.name)
        partitions = range(self.assignments[key]) if key.partition is None else [key.partition]
        if key.partition is not None:
            settings = _with_share_of_budget(settings, self.assignments[key])
        source = TopicSource(self._pool, settings, partitions, self._reachability[key], self.service.meters)
        poll_loop = PollLoop(self.service, key, settings, source, store)
        with self.service.health.registered(f"restoring {key}"):
            await poll_loop.restore()
        await poll_loop.run(self.stop)

    async def _sink(self, key: Key, store: TopicStore) -> None:
        on_files = {monitor.name for monitor in self.config.monitors if not monitor.topic}  # delivered from SQLite
        without = on_files | {TEST_MONITOR}  # `test-alert` sends to each sink itself
        undelivered = self.service.meters.undelivered(key.name)
        alerts = AlertLog(self.config.kafka, self.config.alert_topics[0], self.assignments[key], without, undelivered)
        settings = self.config.named_sinks[key.name]
        sink, selection = build_sink(settings, self.config, undelivered), build_selection(settings)
        async with SinkDispatcher(key, sink, alerts, store, self.service.meters, selection) as dispatcher:
            await dispatcher.run(self.stop)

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
