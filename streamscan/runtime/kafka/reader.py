"""Reads chosen partitions of one topic from known offsets, and notices when the log under them has changed."""

import logging
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError
from aiokafka.structs import OffsetAndTimestamp

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.raw import Record, hand_out_raw_records

_CLOCK_SKEW_MS = 60_000  # between the producers of one partition
_SEARCH_RECORDS = 8_000

log = logging.getLogger(__name__)

Cursor = int | Sequence[int]
"""A saved place in a partition: the next offset, followed by a `Mark` if a record has been read."""


class Mark(NamedTuple):
    """The last record read. An offset alone means nothing in a log that was truncated, made again or mirrored."""

    offset: int
    timestamp: int
    checksum: int

    @classmethod
    def of(cls, record: Record) -> "Mark":
        return cls(record.offset, record.timestamp or 0, zlib.crc32(record.value or b""))

    def is_copied_by(self, record: Record) -> bool:
        return (record.timestamp or 0) == self.timestamp and Mark.of(record).checksum == self.checksum


def cursor_after(record: Record) -> Cursor:
    return [record.offset + 1, *Mark.of(record)]


def next_offset(cursor: Cursor) -> int:
    return cursor if isinstance(cursor, int) else cursor[0]


class Reader:
    consumer: AIOKafkaConsumer = None

    def __init__(
        self,
        kafka: KafkaSettings,
        topic: str,
        partitions: Iterable[int],
        on_loss: Callable[[int, int], None] | None = None,
    ) -> None:
        """`on_loss` is told the partition when its place is gone, and how many offsets went unread, if known."""
        self.kafka = kafka
        self.topic = topic
        self.partitions = {number: TopicPartition(topic, number) for number in partitions}
        self.offsets: dict[int, int] = {}
        """The next to read. Markers and compaction leave gaps, so it is not always the last one plus one."""
        self.unverified: set[int] = set()
        """The partitions whose mark is being read again."""
        self.marks: dict[int, Mark] = {}
        self._on_loss = on_loss

    async def open(self, cursors: Mapping[int, Cursor]) -> None:
        """Partitions without a cursor are read from their beginning."""
        self.consumer = await clients.consumer(self.kafka)
        hand_out_raw_records(self.consumer)
        self.consumer.assign(list(self.partitions.values()))
        self.restore(cursors)
        for number, offset in self.offsets.items():
            self.consumer.seek(self.partitions[number], offset)
            self.verify(number)
        if new := [partition for number, partition in self.partitions.items() if number not in cursors]:
            self.consumer.pause(*new)
            for partition in new:
                self.seek(partition.partition, 0)
            for partition, offset in (await self.consumer.beginning_offsets(new)).items():
                self.seek(partition.partition, offset)
            self.consumer.resume(*new)

    def restore(self, cursors: Mapping[int, Cursor]) -> None:
        known = {number: cursors[number] for number in self.partitions if number in cursors}
        self.offsets, self.unverified = {number: next_offset(cursor) for number, cursor in known.items()}, set()
        self.marks = {number: Mark(*cursor[1:]) for number, cursor in known.items() if not isinstance(cursor, int)}

    def cursors(self) -> dict[int, Cursor]:
        return {n: [offset, *self.marks[n]] if n in self.marks else offset for n, offset in self.offsets.items()}

    def seek(self, number: int, offset: int) -> None:
        self.consumer.seek(self.partitions[number], offset)
        self.offsets[number] = offset
        self.marks.pop(number, None)
        self.unverified.discard(number)

    def verify(self, number: int) -> None:
        """Hand out nothing more of this partition until its log has proved to be the one that was read."""
        if mark := self.marks.get(number):
            self.consumer.seek(self.partitions[number], mark.offset)
            self.unverified.add(number)

    async def read(self, limit: int, wait: bool = True) -> dict[int, list[Record]]:
        try:
            fetched = await self.consumer.getmany(timeout_ms=clients.POLL_MS if wait else 0, max_records=limit)
        except OffsetOutOfRangeError as error:
            for partition in error.args[0]:
                await self._out_of_range(partition.partition)
            return {}
        found = {}
        for number, partition in self.partitions.items():
            records, position = fetched.get(partition, []), await self.consumer.position(partition)
            if number in self.unverified:
                mark = self.marks[number]
                if position == mark.offset:
                    continue
                if not await self._is_same_log(number, records):
                    await self._relocate(number)
                    continue
                self.unverified.remove(number)
                records = [record for record in records if record.offset > mark.offset]
            self.advance(number, records, position)
            if records:
                found[number] = records
        return found

    def advance(self, number: int, records: list[Record], position: int) -> None:
        self.offsets[number] = position
        if records:
            self.marks[number] = Mark.of(records[-1])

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

    async def _is_same_log(self, number: int, records: list[Record]) -> bool:
        mark = self.marks[number]
        if records and records[0].offset == mark.offset:
            return mark.is_copied_by(records[0])
        # Compaction may have taken the mark. Then what is left before it must be older.
        first = await self._first_since(number, 0)
        return not first or first.offset > mark.offset or first.timestamp <= mark.timestamp

    async def _out_of_range(self, number: int) -> None:
        partition, wanted = self.partitions[number], self.offsets[number]
        first = (await self.consumer.beginning_offsets([partition]))[partition]
        if wanted < first:
            fate = f"offsets {wanted} to {first - 1} were deleted before they were read; raise the topic's retention"
            self._lose(number, first, fate, first - wanted)
        elif number in self.unverified and self.marks[number].offset < first:  # retention took only what was read
            self.seek(number, wanted)
        elif number in self.marks:
            await self._relocate(number)
        else:
            fate = f"it ends before the saved offset {wanted}, as if it were created anew; reading it from its start"
            self._lose(number, first, fate)

    async def _relocate(self, number: int) -> None:
        """Go on after the mark's copy if the log has one, as a mirror does, and otherwise from the mark's time."""
        mark, end = self.marks[number], (await self.ends())[number]
        since = await self._first_since(number, mark.timestamp)
        start = min(since.offset, end) if since else end
        if copy := await self._find_copy(number, mark, start, end):
            place = f"topic {self.topic}, partition {number}"
            log.warning("%s: offset %d is now %d, as on a mirror; going on from there", place, mark.offset, copy.offset)
            self.seek(number, copy.offset + 1)
            self.marks[number] = Mark.of(copy)
        else:
            change = f"the record read at offset {mark.offset} is gone, so the log was truncated or made again"
            self._lose(number, start, f"{change}; going on from offset {start}, where newer records begin")

    async def _find_copy(self, number: int, mark: Mark, start: int, end: int) -> Record | None:
        search = Reader(self.kafka, self.topic, [number])
        try:
            await search.open({number: start})
            while search.offsets[number] < end:
                for record in (await search.read(_SEARCH_RECORDS)).get(number, []):
                    if mark.is_copied_by(record):
                        return record
                    if (record.timestamp or 0) > mark.timestamp + _CLOCK_SKEW_MS:
                        return None
            return None
        finally:
            await search.close()

    async def _first_since(self, number: int, timestamp: int) -> OffsetAndTimestamp | None:
        partition = self.partitions[number]
        return (await self.consumer.offsets_for_times({partition: max(0, timestamp)}))[partition]

    def _lose(self, number: int, resume_at: int, fate: str, unread: int = 0) -> None:
        log.error("topic %s, partition %d: %s", self.topic, number, fate)
        self.seek(number, resume_at)
        if self._on_loss:
            self._on_loss(number, unread)
