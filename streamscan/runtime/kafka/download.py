"""Copies what a topic retains, without joining a group or committing an offset."""

import asyncio
from collections.abc import Callable, Sequence

from streamscan.config.kafka import KafkaSettings
from streamscan.errors import InputError, RunError
from streamscan.ingest.payloads.history import Block, TopicHistory
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.raw import Record
from streamscan.runtime.kafka.reader import Reader
from streamscan.runtime.kafka.registry import RegistryFault, SchemaRegistry
from streamscan.runtime.kafka.topics import TopicAdmin
from streamscan.runtime.live.service import wall_time

_AT_ONCE = 20_000  # messages
_PATIENCE_SECONDS = 60  # without progress
_SAMPLE_BYTES = 64 << 20

Needs = Callable[[Block], set[int]]
"""The ids of the schemas that are needed to read these messages."""


def download(
    kafka: KafkaSettings,
    topic: str,
    needs: Needs,
    newest: int | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> TopicHistory:
    """The messages that are committed now, or about the `newest` so many. Raises InputError and RunError."""

    async def run() -> TopicHistory:
        asyncio.get_running_loop().set_exception_handler(clients.ignore_echoes)
        async with TopicAdmin(kafka) as topics:
            if not (partitions := (await topics.partitions([topic])).get(topic)):
                raise InputError(f"Kafka at {kafka.brokers} has no topic {topic}")
            reader = Reader(kafka, topic, range(partitions))
            try:
                await reader.open({})
                return await _copy(reader, needs, newest, on_progress)
            finally:
                await reader.close()

    return asyncio.run(run())


async def _copy(reader: Reader, needs: Needs, newest: int | None, on_progress: Callable[[float], None]) -> TopicHistory:
    history, registry = TopicHistory(reader.topic, wall_time()), SchemaRegistry(reader.kafka.schema_registry)
    ends, clock, size = await reader.ends(), asyncio.get_running_loop().time, 0

    def left() -> int:
        return sum(max(0, end - reader.offsets[number]) for number, end in ends.items())

    if newest and left() > newest:
        share, history.is_whole = newest / left(), False  # the same of each partition, so that they span alike
        for number, end in ends.items():
            reader.seek(number, end - round(share * max(0, end - reader.offsets[number])))
    total = before = left()
    moved_at = clock()
    while left():
        reader.consumer.pause(*(reader.partitions[n] for n, end in ends.items() if reader.offsets[n] >= end))
        found = await reader.read(_AT_ONCE)
        kept = [(n, r) for n, records in found.items() for r in records if r.offset < ends[n] and r.value is not None]
        if kept:
            history.add(block := _block(kept))
            await _fetch(registry, ids := needs(block))
            history.schemas |= {number: registry.schemas[number] for number in ids & registry.schemas.keys()}
            if newest and (size := size + sum(map(len, block.values))) > _SAMPLE_BYTES:
                history.is_whole = False
                break
        if before != (before := left()):
            moved_at = clock()
            on_progress(1 - before / total)
        elif clock() - moved_at > _PATIENCE_SECONDS:
            raise RunError(
                f"topic {reader.topic}: no broker has sent its last {before:,} offsets in {_PATIENCE_SECONDS} s"
            )
    if not history.messages:
        raise InputError(f"topic {reader.topic}: it holds no messages")
    return history


def _block(messages: Sequence[tuple[int, Record]]) -> Block:
    records = [record for _, record in messages]
    return Block(
        [partition for partition, _ in messages],
        [record.offset for record in records],
        [record.timestamp for record in records],
        [record.key for record in records],
        [record.value or b"" for record in records],
        [record.headers for record in records],
    )


async def _fetch(registry: SchemaRegistry, ids: set[int]) -> None:
    try:
        while not await registry.fetch(ids):  # noqa: ASYNC110 (no event tells of it)
            await asyncio.sleep(1)
    except RegistryFault as fault:
        raise RunError(str(fault)) from None
