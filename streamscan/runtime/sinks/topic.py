"""Publishes what a monitor without a topic has committed to SQLite. A crash can repeat a message."""

import asyncio
from collections.abc import Sequence

from aiokafka import AIOKafkaProducer

from streamscan.config.kafka import KafkaSettings
from streamscan.errors import RunError
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.messages import Message, event_message, send_all, shortened
from streamscan.runtime.kafka.topics import OUTPUT_TOPIC, TopicAdmin
from streamscan.runtime.sinks.cloudevents import attributes
from streamscan.runtime.sinks.dispatcher import Refused, Sink, Undelivered
from streamscan.runtime.status.omissions import Omissions

_TIMEOUT_SECONDS = 30


class TopicSink(Sink):
    def __init__(self, kafka: KafkaSettings, topic: str, undelivered: Omissions) -> None:
        self.kafka = kafka
        self.topic = topic
        self._undelivered = undelivered
        self._limit = 0
        self._producer: AIOKafkaProducer | None = None

    async def send(self, lines: Sequence[bytes]) -> None:
        if not lines:
            return
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                if not self._producer:
                    async with TopicAdmin(self.kafka, patience=0) as topics:
                        await topics.ensure(self.topic, OUTPUT_TOPIC)
                        self._limit = (await topics.limits([self.topic]))[self.topic]
                    self._producer = await clients.producer(self.kafka, self._limit)
                await send_all(self._producer, [self._message(line) for line in lines])
        except (*clients.FAULTS, RunError) as error:
            await self.close()
            raise Undelivered(clients.explain(error)) from None

    def _message(self, line: bytes) -> Message:
        if (message := event_message(self.topic, line)).size <= self._limit:
            return message
        if (event := attributes(line))["type"] == "streamscan.forecast":
            raise Refused("it is too large for its topic")
        self._undelivered.add("too_large", detail=f"alert {event['id']}, {message.size} bytes")
        return shortened(message, self._limit)

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        await clients.dismiss(producer)
