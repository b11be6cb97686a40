"""A shard's records, from its partitions of a topic."""

import asyncio
from collections.abc import Callable, Sequence

from prometheus_client import Counter

from streamscan.config.kafka import KafkaSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.messages import MessageDecoder
from streamscan.runtime.kafka.raw import Record
from streamscan.runtime.kafka.reader import Reader
from streamscan.runtime.live.clock import CONTACT_MS
from streamscan.runtime.live.holes import Span
from streamscan.runtime.live.ports import Arrival, DeadLetter, Reading
from streamscan.runtime.live.service import wall_time

_MAX_RECORDS = 8_000  # in one reading; many more would no longer fit the processor's cache


class TopicSource:
    def __init__(
        self,
        kafka: KafkaSettings,
        settings: MonitorSettings,
        lanes: Sequence[int],
        outage: Callable[[], Span | None],
        lost_offsets: Counter,
    ) -> None:
        self.name = f"topic {settings.topic}"
        self.lanes = list(lanes)
        self._reader = Reader(kafka, str(settings.topic), lanes, self._note_loss)
        self._decoder = MessageDecoder(settings)
        self._outage = outage
        self._lost_offsets = lost_offsets
        self._lost: set[int] = set()
        self._held: set[int] = set()

    async def open(self, position: dict[int, int] | None) -> None:
        await self._reader.open(position or {})

    def position(self) -> dict[int, int]:
        return dict(self._reader.offsets)

    async def read(self, wait: bool, held: set[int]) -> Reading:
        consumer, partitions = self._reader.consumer, self._reader.partitions
        consumer.pause(*(partitions[lane] for lane in held - self._held))
        consumer.resume(*(partitions[lane] for lane in self._held - held))
        self._held = held
        found = await self._reader.read(_MAX_RECORDS, wait)
        reading = Reading(lost=self._lost, outage=self._outage())
        self._lost = set()
        now = wall_time()
        for lane, partition in partitions.items():
            end, fetched = consumer.highwater(partition), consumer.last_poll_timestamp(partition)
            if not found and lane not in held and (fetched is None or now - fetched > CONTACT_MS):
                reading.reachable = False
            if end is not None:
                reading.lag[lane] = max(0, end - self._reader.offsets[lane])
                if not reading.lag[lane]:  # an open transaction keeps the position short of the end
                    reading.drained[lane] = fetched
        if found:
            reading.arrivals = await asyncio.to_thread(self._decode_all, found)
            if any(len(arrival.batch) for arrival in reading.arrivals.values()):
                reading.notes = self._decoder.notes()
        return reading

    async def close(self) -> None:
        await self._reader.close()

    def _decode_all(self, found: dict[int, list[Record]]) -> dict[int, Arrival]:
        return {lane: self._decode(lane, records) for lane, records in found.items()}

    def _decode(self, lane: int, records: list[Record]) -> Arrival:
        batch, rows, rejections = self._decoder.decode([r.value for r in records], (r.timestamp for r in records))

        def letter(index: int, cause: str) -> DeadLetter:
            record = records[index]
            place: dict[str, str | int] = {"topic": self._reader.topic, "partition": lane, "offset": record.offset}
            return DeadLetter(place, cause, record.value or b"")

        rejected = [letter(rejection.position, rejection.cause) for rejection in rejections]
        return Arrival(batch, rejected, lambda row, cause: letter(rows[row], cause))

    def _note_loss(self, lane: int, offsets: int) -> None:
        self._lost.add(lane)
        self._lost_offsets.inc(offsets)
