"""Replays a historical feed into its topic."""

import asyncio
from collections.abc import Callable, Iterator
from itertools import chain, islice

from streamscan.config.kafka import KafkaSettings
from streamscan.ingest.feed import Feed
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.messages import Message, send_all
from streamscan.runtime.kafka.topics import TopicAdmin

_BUNCH = 5_000


async def publish(
    kafka: KafkaSettings, topic: str, feed: Feed, speed: float | None, on_progress: Callable[[float], None]
) -> None:
    """`speed` is event time per wall time. Event times stay in the payload, since retention goes by timestamp."""
    bunches = _bunches(topic, feed, speed)
    first = await asyncio.to_thread(list, islice(bunches, 1))  # reads the feed: a bad one creates no topic
    async with TopicAdmin(kafka) as topics:
        await topics.ensure(topic, {})
        producer = await clients.producer(kafka, compression_type="lz4")
        try:
            clock, sent = asyncio.get_running_loop().time, 0
            began = clock()
            for due, bunch in chain(first, bunches):
                await asyncio.sleep(began + due - clock())
                await asyncio.wait_for(send_all(producer, bunch), clients.TRANSACTION_SECONDS)
                sent += len(bunch)
                on_progress(sent / feed.tally.used)
        finally:
            await clients.dismiss(producer)


def _bunches(topic: str, feed: Feed, speed: float | None) -> Iterator[tuple[float, list[Message]]]:
    """The messages that fall due in the same twentieth of a second, with the seconds until then."""
    bunch: list[Message] = []
    due = 0.0
    for record in feed.messages():
        moment = (record.time - feed.first) / speed // 50 / 20 if speed else 0.0
        if bunch and (moment > due or len(bunch) >= _BUNCH):
            yield due, bunch
            bunch = []
        due = moment
        bunch.append(Message(topic, record.key, record.value))
    yield due, bunch
