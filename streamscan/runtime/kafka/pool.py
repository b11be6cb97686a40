"""Keeps a worker's connections from growing with its monitors.

Up to `OWN_CONSUMERS` shards each read with a consumer of their own. Beyond that, shards that have caught up read from
one shared `Tail`, and the others take turns with those consumers. All that is difficult about a log, such as a lost
position, is left to a shard's own consumer.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count

from aiokafka import AIOKafkaConsumer, TopicPartition

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.raw import Record, has_waiting_records
from streamscan.runtime.kafka.reader import Cursor, Reader
from streamscan.runtime.kafka.replication import REPLICATION_SECONDS, unreplicated
from streamscan.runtime.kafka.tail import LogEnd, Tail, wake
from streamscan.runtime.live.event_time import CONTACT_MS
from streamscan.runtime.live.service import wall_time

OWN_CONSUMERS = 16
_TURN_SECONDS, _VERIFYING_SECONDS = 2, 10  # with a consumer, while others wait for one
IDLE_SECONDS = 1  # between two looks at a quiet tail. It must be well within `CONTACT_MS`.
_LISTEN_SECONDS = 0.5


class ConsumerPool:
    def __init__(self, kafka: KafkaSettings, size: int = OWN_CONSUMERS) -> None:
        self.kafka = kafka
        self.size = size
        self.places = asyncio.Semaphore(size)
        self.waiting = 0
        self.tail = Tail(kafka, lambda: [p for reader in self._readers for p in reader.partitions.values()])
        self.unanswered: set[tuple[str, int]] = set()
        """The partitions that the log has been told are out of reach."""
        self._readers: set[PooledReader] = set()
        self._closing: set[asyncio.Task[None]] = set()
        self._idle: set[asyncio.Future[None]] = set()
        self._listening: asyncio.Task[None] | None = None
        self._following: asyncio.Task[None] | None = None

    @property
    def crowded(self) -> bool:
        return len(self._readers) > self.size

    def join(self, reader: "PooledReader") -> None:
        self._readers.add(reader)
        self._listening = self._listening or asyncio.create_task(self._listen())
        if self.crowded and not self._following:
            self._following = asyncio.create_task(self.tail.run())

    def release(self, consumer: AIOKafkaConsumer | None) -> None:
        """Its place is free once it has closed."""
        self._closing.add(task := asyncio.create_task(clients.dismiss(consumer)))
        task.add_done_callback(self._closing.discard)
        task.add_done_callback(lambda _: self.places.release())

    async def leave(self, reader: "PooledReader") -> None:
        self._readers.discard(reader)
        tasks = list(self._closing)
        if not self._readers:
            for task in filter(None, (self._listening, self._following)):
                task.cancel()
                tasks.append(task)
            self._listening = self._following = None
        if tasks:
            await asyncio.wait(tasks)

    async def more_in(self, logs: Iterable[LogEnd]) -> None:
        """Wait for a record, but not for long. Idle readers wake together, which costs far less than a timer each."""
        woken, queues = asyncio.get_running_loop().create_future(), [self._idle, *(log.waiters for log in logs)]
        for waiters in queues:
            waiters.add(woken)
        try:
            await woken
        finally:
            for waiters in queues:
                waiters.discard(woken)

    def check(self) -> None:
        """Raise what has ended a task of the pool, which no fault of Kafka does."""
        for task in (self._listening, self._following):
            if task and task.done():
                task.result()

    async def _listen(self) -> None:
        """Fetches go on while a shard scans or commits, so they are watched apart from its reads."""
        for tick in count():
            await asyncio.sleep(_LISTEN_SECONDS)
            for reader in self._readers:
                reader.on_listen()
                reader.end_turn_if_due()
            if tick % round(IDLE_SECONDS / _LISTEN_SECONDS) == 0:
                wake(self._idle)


class PooledReader(Reader):
    def __init__(
        self, pool: ConsumerPool, topic: str, partitions: Iterable[int], on_loss: Callable[[int, int], None]
    ) -> None:
        super().__init__(pool.kafka, topic, partitions, on_loss)
        self.on_listen: Callable[[], None] = lambda: None
        self._pool = pool
        self._held: set[int] = set()
        self._shared: dict[int, LogEnd] = {}  # those that it reads, in place of a consumer
        self._turn: asyncio.Task[None] | None = None  # done once it has a place in the pool
        self._turn_began = 0.0
        self._busy = False  # inside `open` or `read`
        self._watcher: asyncio.Task[None] | None = None
        self._unreplicated: set[int] = set()

    async def open(self, cursors: Mapping[int, Cursor]) -> None:
        self._pool.join(self)
        self.restore(cursors)
        with self._keeping_its_place():
            while not await self._gets_a_turn(IDLE_SECONDS):
                if self.offsets.keys() == self.partitions.keys() and self._join_the_tail():
                    self._give_way()
                    return
            await self._connect(cursors)

    async def close(self) -> None:
        self._give_way()
        await self._pool.leave(self)

    @property
    def queued(self) -> bool:
        """Whether it can read nothing until its turn comes."""
        return bool(self._turn) and not self.consumer

    def end_turn_if_due(self) -> None:
        """The pool calls this too, since a shard may not read for long, as while the schema registry is away."""
        if self._busy or not self._pool.crowded or not (self._turn and self._turn.done()):
            return
        over = time.monotonic() > self._turn_began + (_VERIFYING_SECONDS if self.unverified else _TURN_SECONDS)
        if self._join_the_tail() or (self._pool.waiting and over):
            self._give_way()

    def hold(self, held: set[int]) -> None:
        """Read no more of these partitions for now."""
        if self.consumer:
            self.consumer.pause(*(self.partitions[number] for number in held - self._held))
            self.consumer.resume(*(self.partitions[number] for number in self._held - held))
        self._held = held

    def verify(self, number: int) -> None:
        if self.consumer:  # the tail verifies itself, and so does a new consumer
            super().verify(number)

    async def read(self, limit: int, wait: bool = True) -> dict[int, list[Record]]:
        self._pool.check()
        self.end_turn_if_due()
        with self._keeping_its_place():
            if self.consumer:
                return await super().read(limit, wait)
            if self._can_read(self._shared):
                return await self._read_shared(limit, wait)
            if self._join_the_tail():
                self._give_way()
            elif await self._gets_a_turn(IDLE_SECONDS):
                await self._connect(self.cursors())
            return {}

    def heard(self, number: int) -> int | None:
        """When the partition last answered a fetch. That is now, if it is not being asked."""
        partition = self.partitions[number]
        shared = self._pool.tail.polled.get(partition)
        if not self.consumer:
            return shared
        if number in self._held or has_waiting_records(self.consumer, partition):
            return wall_time()
        return self.consumer.last_poll_timestamp(partition) or shared

    def end(self, number: int) -> tuple[int | None, int | None]:
        """Where the partition's records end, and when it confirmed that no others are on their way. None is unknown."""
        partition = self.partitions[number]
        if self.consumer:
            polled = self.consumer.last_poll_timestamp(partition)
            return self.consumer.highwater(partition), None if number in self._unreplicated else polled
        if log := self._pool.tail.logs.get(partition):
            confirmed = log is self._shared.get(number) and not (log.unreplicated or log.unverified)
            return log.highwater, self._pool.tail.polled.get(partition) if confirmed else None
        return None, None

    @contextmanager
    def _keeping_its_place(self) -> Iterator[None]:
        self._busy = True
        try:
            yield
        finally:
            self._busy = False

    def _join_the_tail(self) -> bool:
        """If that goes on from where this reader stands, in the same log."""
        logs = {n: log for n, partition in self.partitions.items() if (log := self._pool.tail.logs.get(partition))}
        self._shared = {}
        if not self._can_read(logs):
            return False
        for number, mark in self.marks.items():
            if self.consumer and number not in self.unverified:  # it has just read the mark there itself
                logs[number].mark = logs[number].mark or mark
            elif not logs[number].holds(mark):
                return False
        self._shared = logs
        return True

    def _can_read(self, logs: dict[int, LogEnd]) -> bool:
        current = self._pool.tail.logs
        return all(
            (log := logs.get(number))
            and log is current.get(partition)
            and log.first <= self.offsets[number] <= log.next
            for number, partition in self.partitions.items()
        )

    async def _read_shared(self, limit: int, wait: bool) -> dict[int, list[Record]]:
        logs = {number: log for number, log in self._shared.items() if number not in self._held}
        if wait and all(self.offsets[number] == log.next for number, log in logs.items()):
            await self._pool.more_in(logs.values())
        found = {}
        for number, log in logs.items() if self._can_read(self._shared) else ():
            records, position = log.since(self.offsets[number], max(1, limit // len(logs)))
            self.advance(number, records, position)
            if records:
                found[number] = records
        return found

    async def _connect(self, cursors: Mapping[int, Cursor]) -> None:
        await super().open(cursors)
        self.consumer.pause(*(self.partitions[number] for number in self._held))
        self._turn_began, self._watcher = time.monotonic(), asyncio.create_task(self._watch_replication())

    async def _gets_a_turn(self, seconds: float) -> bool:
        """It keeps its place in the queue."""
        self._turn = self._turn or asyncio.create_task(self._wait_for_a_place())
        return bool((await asyncio.wait([self._turn], timeout=seconds))[0])

    async def _wait_for_a_place(self) -> None:
        self._pool.waiting += 1
        try:
            await self._pool.places.acquire()
            self._turn_began = time.monotonic()
        finally:
            self._pool.waiting -= 1

    def _give_way(self) -> None:
        consumer, turn, self.consumer, self._turn = self.consumer, self._turn, None, None
        if self._watcher:
            self._watcher.cancel()
        if turn and not turn.cancel():
            self._pool.release(consumer)

    async def _watch_replication(self) -> None:
        self._unreplicated = set()
        while True:
            before = dict(self.offsets)
            await asyncio.sleep(REPLICATION_SECONDS)
            still: dict[TopicPartition, int | None] = {
                partition: self.consumer.highwater(partition)
                for number, partition in self.partitions.items()
                if self.offsets[number] == before[number] and wall_time() - (self.heard(number) or 0) <= CONTACT_MS
            }
            self._unreplicated = {partition.partition for partition in await unreplicated(self.consumer, still)}
