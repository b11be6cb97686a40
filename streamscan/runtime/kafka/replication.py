"""Finds the partitions that hold records which their replicas have yet to confirm.

While a follower is dead but still counted as in sync, consumers are shown nothing new, as if the feed were silent.
"""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.protocol.offset import OffsetRequest

from streamscan.runtime.kafka import clients

REPLICATION_SECONDS = 1  # between two checks
_ANSWER_SECONDS = 1.5  # a frozen broker must not hold up the news of the others
_DEBUGGING_REPLICA = -2  # it is told where the leader's log ends, and not the high watermark
_UNCOMMITTED, _LATEST = 0, -1


async def unreplicated(
    consumer: AIOKafkaConsumer, highwaters: Mapping[TopicPartition, int | None]
) -> set[TopicPartition]:
    """Those that end beyond their high watermark. A broker may refuse to say, but a slow one counts as yes."""
    by_leader: defaultdict[Any, defaultdict[str, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
    for partition in highwaters:
        leader = consumer._client.cluster.leader_for_partition(partition)
        by_leader[leader][partition.topic].append((partition.partition, _LATEST))

    async def ask(leader: Any, led: dict[str, list[tuple[int, int]]]) -> list[TopicPartition]:
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                request = OffsetRequest(_DEBUGGING_REPLICA, _UNCOMMITTED, list(led.items()))
                reply = await consumer._client.send(leader, request)
        except TimeoutError:
            return [TopicPartition(topic, number) for topic in led for number, _ in led[topic]]
        except clients.FAULTS:
            return []
        return [
            TopicPartition(topic, number)
            for topic, answers in reply.topics
            for number, error, _, end, *_ in answers
            if not error and end > (highwaters[TopicPartition(topic, number)] or 0)
        ]

    return set().union(*await asyncio.gather(*(ask(*question) for question in by_leader.items())))
