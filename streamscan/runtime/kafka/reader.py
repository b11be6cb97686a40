"""Reads chosen partitions of one topic from known offsets."""

import logging
from collections.abc import Callable, Iterable, Mapping

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.raw import Record, as_they_are

log = logging.getLogger(__name__)


class Reader:
    consumer: AIOKafkaConsumer = None

    def __init__(
        self,
        kafka: KafkaSettings,
        topic: str,
        partitions: Iterable[int],
        on_loss: Callable[[int, int], None] | None = None,
    ) -> None:
        """`on_loss` is told the partition, and how many offsets went unread, when its position no longer exists."""
        self.kafka = kafka
        self.topic = topic
        self.partitions = {number: TopicPartition(topic, number) for number in partitions}
        self.offsets: dict[int, int] = {}
        """The next to read. Markers and compaction leave holes, so it is not always the last one plus one."""
        self._on_loss = on_loss

    async def open(self, offsets: Mapping[int, int]) -> None:
        """Partitions without an offset are read from their beginning."""
        self.consumer = await clients.consumer(self.kafka, value_deserializer=as_they_are)
        self.consumer.assign(list(self.partitions.values()))
        for number, offset in offsets.items():
            if number in self.partitions:
                self.seek(number, offset)
        if new := [partition for number, partition in self.partitions.items() if number not in offsets]:
            self.consumer.pause(*new)
            for partition in new:
                self.seek(partition.partition, 0)
            for partition, offset in (await self.consumer.beginning_offsets(new)).items():
                self.seek(partition.partition, offset)
            self.consumer.resume(*new)

    def seek(self, number: int, offset: int) -> None:
        self.consumer.seek(self.partitions[number], offset)
        self.offsets[number] = offset

    async def read(self, limit: int, wait: bool = True) -> dict[int, list[Record]]:
        try:
            found = await self.consumer.getmany(timeout_ms=clients.POLL_MS if wait else 0, max_records=limit)
        except OffsetOutOfRangeError as error:
            for partition in error.args[0]:
                await self._start_over(partition)
            return {}
        for number, partition in self.partitions.items():
            self.offsets[number] = await self.consumer.position(partition)
        return {partition.partition: records for partition, records in found.items()}

    async def ends(self) -> dict[int, int]:
        """Where committed records end now."""
        ends = await self.consumer.end_offsets(list(self.partitions.values()))
        return {partition.partition: offset for partition, offset in ends.items()}

    async def high_watermark(self, number: int) -> int:
        """Where all records end, committed or not. This moves the partition's position."""
        self.seek(number, (await self.ends())[number])
        while (end := self.consumer.highwater(self.partitions[number])) is None:
            await self.read(1)
        return end

    async def close(self) -> None:
        await clients.dismiss(self.consumer)

    async def _start_over(self, partition: TopicPartition) -> None:
        number = partition.partition
        wanted, first = self.offsets[number], (await self.consumer.beginning_offsets([partition]))[partition]
        if wanted < first:
            fate = f"offsets {wanted} to {first - 1} were deleted before they were read; raise the topic's retention"
        else:
            fate = f"it ends before the saved offset {wanted}, as if it were created anew; reading it from its start"
        log.error("topic %s, partition %d: %s", self.topic, number, fate)
        self.seek(number, first)
        if self._on_loss:
            self._on_loss(number, max(0, first - wanted))
