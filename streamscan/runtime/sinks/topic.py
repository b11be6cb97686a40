"""Publishes what a monitor without a topic has committed to SQLite. A crash can repeat a message."""

import asyncio
from collections.abc import Sequence

from aiokafka import AIOKafkaProducer

from streamscan.config.kafka import KafkaSettings
from streamscan.errors import RunError
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.messages import event_message, send_all
from streamscan.runtime.kafka.topics import OUTPUT_TOPIC, Topics
from streamscan.runtime.sinks.courier import Sink, Undelivered

_TIMEOUT_SECONDS = 30


class TopicSink(Sink):
    def __init__(self, kafka: KafkaSettings, topic: str) -> None:
        self.kafka = kafka
        self.topic = topic
        self._producer: AIOKafkaProducer | None = None

    async def send(self, lines: Sequence[bytes]) -> None:
        if not lines:
            return
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                if not self._producer:
                    async with Topics(self.kafka, patience=0) as topics:
                        await topics.ensure(self.topic, OUTPUT_TOPIC)
                    self._producer = await clients.producer(self.kafka)
                await send_all(self._producer, [event_message(self.topic, line) for line in lines])
        except (*clients.FAULTS, RunError) as error:
            await self.close()
            raise Undelivered(clients.explain(error)) from None

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        await clients.dismiss(producer)
