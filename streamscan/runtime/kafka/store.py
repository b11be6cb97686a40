"""One partition of the state topic, and the transactions that commit state, alerts and offsets together."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Self

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import GroupAuthorizationFailedError, KafkaError

from streamscan.config.service import Config
from streamscan.config.sinks import KafkaSinkSettings
from streamscan.errors import RunError
from streamscan.runtime.kafka import chunks, clients
from streamscan.runtime.kafka.messages import Message, event_message, letter_message, send_all, shortened
from streamscan.runtime.kafka.reader import Cursor, Reader, next_offset
from streamscan.runtime.live.ports import DeadLetter, Key, Output
from streamscan.runtime.live.shard import RETIRED
from streamscan.runtime.sqlite import Saved
from streamscan.runtime.status.meters import Meters

_FIRST_WINDOW = 8  # offsets, read from the end
_COMMIT_SECONDS = 20  # for a small commit: enough for the cluster to replace a broker
_SLOWEST_BYTES_PER_SECOND = 1 << 20

log = logging.getLogger(__name__)


def written_topics(config: Config) -> list[str]:
    forecasts = [m.forecast.topic for m in config.monitors if m.topic and m.forecast and m.forecast.topic]
    return [config.kafka.state_topic, config.kafka.dead_letter_topic, *config.alert_topics, *forecasts]


class TopicStore:
    _producer: AIOKafkaProducer

    def __init__(
        self,
        config: Config,
        partition: int,
        seed: Callable[[Key], Saved | None],
        limits: Mapping[str, int],
        meters: Meters,
        denied_groups: set[str],
    ) -> None:
        """`seed` gives the state to begin with, for a key that has none here.

        `limits` gives the largest message of each written topic. A group whose offsets this user may not commit is
        added to `denied_groups`, and left out from then on.
        """
        self.config = config
        self.partition = partition
        self.committed: set[Key] = set()
        self._limits = limits
        self._denied_groups = denied_groups
        names = {sink.topic: name for name, sink in config.named_sinks.items() if isinstance(sink, KafkaSinkSettings)}
        self._undelivered = {topic: meters.undelivered(names.get(topic, topic)) for topic in written_topics(config)[2:]}
        self._monitors = {monitor.name: monitor for monitor in config.monitors}
        self._seed = seed
        self._heads: dict[Key, chunks.Head | None] = {}
        self._turn = asyncio.Lock()
        self._in_doubt = False

    async def __aenter__(self) -> Self:
        """Fences the previous owner and settles its last transaction. Only then is the state safe to read."""
        identity = f"{self.config.kafka.state_topic}-{self.partition}"
        self._producer = await clients.producer(
            self.config.kafka, min(self._limits.values()), transactional_id=identity
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await clients.dismiss(self._producer)

    async def load(self, key: Key) -> Saved | None:
        reader = Reader(self.config.kafka, self.config.kafka.state_topic, [self.partition])
        try:
            async with self._turn:
                records = await self._latest_records(reader, key)
            self._heads[key] = chunks.head_of(key, records)
            saved = await asyncio.to_thread(chunks.join, key, records)
        except RunError as error:
            place = f"topic {reader.topic}, partition {self.partition}"
            raise RunError(f"{place}: cannot use the state of {key}: {error}") from error
        finally:
            await reader.close()
        return saved or await asyncio.to_thread(self._seed, key)

    async def commit(self, key: Key, saved: Saved, output: Output) -> None:
        topic = self.config.kafka.state_topic
        state, head = await asyncio.to_thread(chunks.split, key, saved, self._heads.get(key), self._limits[topic])
        messages = [Message(topic, name, value, partition=self.partition) for name, value in state.items()]
        messages += self._output_messages(key, output)
        seconds = _COMMIT_SECONDS + sum(message.size for message in messages) / _SLOWEST_BYTES_PER_SECOND
        async with self._turn, asyncio.timeout(min(seconds, clients.TRANSACTION_SECONDS)):
            if self._in_doubt:
                raise KafkaError("an earlier transaction of this producer failed")
            self._in_doubt = True
            await self._producer.begin_transaction()
            await send_all(self._producer, messages)
            if key.kind == "monitor" and RETIRED not in saved.position:
                await self._send_offsets(key, saved.position["live"]["position"])
            await self._producer.commit_transaction()
            self._in_doubt = False
        self._heads[key] = head
        self.committed.add(key)

    async def _latest_records(self, reader: Reader, key: Key) -> chunks.Records:
        """Reads backwards in growing windows, since many old checkpoints may be waiting for compaction."""
        await reader.open({})
        # The end includes what is not yet stable, so a commit whose marker is still on its way is waited for.
        first, end = reader.offsets[self.partition], await reader.high_watermark(self.partition)
        prefix = chunks.record_key(key, 0).removesuffix(b"0]")
        records: dict[bytes, bytes | None] = {}
        window = _FIRST_WINDOW
        while end > first and not chunks.is_whole(key, records):
            start, older = max(first, end - window), {}
            reader.seek(self.partition, start)
            while reader.offsets[self.partition] < end:
                for record in (await reader.read(window)).get(self.partition, []):
                    if record.offset < end and record.key and record.key.startswith(prefix):
                        older[record.key] = record.value
            records, end, window = older | records, start, 2 * window
        return records

    def _output_messages(self, key: Key, output: Output) -> Iterator[Message]:
        """One message that a topic refuses would fail this commit, and every one after it."""
        letters = list(output.dead_letters)
        for alert in output.alerts:
            for topic in self.config.alert_topics:
                message = event_message(topic, alert.to_json().encode())
                if message.size > self._limits[topic]:
                    self._undelivered[topic].add("too_large", detail=f"alert {alert.id}, {message.size} bytes")
                    message = shortened(message, self._limits[topic])
                yield message
        if output.forecasts and (forecast := self._monitors[key.name].forecast):
            topic = str(forecast.topic)
            for line in map(str.encode, output.forecasts):
                if (message := event_message(topic, line)).size <= self._limits[topic]:
                    yield message
                else:
                    self._undelivered[topic].add("too_large", detail=f"a forecast of {key}, {message.size} bytes")
                    letters.append(DeadLetter({"sink": topic}, "it is too large for its topic", line))
        topic = self.config.kafka.dead_letter_topic
        yield from (letter_message(topic, key.name, letter, self._limits[topic]) for letter in letters)

    async def _send_offsets(self, key: Key, cursors: dict[int, Cursor]) -> None:
        """For lag tools. A restart goes by the offsets inside the checkpoint."""
        topic = self._monitors[key.name].topic
        shared = sum(monitor.topic == topic for monitor in self.config.monitors) > 1
        group = f"{self.config.kafka.group}.{key.name}" if shared else self.config.kafka.group
        if group in self._denied_groups:
            return
        positions = {TopicPartition(topic, number): next_offset(cursor) for number, cursor in cursors.items()}
        try:
            await self._producer.send_offsets_to_transaction(positions, group)
        except GroupAuthorizationFailedError:
            self._denied_groups.add(group)
            log.error("%s: this user lacks Read on group %s; going on, but lag tools will see no offsets", key, group)
            raise
