"""A shard's records, from its partitions of a topic."""

import asyncio
import logging
from collections.abc import Sequence
from typing import NamedTuple

from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.messages import MessageDecoder
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.runtime.kafka.pool import ConsumerPool, PooledReader
from streamscan.runtime.kafka.raw import Record
from streamscan.runtime.kafka.reachability import Reachability
from streamscan.runtime.kafka.reader import Cursor, next_offset
from streamscan.runtime.kafka.registry import RegistryFault, SchemaRegistry
from streamscan.runtime.live.ports import Arrival, DeadLetter, Reading
from streamscan.runtime.live.service import wall_time
from streamscan.runtime.status.meters import Meters

_MAX_RECORDS = 8_000  # in one reading; many more would no longer fit the processor's cache
_REGISTRY_RETRY_SECONDS = 1

log = logging.getLogger(__name__)


class Fetched(NamedTuple):
    """The messages of one partition that have a value."""

    records: list[Record]
    values: list[bytes]
    envelopes: Envelopes
    tombstones: int

    @classmethod
    def of(cls, messages: list[Record]) -> "Fetched":
        values = [value for message in messages if (value := message.value) is not None]
        records = messages if len(values) == len(messages) else [m for m in messages if m.value is not None]
        envelopes = Envelopes((r.timestamp for r in records), (r.key for r in records), (r.headers for r in records))
        return cls(records, values, envelopes, len(messages) - len(records))


class TopicSource:
    def __init__(
        self,
        pool: ConsumerPool,
        settings: MonitorSettings,
        partitions: Sequence[int],
        reachability: Reachability,
        meters: Meters,
    ) -> None:
        self.name = f"topic {settings.topic}"
        self.partitions = list(partitions)
        self._reader = PooledReader(pool, str(settings.topic), partitions, self._note_loss)
        self._registry = SchemaRegistry(pool.kafka.schema_registry)
        self._decoder = MessageDecoder(settings, self._registry.schemas)
        self._registry_failures = meters.registry_failures.labels(settings.topic)
        self._waiting: dict[int, Fetched] = {}  # for their schemas
        self._before_waiting: dict[int, Cursor] = {}
        self._obstacle = ""
        self._reachability = reachability
        self._unanswered = pool.unanswered
        self._lost_offsets = meters.lost_offsets.labels(settings.topic)
        self._lost_positions = meters.lost_positions.labels(settings.topic)
        self._interrupted: set[int] = set()
        self._lost: set[int] = set()

    async def open(self, position: dict[int, Cursor] | None) -> None:
        await self._reader.open(position or {})
        self._reachability.expect(self.partitions, wall_time())
        self._reader.on_listen = self._note_contact

    def position(self) -> dict[int, Cursor]:
        return self._before_waiting if self._waiting else self._reader.cursors()

    async def read(self, wait: bool, held: set[int]) -> Reading:
        if self._waiting:
            await asyncio.sleep(_REGISTRY_RETRY_SECONDS)
        else:
            await self._fetch(wait, held)
        self._note_contact()
        reading = Reading(outages=dict(self._reachability.outages), reachable=not self._reachability.cut_off)
        found, reading.lost, self._lost = self._waiting, self._lost, set()
        if self._reader.queued and reading.reachable:
            reading.reachable, reading.obstacle = False, "it is behind, and waits for its turn with a consumer"
        if await self._has_schemas():
            self._waiting = {}
        else:
            found, reading.reachable, reading.obstacle = {}, False, self._obstacle
        self._note_lag(reading)
        if found:
            reading.arrivals = await asyncio.to_thread(self._decode_all, found)
            if any(len(arrival.batch) for arrival in reading.arrivals.values()):
                reading.notes = self._decoder.notes()
        return reading

    async def _fetch(self, wait: bool, held: set[int]) -> None:
        self._reader.hold(held)
        while self._interrupted:  # it may come back with another leader, and a shorter log
            self._reader.verify(self._interrupted.pop())
        self._before_waiting = self._reader.cursors()
        found = await self._reader.read(_MAX_RECORDS, wait)
        self._waiting = {partition: Fetched.of(messages) for partition, messages in found.items()}

    async def _has_schemas(self) -> bool:
        needed = (self._decoder.payloads.needed_schemas(f.values, f.envelopes) for f in self._waiting.values())
        try:
            complete = await self._registry.fetch(set().union(*needed))
        except RegistryFault as fault:
            self._registry_failures.inc()
            if str(fault) != self._obstacle:
                log.warning("%s: event time stands still, since %s", self.name, fault)
            self._obstacle = str(fault)
            return False
        if self._obstacle:
            log.info("%s: the schema registry answers again", self.name)
        self._obstacle = ""
        return complete

    def _note_lag(self, reading: Reading) -> None:
        position = self.position()
        for partition in self.partitions:
            end, confirmed = self._reader.end(partition)
            if end is not None:
                reading.lag[partition] = max(0, end - next_offset(position[partition]))
                # An open transaction keeps the position short of the end.
                if confirmed and not reading.lag[partition] and not self._waiting:
                    reading.drained[partition] = confirmed

    async def close(self) -> None:
        await self._reader.close()

    def _note_contact(self) -> None:
        now = wall_time()
        for partition in self.partitions:
            if heard := self._reader.heard(partition):
                self._reachability.hear(partition, heard)
        self._interrupted |= (silent := self._reachability.judge(now))
        if self._unanswered:
            self._unanswered -= {(self.name, n) for n in self.partitions if n not in self._reachability.cut_off}
        if news := sorted(number for number in silent if (self.name, number) not in self._unanswered):
            self._unanswered.update((self.name, number) for number in news)
            numbers = ", ".join(map(str, news))
            log.warning("%s, partition %s: its broker does not answer, so event time waits for it", self.name, numbers)

    def _decode_all(self, found: dict[int, Fetched]) -> dict[int, Arrival]:
        return {partition: self._decode(partition, fetched) for partition, fetched in found.items()}

    def _decode(self, partition: int, fetched: Fetched) -> Arrival:
        batch, rows, rejections = self._decoder.decode(fetched.values, fetched.envelopes)
        unread = self._decoder.payloads.take_unread()

        def letter(index: int, cause: str) -> DeadLetter:
            record = fetched.records[index]
            place: dict[str, str | int] = {"topic": self._reader.topic, "partition": partition, "offset": record.offset}
            return DeadLetter(place, cause, record.value or b"")

        rejected = [letter(rejection.position, rejection.cause) for rejection in rejections]
        return Arrival(batch, rejected, lambda row, cause: letter(rows[row], cause), fetched.tombstones, unread)

    def _note_loss(self, partition: int, offsets: int) -> None:
        self._lost.add(partition)
        self._lost_positions.inc()
        self._lost_offsets.inc(offsets)
