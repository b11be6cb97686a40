"""A member of the consumer group on the state topic. Owning a partition of it means running its shards."""

import asyncio
import logging
from collections.abc import Collection

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition

from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.placement import Duties, assignor, place
from streamscan.runtime.kafka.slot import Slot
from streamscan.runtime.kafka.topics import DEAD_LETTER_TOPIC, OUTPUT_TOPIC, Topics
from streamscan.runtime.live.holes import Span
from streamscan.runtime.live.service import Service, wall_time
from streamscan.runtime.status.board import Post
from streamscan.runtime.tasks import rest, together

_HANDOVER_SECONDS = 20  # for a last commit; the next owner redoes whatever misses it
_SURVEY_SECONDS = 1
_CONNECT_SECONDS = 10

log = logging.getLogger(__name__)


class Worker(ConsumerRebalanceListener):  # type: ignore[misc]
    _member: AIOKafkaConsumer

    def __init__(self, service: Service) -> None:
        self.service = service
        self.config = service.config
        self.kafka = service.config.kafka
        self._inputs = {monitor.topic for monitor in self.config.monitors if monitor.topic}
        self._sizes: dict[str, int] = {}
        self._owned: set[int] | None = None  # None while the group is rebalancing
        self._slots: dict[int, tuple[Slot, asyncio.Task[None]]] = {}
        self._changing = asyncio.Lock()
        self._outage: Span | None = None
        self._down = False

    async def run(self, stop: asyncio.Event) -> None:
        with self.service.board.posted("kafka") as post:
            async with Topics(self.kafka, _CONNECT_SECONDS) as topics:
                await self._create_topics(topics)
                await self._survey(topics)
                for topic in sorted(self._inputs - self._sizes.keys()):
                    log.warning("topic %s does not exist; waiting for it", topic)
                membership = asyncio.create_task(self._belong())
                try:
                    await together([self._watch(topics, post, stop), self._supervise(membership, stop)])
                finally:
                    membership.cancel()
                    await self._release()
                    await asyncio.wait([membership])

    async def on_partitions_revoked(self, _: Collection[TopicPartition]) -> None:
        await self._release()

    async def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._member.pause(*assigned)  # each slot reads its state itself, once it has fenced the last owner
        self._owned = {partition.partition for partition in assigned}
        await self._arrange()
        duties = [str(key) for slot, _ in self._slots.values() for key in slot.duties]
        log.info("this worker now runs %s", ", ".join(duties) or "nothing, and stands by")

    async def _create_topics(self, topics: Topics) -> None:
        await topics.ensure_state()
        await topics.ensure(self.kafka.dead_letter_topic, DEAD_LETTER_TOPIC)
        forecasts = [m.forecast.topic for m in self.config.monitors if m.topic and m.forecast and m.forecast.topic]
        for topic in (*self.config.alert_topics, *forecasts):
            await topics.ensure(topic, OUTPUT_TOPIC)

    def _plan(self) -> dict[int, Duties]:
        return place(self.config, self._sizes)

    async def _belong(self) -> None:
        """Stay in the group. Polling is how aiokafka learns that we are alive, and how it reports faults."""
        session, told = self.kafka.session_timeout.ms, ""
        while True:
            member = None
            try:
                self._member = member = await clients.consumer(
                    self.kafka,
                    group_id=self.kafka.group,
                    auto_offset_reset="latest",
                    session_timeout_ms=session,
                    heartbeat_interval_ms=min(1000, session // 4),
                    rebalance_timeout_ms=1000 * (_HANDOVER_SECONDS + 10),
                    request_timeout_ms=1000 * (_HANDOVER_SECONDS + 20),
                    partition_assignment_strategy=[
                        assignor(self.kafka.state_topic, self.kafka.state_partitions, self._plan)
                    ],
                )
                member.subscribe([self.kafka.state_topic], listener=self)
                while True:
                    await member.getmany(timeout_ms=1000)
            except clients.FAULTS as error:
                if not self._down and told != (told := clients.explain(error)):
                    log.warning("joining group %s again: %s", self.kafka.group, told)
            finally:
                await self._release()
                await clients.dismiss(member)
            await asyncio.sleep(_SURVEY_SECONDS)

    async def _watch(self, topics: Topics, post: Post, stop: asyncio.Event) -> None:
        """Notice new topics and partitions, and outages."""
        while not stop.is_set():
            try:
                await self._survey(topics)
            except clients.FAULTS as error:
                if not self._down:
                    log.warning("Kafka does not answer, so event time stands still: %s", clients.explain(error))
                began = self._outage[0] if self._outage and self._down else wall_time()
                self._outage, self._down, post.ready = (began, wall_time()), True, False
            else:
                if self._down:
                    log.info("Kafka answers again")
                self._down = False
                await self._arrange()
                post.beat(ready=self._owned is not None and self._inputs <= self._sizes.keys())
            await rest(stop, _SURVEY_SECONDS)

    async def _survey(self, topics: Topics) -> None:
        # A broker that has just started may not know a topic yet, so none is ever forgotten.
        self._sizes |= await topics.partitions([*self._inputs, self.config.alert_topics[0]])

    async def _supervise(self, membership: asyncio.Task[None], stop: asyncio.Event) -> None:
        """A slot handles Kafka's faults itself. Any other, such as corrupt state, ends the daemon."""
        while not stop.is_set():
            for task in (membership, *(task for _, task in self._slots.values())):
                if task.done() and not task.cancelled():
                    task.result()
            await rest(stop, 0.2)

    async def _release(self) -> None:
        self._owned = None
        await self._arrange()

    async def _arrange(self) -> None:
        """Make the running slots match what this worker owns."""
        async with self._changing:
            wanted = {n: duties for n, duties in self._plan().items() if n in (self._owned or ())}
            leaving = {n: pair for n, pair in self._slots.items() if pair[0].duties != wanted.get(n)}
            for slot, _ in leaving.values():
                slot.stop.set()
            if tasks := [task for _, task in leaving.values()]:
                for late in (await asyncio.wait(tasks, timeout=0 if self._down else _HANDOVER_SECONDS))[1]:
                    late.cancel()
                await asyncio.wait(tasks)
            for number, (_, task) in leaving.items():
                if task.cancelled() or not task.exception():  # a failed one stays for `_supervise` to find
                    del self._slots[number]
            for number in wanted.keys() - self._slots.keys():
                slot = Slot(self.service, number, wanted[number], lambda: self._outage)
                self._slots[number] = slot, asyncio.create_task(slot.run())
