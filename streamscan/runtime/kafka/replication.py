"""Finds the partitions that hold records which their replicas have yet to confirm.

While a follower is dead but still counted as in sync, consumers are shown nothing new, as if the feed were silent.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.protocol.offset import OffsetRequest

from streamscan.runtime.kafka import clients

REPLICATION_SECONDS = 1  # between two checks
_DEBUGGING_REPLICA = -2  # it is told where the leader's log ends, and not the high watermark
_UNCOMMITTED, _LATEST = 0, -1


async def unreplicated(
    consumer: AIOKafkaConsumer, highwaters: Mapping[TopicPartition, int | None]
) -> set[TopicPartition]:
    """Those that end beyond their high watermark. A partition whose broker does not say is left out."""
    by_leader: defaultdict[Any, defaultdict[str, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
    for partition in highwaters:
        leader = consumer._client.cluster.leader_for_partition(partition)
        by_leader[leader][partition.topic].append((partition.partition, _LATEST))
    found = set()
    for leader, led in by_leader.items():
        with suppress(*clients.FAULTS):
            request = OffsetRequest(_DEBUGGING_REPLICA, _UNCOMMITTED, list(led.items()))
            for topic, answers in (await consumer._client.send(leader, request)).topics:
                for number, error, _, end, *_ in answers:
                    if not error and end > (highwaters[TopicPartition(topic, number)] or 0):
                        found.add(TopicPartition(topic, number))
    return found
