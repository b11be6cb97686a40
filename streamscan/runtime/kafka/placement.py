"""Which state partition each shard and sink belongs to, and how the partitions are dealt out to workers."""

import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import cycle
from typing import Any

from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment

from streamscan.config.service import Config
from streamscan.config.sinks import KafkaSinkSettings
from streamscan.runtime.live.ports import Key

Duties = dict[Key, int]
"""What the owner of a state partition runs, each with the number of partitions in the topic that it reads."""


def home_of(key: Key, state_partitions: int) -> int:
    """Part of the stored format. The shards of one monitor lie in a row, so that they spread evenly."""
    return (zlib.crc32(f"{key.kind}/{key.name}".encode()) + (key.partition or 0)) % state_partitions


def place(config: Config, sizes: Mapping[str, int]) -> dict[int, Duties]:
    """`sizes` gives the number of partitions of the topics that exist."""
    plan: dict[int, Duties] = {}
    for key, size in _duties(config, sizes):
        if size:
            plan.setdefault(home_of(key, config.kafka.state_partitions), {})[key] = size
    return plan


def _duties(config: Config, sizes: Mapping[str, int]) -> Iterator[tuple[Key, int]]:
    for monitor in config.monitors:
        size = sizes.get(monitor.topic or "", 0)
        for partition in range(size) if monitor.shard_by == "partition" else [None]:
            yield Key("monitor", monitor.name, partition), size
    for name, sink in config.named_sinks.items():
        if not isinstance(sink, KafkaSinkSettings):
            yield Key("sink", name), sizes.get(config.alert_topics[0], 0)


def assignor(topic: str, count: int, plan: Callable[[], Mapping[int, Collection[Key]]]) -> type:
    """Round robin, with the partitions that have shards dealt first. Most partitions have none."""

    class BusiestFirst(RoundRobinPartitionAssignor):  # type: ignore[misc]
        name = "streamscan"

        @classmethod
        def assign(cls, _: object, members: Mapping[str, Any]) -> dict[str, Any]:
            shards = {n: sum(key.kind == "monitor" for key in keys) for n, keys in plan().items()}
            hands: dict[str, list[int]] = {member: [] for member in sorted(members)}
            for number, member in zip(sorted(range(count), key=lambda n: -shards.get(n, -1)), cycle(hands)):
                hands[member].append(number)
            return {
                member: ConsumerProtocolMemberAssignment(cls.version, [(topic, sorted(hand))], b"")
                for member, hand in hands.items()
            }

    return BusiestFirst
