"""The messages that streamscan writes, apart from its state. Each is made to fit its topic."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec
from aiokafka import AIOKafkaProducer

from streamscan.runtime.live.ports import DeadLetter
from streamscan.runtime.sinks.cloudevents import attributes

MAX_LETTER_BYTES = 900_000
FRAMING_BYTES = 200  # that a batch adds to one message
_MAX_HEADER_BYTES = 500
_LONGEST_TEXT = 1 << 16
_SHORTENED = ("streams", "locations", "attributes", "terms", "summary")


class Message(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()
    partition: int | None = None

    @property
    def size(self) -> int:
        headers = sum(len(name) + len(value) for name, value in self.headers)
        return FRAMING_BYTES + len(self.key or b"") + len(self.value or b"") + headers


def event_message(topic: str, line: bytes) -> Message:
    """An alert or a forecast as a CloudEvent in binary mode. One incident's alerts share a key, and so an order."""
    event = attributes(line)
    headers = [(f"ce_{name}", value.encode()) for name, value in event.items()]
    return Message(topic, event["subject"].encode(), line, [*headers, ("content-type", b"application/json")])


def shortened(message: Message, limit: int) -> Message:
    """An alert with its names and lists cut until it fits. Its ids, times and figures are untouched."""
    alert, length = msgspec.json.decode(message.value or b""), _LONGEST_TEXT
    while message.size > limit and length:
        length //= 2
        message = message._replace(value=msgspec.json.encode(alert | {f: _cut(alert[f], length) for f in _SHORTENED}))
    return message


def _cut(value: Any, length: int) -> Any:
    if isinstance(value, dict):
        return {name: _cut(values, length) for name, values in value.items()}
    if isinstance(value, list):
        return [_cut(text, length) for text in value[: length // 16]]
    return value if len(value) <= length else f"{value[:length]}…"


def letter_message(topic: str, monitor: str, letter: DeadLetter, limit: int) -> Message:
    facts = {"monitor": monitor, **letter.place, "cause": letter.cause, "size": len(letter.content)}
    headers = [(name, str(fact).encode(errors="backslashreplace")[:_MAX_HEADER_BYTES]) for name, fact in facts.items()]
    empty = Message(topic, str(facts["monitor"]).encode(), b"", headers)
    room = max(0, limit - empty.size)
    is_alert = "sink" in letter.place  # it must stay whole, to be sent again
    return empty._replace(value=letter.content[: room if is_alert else min(room, MAX_LETTER_BYTES)])


async def send_all(producer: AIOKafkaProducer, messages: Iterable[Message]) -> None:
    """Returns once the broker has them all. aiokafka would commit a transaction in which a send had failed."""
    receipts = [await producer.send(m.topic, m.value, m.key, m.partition, headers=list(m.headers)) for m in messages]
    for outcome in await asyncio.gather(*receipts, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
