"""The committed alerts in a topic, for sinks and for `streamscan alerts`."""

import logging
from collections.abc import AsyncIterator, Collection

import msgspec

from streamscan.alerts.alert import Alert
from streamscan.config.kafka import KafkaSettings
from streamscan.config.units import HOUR
from streamscan.runtime.kafka.reader import Reader, cursor_after
from streamscan.runtime.kafka.topics import TopicAdmin
from streamscan.runtime.live.service import wall_time
from streamscan.runtime.sinks.dispatcher import MAX_LINES, Line, Position
from streamscan.runtime.status.omissions import Omissions

# A new sink cannot begin at the very end: another worker may have committed alerts while this one started.
_NEW_SINK_LOOKS_BACK = HOUR

log = logging.getLogger(__name__)


class AlertLog:
    def __init__(
        self, kafka: KafkaSettings, topic: str, partitions: int, without: Collection[str], undelivered: Omissions
    ) -> None:
        """The alerts of the monitors in `without` are left out."""
        self._reader = Reader(kafka, topic, range(partitions), self._note_loss)
        self._without = without
        self._undelivered = undelivered

    async def open(self, position: Position | None) -> Position:
        reader = self._reader
        await reader.open(position or {})
        if position is None:
            ends = await reader.ends()
            since = dict.fromkeys(reader.partitions.values(), wall_time() - _NEW_SINK_LOOKS_BACK)
            for partition, found in (await reader.consumer.offsets_for_times(since)).items():
                reader.seek(partition.partition, found.offset if found else ends[partition.partition])
        return reader.cursors()

    async def read(self) -> list[Line]:
        return await _lines(self._reader, self._without, self._undelivered)

    async def close(self) -> None:
        await self._reader.close()

    def _note_loss(self, partition: int, offsets: int) -> None:
        """How many a log that was made again had left unread is unknown, so it counts as one."""
        self._undelivered.add("deleted", count=max(1, offsets), detail=f"partition {partition}")


async def _lines(reader: Reader, without: Collection[str] = (), undelivered: Omissions | None = None) -> list[Line]:
    lines = []
    for number, records in (await reader.read(MAX_LINES)).items():
        for record in records:
            try:
                alert = msgspec.json.decode(value := record.value or b"", type=Alert)
            except (msgspec.DecodeError, UnicodeDecodeError):
                place = f"topic {reader.topic}, partition {number}, offset {record.offset}"
                if undelivered:
                    undelivered.add("unreadable", detail=place)
                else:
                    log.warning("%s: not an alert", place)
                continue
            if alert.monitor not in without:
                lines.append(Line(number, cursor_after(record), value))
    return lines


async def committed_alerts(kafka: KafkaSettings, topic: str, follow: bool) -> AsyncIterator[list[bytes]]:
    """First all that the topic holds, as one list; with `follow`, then the new ones as they come."""
    async with TopicAdmin(kafka) as topics:
        partitions = (await topics.partitions([topic])).get(topic, 0)
        if not partitions:
            log.warning("topic %s does not exist yet; `streamscan run` creates it", topic)
            yield []
            if not follow:
                return
            partitions = await topics.wait_for(topic)
        reader = Reader(kafka, topic, range(partitions))
        try:
            await reader.open({})
            ends, past = await reader.ends(), []
            while any(reader.offsets[number] < end for number, end in ends.items()):
                past += [line.json for line in await _lines(reader)]
            yield past
            while follow:
                yield [line.json for line in await _lines(reader)]
        finally:
            await reader.close()
