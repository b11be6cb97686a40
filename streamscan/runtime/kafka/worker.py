"""A member of the consumer group on the state topic. Owning a partition of it means running its shards."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition

from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.inventory import stored_shards
from streamscan.runtime.kafka.placement import Assignments, assignor, place
from streamscan.runtime.kafka.pool import ConsumerPool
from streamscan.runtime.kafka.state_partition import StatePartition
from streamscan.runtime.kafka.store import written_topics
from streamscan.runtime.kafka.topics import DEAD_LETTER_TOPIC, OUTPUT_TOPIC, TopicAdmin
from streamscan.runtime.live.ports import Key
from streamscan.runtime.live.service import Service
from streamscan.runtime.status.health import Heartbeat
from streamscan.runtime.tasks import rest, together

_HANDOVER_SECONDS = 20  # for a last commit; the next owner redoes whatever misses it
_CHECK_SECONDS = 1
_CONNECT_SECONDS = 10
_INVENTORY_SECONDS = 300

log = logging.getLogger(__name__)


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    """Passes one member's rebalances on, until it is dismissed. One may still end while that member closes."""

    def __init__(self, member: AIOKafkaConsumer, own: Callable[[set[int] | None], Awaitable[None]]) -> None:
        self.dismissed = False
        self._member = member
        self._own = own

    async def on_partitions_revoked(self, _: Collection[TopicPartition]) -> None:
        if not self.dismissed:
            await self._own(None)

    async def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._member.pause(*assigned)  # each state partition reads its state itself, once it has fenced the last owner
        if not self.dismissed:
            await self._own({partition.partition for partition in assigned})


class Worker:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.config = service.config
        self.kafka = service.config.kafka
        self._inputs = {monitor.topic for monitor in self.config.monitors if monitor.topic}
        self._sizes: dict[str, int] = {}
        self._owned: set[int] | None = None  # None while the group is rebalancing
        self._running: dict[int, tuple[StatePartition, asyncio.Task[None]]] = {}
        self._changing = asyncio.Lock()
        self._stored: dict[int, set[Key]] = {}  # the shards found in each state partition
        self._topics = TopicAdmin(self.kafka, _CONNECT_SECONDS)
        self._pool = ConsumerPool(self.kafka)
        self._down = False

    async def run(self, stop: asyncio.Event, first: bool = True) -> None:
        """Only the `first` worker of a process gives up if no broker answers, since its address may be wrong."""
        health = self.service.health
        with health.registered("kafka") as heartbeat, health.registered(f"group {self.kafka.group}") as group:
            try:
                if first:
                    await self._topics.connect()
                if await self._prepare(stop):
                    await self._work(heartbeat, group, stop)
            finally:
                self.service.meters.superseded.set(0)
                await self._topics.close()

    async def _prepare(self, stop: asyncio.Event) -> bool:
        while not stop.is_set():
            try:
                await self._create_topics()
                await self._check_topics()
            except clients.FAULTS as error:
                self._note_down(error)
                await rest(stop, _CHECK_SECONDS)
            else:
                for topic in sorted(self._inputs - self._sizes.keys()):
                    log.warning("topic %s does not exist; waiting for it", topic)
                return True
        return False

    async def _work(self, heartbeat: Heartbeat, group: Heartbeat, stop: asyncio.Event) -> None:
        membership, inventory = tasks = asyncio.create_task(self._belong()), asyncio.create_task(self._take_stock())
        try:
            await together([self._watch(heartbeat, stop), self._supervise(tasks, group, stop)])
        finally:
            inventory.cancel()
            membership.cancel()  # it commits before it leaves the group
            await asyncio.wait(tasks)
            await self._own(None)  # in case it was cancelled while doing just that

    async def _own(self, partitions: set[int] | None) -> None:
        self._owned = partitions
        await self._arrange()
        if partitions is not None:
            assignments = [
                str(key)
                for partition, _ in self._running.values()
                for key, size in partition.assignments.items()
                if size
            ]
            log.info("this worker now runs %s", ", ".join(assignments) or "nothing, and stands by")

    def _note_choice(self, config_hash: str) -> None:
        own = self.service.revision.hash
        self.service.meters.superseded.set(config_hash != own)
        if config_hash != own:
            self._stored.clear()  # the other may add shards
            log.warning("workers with the newer configuration %s do all the work; this one has %s", config_hash, own)

    async def _create_topics(self) -> None:
        await self._topics.ensure_state()
        _, dead_letters, *outputs = written_topics(self.config)
        await self._topics.ensure(dead_letters, DEAD_LETTER_TOPIC)
        for topic in outputs:
            await self._topics.ensure(topic, OUTPUT_TOPIC)

    def _plan(self) -> dict[int, Assignments]:
        return place(self.config, self._sizes, [key for keys in self._stored.values() for key in keys])

    async def _take_stock(self) -> None:
        """Find the shards that an earlier configuration left. This reads whole partitions, so each only once."""
        while True:
            if unread := (self._owned or set()) - self._stored.keys():
                with suppress(*clients.FAULTS):  # `_watch` and the state partitions report them
                    self._stored |= await asyncio.wait_for(stored_shards(self.kafka, unread), _INVENTORY_SECONDS)
            await asyncio.sleep(_CHECK_SECONDS)

    async def _belong(self) -> None:
        """Stay in the group. Polling is how aiokafka learns that we are alive, and how it reports faults."""
        session, told = self.kafka.session_timeout.ms, ""
        topic, count = self.kafka.state_topic, self.kafka.state_partitions
        strategy = assignor(topic, count, self._plan, self.service.revision, self._note_choice)
        while True:
            member = listener = None
            try:
                member = await clients.consumer(
                    self.kafka,
                    group_id=self.kafka.group,
                    auto_offset_reset="latest",
                    session_timeout_ms=session,
                    heartbeat_interval_ms=min(1000, session // 4),
                    rebalance_timeout_ms=1000 * (_HANDOVER_SECONDS + 10),
                    request_timeout_ms=1000 * (_HANDOVER_SECONDS + 20),
                    partition_assignment_strategy=[strategy],
                )
                member.subscribe([topic], listener=(listener := _Listener(member, self._own)))
                while True:
                    await member.getmany(timeout_ms=1000)
            except clients.FAULTS as error:
                if not self._down and told != (told := clients.explain(error)):
                    log.warning("joining group %s again: %s", self.kafka.group, told)
            finally:
                if listener:
                    listener.dismissed = True
                await self._own(None)
                await clients.dismiss(member)
            await asyncio.sleep(_CHECK_SECONDS)

    async def _watch(self, heartbeat: Heartbeat, stop: asyncio.Event) -> None:
        """Notice new topics and partitions."""
        while not stop.is_set():
            try:
                await self._check_topics()
            except clients.FAULTS as error:
                self._note_down(error)
                heartbeat.ready = False
            else:
                if self._down:
                    log.info("Kafka answers again")
                self._down = False
                await self._arrange()
                heartbeat.beat(ready=self._inputs <= self._sizes.keys())
            await rest(stop, _CHECK_SECONDS)

    def _note_down(self, error: Exception) -> None:
        if not self._down:
            log.warning("Kafka does not answer, so event time stands still: %s", clients.explain(error))
        self._down = True

    async def _check_topics(self) -> None:
        written = written_topics(self.config)
        found = await self._topics.partitions({*self._inputs, *written})
        self._sizes |= found  # a broker that has just started may not know a topic yet, so none is ever forgotten
        if not found.keys() >= set(written):
            await self._create_topics()

    async def _supervise(self, tasks: Collection[asyncio.Task[None]], group: Heartbeat, stop: asyncio.Event) -> None:
        """A state partition handles Kafka's faults itself. Any other, such as corrupt state, ends the daemon."""
        while not stop.is_set():
            if self._owned is None:
                group.ready = False
            else:
                group.beat()
            for task in (*tasks, *(task for _, task in self._running.values())):
                if task.done() and not task.cancelled():
                    task.result()
            await rest(stop, 0.2)

    async def _arrange(self) -> None:
        """Make the running state partitions match what this worker owns."""
        async with self._changing:
            wanted = {n: assignments for n, assignments in self._plan().items() if n in (self._owned or ())}
            leaving = {
                n: (s, t) for n, (s, t) in self._running.items() if s.assignments != wanted.get(n) or s.stop.is_set()
            }
            for partition, _ in leaving.values():
                partition.stop.set()
            if tasks := [task for _, task in leaving.values()]:
                for late in (await asyncio.wait(tasks, timeout=0 if self._down else _HANDOVER_SECONDS))[1]:
                    late.cancel()
                await asyncio.wait(tasks)
            for number, (_, task) in leaving.items():
                if task.cancelled() or not task.exception():  # a failed one stays for `_supervise` to find
                    del self._running[number]
            for number in wanted.keys() - self._running.keys():
                partition = StatePartition(self.service, number, wanted[number], self._topics, self._pool)
                self._running[number] = partition, asyncio.create_task(partition.run())
