"""Finds the partitions that hold records which their replicas have yet to confirm.

While a follower is dead but still counted as in sync, consumers are shown nothing new, as if the feed were silent.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.protocol.offset import OffsetRequest

from streamscan.runtime.kafka import clients

_DEBUGGING_REPLICA = -2  # it is told where the leader's log ends, and not the high watermark
_UNCOMMITTED, _LATEST = 0, -1


async def unreplicated(consumer: AIOKafkaConsumer, partitions: Iterable[TopicPartition]) -> set[int]:
    """Of one topic. A partition whose broker does not say is left out."""
    by_leader: defaultdict[Any, list[TopicPartition]] = defaultdict(list)
    for partition in partitions:
        by_leader[consumer._client.cluster.leader_for_partition(partition)].append(partition)
    found = set()
    for leader, led in by_leader.items():
        question = [(led[0].topic, [(partition.partition, _LATEST) for partition in led])]
        with suppress(*clients.FAULTS):
            reply = await consumer._client.send(leader, OffsetRequest(_DEBUGGING_REPLICA, _UNCOMMITTED, question))
            for topic, answers in reply.topics:
                for number, error, _, end, *_ in answers:
                    if not error and end > (consumer.highwater(TopicPartition(topic, number)) or 0):
                        found.add(number)
    return found
