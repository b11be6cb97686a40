"""One consumer that follows the ends of many partitions, and keeps their latest records for any shard to read."""

import asyncio
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.raw import Record, hand_out_raw_records
from streamscan.runtime.kafka.reader import Mark
from streamscan.runtime.kafka.replication import REPLICATION_SECONDS, unreplicated
from streamscan.runtime.live.event_time import CONTACT_MS
from streamscan.runtime.live.service import wall_time
from streamscan.runtime.tasks import together

KEPT_SECONDS = 60
KEPT_BYTES = 64 << 20
_RECORD_BYTES = 200  # that a record takes beside its value
_MAX_RECORDS = 8_000
_RETRY_SECONDS = 1


class LogEnd:
    """Every committed record of one partition from offset `first` up to `next`.

    If the log proves to be another one, this is replaced and not mended.
    """

    def __init__(self, offset: int) -> None:
        self.first = self.next = offset
        self.records: list[Record] = []
        self.mark: Mark | None = None
        """The last record before `next`, if that is known."""
        self.unverified = False
        """Whether that record is being read again."""
        self.highwater: int | None = None
        self.unreplicated = False
        self.waiters: set[asyncio.Future[None]] = set()

    def holds(self, mark: Mark) -> bool:
        records, _ = self.since(mark.offset, 1)
        return mark == self.mark or (bool(records) and mark == Mark.of(records[0]))

    def since(self, offset: int, limit: int) -> tuple[list[Record], int]:
        """Up to so many records from this offset on, and the offset to go on from."""
        start = bisect_left(self.records, offset, key=attrgetter("offset"))
        end = start + limit
        return self.records[start:end], self.records[end].offset if end < len(self.records) else self.next


def wake(waiters: Collection[asyncio.Future[None]]) -> None:
    for waiter in waiters:
        if not waiter.done():
            waiter.set_result(None)


class _Fetched(NamedTuple):
    time: float
    log: LogEnd
    records: int
    size: int


class Tail:
    def __init__(self, kafka: KafkaSettings, wanted: Callable[[], Collection[TopicPartition]]) -> None:
        self.logs: dict[TopicPartition, LogEnd] = {}
        self.polled: dict[TopicPartition, int] = {}
        """When each partition last answered a fetch."""
        self._kafka = kafka
        self._wanted = wanted
        self._kept: deque[_Fetched] = deque()
        self._size = 0

    async def run(self) -> None:
        """Faults go unreported here. A shard that misses the tail reads for itself, and reports what it meets."""
        while True:
            consumer = None
            try:
                with suppress(*clients.FAULTS):
                    consumer = await clients.consumer(self._kafka)
                    hand_out_raw_records(consumer)
                    await together(
                        [self._follow(consumer), self._find_ends(consumer), self._watch_replication(consumer)]
                    )
            finally:
                self.logs.clear()
                await clients.dismiss(consumer)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _follow(self, consumer: AIOKafkaConsumer) -> None:
        assigned: dict[TopicPartition, LogEnd] = {}
        while True:
            if assigned != self.logs:
                consumer.assign(list(assigned := dict(self.logs)))
                for partition, log in assigned.items():
                    consumer.seek(partition, log.mark.offset if log.mark and log.unverified else log.next)
            if not assigned:
                await asyncio.sleep(clients.POLL_MS / 1000)
                continue
            try:
                fetched = await consumer.getmany(timeout_ms=clients.POLL_MS, max_records=_MAX_RECORDS)
            except OffsetOutOfRangeError as error:
                for partition in error.args[0]:
                    self.logs.pop(partition, None)
                continue
            for partition, log in assigned.items():
                self._take(consumer, partition, log, fetched.get(partition, []), await consumer.position(partition))
            self._forget_old_records()

    def _take(
        self, consumer: AIOKafkaConsumer, partition: TopicPartition, log: LogEnd, records: list[Record], position: int
    ) -> None:
        silent = wall_time() - self.polled.get(partition, wall_time()) > CONTACT_MS
        if polled := consumer.last_poll_timestamp(partition):
            self.polled[partition], log.highwater = polled, consumer.highwater(partition)
        if log.mark and log.unverified:
            if position == log.mark.offset:
                return
            if not records or Mark.of(records[0]) != log.mark:
                self.logs.pop(partition, None)
                return
            records, log.unverified = records[1:], False
        elif log.mark and silent:  # it may come back with another leader, and a shorter log
            consumer.seek(partition, log.mark.offset)
            log.unverified = True
            return
        log.next = max(log.next, position)
        if records:
            size = sum(len(record.value or b"") + _RECORD_BYTES for record in records)
            self._kept.append(_Fetched(time.monotonic(), log, len(records), size))
            self._size += size
            log.records += records
            log.mark = Mark.of(records[-1])
            wake(log.waiters)

    def _forget_old_records(self) -> None:
        while self._kept and (self._size > KEPT_BYTES or self._kept[0].time < time.monotonic() - KEPT_SECONDS):
            _, log, records, size = self._kept.popleft()
            log.first = log.records[records - 1].offset + 1
            del log.records[:records]
            self._size -= size

    async def _find_ends(self, consumer: AIOKafkaConsumer) -> None:
        async def begin(partition: TopicPartition) -> None:
            with suppress(*clients.FAULTS):
                self.logs[partition] = LogEnd((await consumer.end_offsets([partition]))[partition])

        while True:
            wanted = set(self._wanted())
            for partition in self.logs.keys() - wanted:
                del self.logs[partition]
            await asyncio.gather(*map(begin, wanted - self.logs.keys()))  # singly, since one may have no leader
            await asyncio.sleep(_RETRY_SECONDS)

    async def _watch_replication(self, consumer: AIOKafkaConsumer) -> None:
        while True:
            before = {partition: log.next for partition, log in self.logs.items()}
            await asyncio.sleep(REPLICATION_SECONDS)
            still = {p: log.highwater for p, log in self.logs.items() if log.next == before.get(p)}
            lagging = await unreplicated(consumer, still)
            for partition, log in self.logs.items():
                log.unreplicated = partition in lagging
