"""The messages that streamscan writes, apart from its state."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from aiokafka import AIOKafkaProducer

from streamscan.runtime.live.ports import DeadLetter
from streamscan.runtime.sinks.cloudevents import attributes

MAX_LETTER_BYTES = 900_000  # with its headers, a letter must fit a topic with Kafka's default limit


class Message(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()
    partition: int | None = None


def event_message(topic: str, line: bytes) -> Message:
    """An alert or a forecast as a CloudEvent in binary mode. One incident's alerts share a key, and so an order."""
    event = attributes(line)
    headers = [(f"ce_{name}", value.encode()) for name, value in event.items()]
    return Message(topic, event["subject"].encode(), line, [*headers, ("content-type", b"application/json")])


def letter_message(topic: str, monitor: str, letter: DeadLetter) -> Message:
    facts = {"monitor": monitor, **letter.place, "cause": letter.cause, "size": len(letter.content)}
    headers = [(name, str(value).encode(errors="backslashreplace")) for name, value in facts.items()]
    return Message(topic, monitor.encode(), letter.content[:MAX_LETTER_BYTES], headers)


async def send_all(producer: AIOKafkaProducer, messages: Iterable[Message]) -> None:
    """Returns once the broker has them all. aiokafka would commit a transaction in which a send had failed."""
    receipts = [await producer.send(m.topic, m.value, m.key, m.partition, headers=list(m.headers)) for m in messages]
    for outcome in await asyncio.gather(*receipts, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
