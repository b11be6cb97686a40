"""One partition of the state topic, and the transactions that commit state, alerts and offsets together."""

import asyncio
from collections.abc import Callable, Iterator
from typing import Self

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError

from streamscan.config.service import Config
from streamscan.errors import RunError
from streamscan.runtime.kafka import chunks, clients
from streamscan.runtime.kafka.messages import Message, event_message, letter_message, send_all
from streamscan.runtime.kafka.reader import Reader
from streamscan.runtime.live.ports import Key, Output
from streamscan.runtime.sqlite import Saved

_FIRST_WINDOW = 8  # offsets, read from the end


class TopicStore:
    _producer: AIOKafkaProducer

    def __init__(self, config: Config, partition: int, seed: Callable[[Key], Saved | None]) -> None:
        """`seed` gives the state to begin with, for a key that has none here."""
        self.config = config
        self.partition = partition
        self.commits = 0
        self._monitors = {monitor.name: monitor for monitor in config.monitors}
        self._seed = seed
        self._chunks: dict[Key, int] = {}
        self._turn = asyncio.Lock()
        self._in_doubt = False

    async def __aenter__(self) -> Self:
        """Fences the previous owner and settles its last transaction. Only then is the state safe to read."""
        identity = f"{self.config.kafka.state_topic}-{self.partition}"
        self._producer = await clients.producer(self.config.kafka, transactional_id=identity)
        return self

    async def __aexit__(self, *_: object) -> None:
        await clients.dismiss(self._producer)

    async def load(self, key: Key) -> Saved | None:
        reader = Reader(self.config.kafka, self.config.kafka.state_topic, [self.partition])
        try:
            async with self._turn:
                records = await self._latest_records(reader, key)
            head = chunks.head_of(key, records)
            self._chunks[key] = head.chunks if head else 0
            saved = await asyncio.to_thread(chunks.join, key, records)
        except RunError as error:
            place = f"topic {reader.topic}, partition {self.partition}"
            raise RunError(f"{place}: cannot use the state of {key}: {error}") from error
        finally:
            await reader.close()
        return saved or await asyncio.to_thread(self._seed, key)

    async def commit(self, key: Key, saved: Saved, output: Output) -> None:
        state, count = await asyncio.to_thread(chunks.split, key, saved, self._chunks.get(key, 0))
        topic = self.config.kafka.state_topic
        messages = [Message(topic, name, value, partition=self.partition) for name, value in state.items()]
        async with self._turn, asyncio.timeout(clients.TRANSACTION_SECONDS):
            if self._in_doubt:
                raise KafkaError("an earlier transaction of this producer failed")
            self._in_doubt = True
            await self._producer.begin_transaction()
            await send_all(self._producer, [*messages, *self._output_messages(key, output)])
            if key.kind == "monitor":
                await self._send_offsets(key, saved.position["live"]["position"])
            await self._producer.commit_transaction()
            self._in_doubt = False
        self._chunks[key] = count
        self.commits += 1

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
        for alert in output.alerts:
            for topic in self.config.alert_topics:
                yield event_message(topic, alert.to_json().encode())
        for letter in output.dead_letters:
            yield letter_message(self.config.kafka.dead_letter_topic, key.name, letter)
        if output.forecasts and (forecast := self._monitors[key.name].forecast):
            yield from (event_message(str(forecast.topic), line.encode()) for line in output.forecasts)

    async def _send_offsets(self, key: Key, offsets: dict[int, int]) -> None:
        """For lag tools. A restart goes by the offsets inside the checkpoint."""
        topic = self._monitors[key.name].topic
        shared = sum(monitor.topic == topic for monitor in self.config.monitors) > 1
        group = f"{self.config.kafka.group}.{key.name}" if shared else self.config.kafka.group
        positions = {TopicPartition(topic, number): offset for number, offset in offsets.items()}
        await self._producer.send_offsets_to_transaction(positions, group)
