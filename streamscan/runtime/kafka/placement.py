"""Which state partition each shard and sink belongs to, and how the partitions are dealt out to workers."""

import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import cycle
from typing import Any

import msgspec
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment, ConsumerProtocolMemberMetadata

from streamscan.config.service import Config
from streamscan.config.sinks import KafkaSinkSettings
from streamscan.runtime.live.ports import Key
from streamscan.runtime.live.service import Revision

_UNKNOWN = Revision("", 0)

Assignments = dict[Key, int]
"""What the owner of a state partition runs, each with the number of partitions in the topic that it reads.

A shard that is no longer configured reads none, and only has its incidents closed.
"""


def home_of(key: Key, state_partitions: int) -> int:
    """Part of the stored format. The shards of one monitor lie in a row, so that they spread evenly."""
    return (zlib.crc32(f"{key.kind}/{key.name}".encode()) + (key.partition or 0)) % state_partitions


def place(config: Config, sizes: Mapping[str, int], stored: Collection[Key] = ()) -> dict[int, Assignments]:
    """`sizes` gives the number of partitions of the topics that exist, and `stored` the shards that have state."""
    awaited = {monitor.name for monitor in config.monitors if monitor.topic and monitor.topic not in sizes}
    assignments = {key: 0 for key in stored if key.name not in awaited}
    assignments |= {key: size for key, size in _duties(config, sizes) if size}
    plan: dict[int, Assignments] = {}
    for key, size in assignments.items():
        plan.setdefault(home_of(key, config.kafka.state_partitions), {})[key] = size
    return plan


def _duties(config: Config, sizes: Mapping[str, int]) -> Iterator[tuple[Key, int]]:
    for monitor in config.monitors:
        size = sizes.get(monitor.topic or "", 0)
        for partition in range(size) if monitor.shard_by == "partition" else [None]:
            yield Key("monitor", monitor.name, partition), size
    for name, sink in config.named_sinks.items():
        if sink.is_limited or not isinstance(sink, KafkaSinkSettings):  # the others are written by the shards
            yield Key("sink", name), sizes.get(config.alert_topics[0], 0)


def newest(revisions: Collection[Revision]) -> str:
    """The hash that appeared last. A worker that restarts with an old configuration does not make it new."""
    appeared = {r.hash: min(other.loaded for other in revisions if other.hash == r.hash) for r in revisions}
    return max(appeared, key=lambda name: (appeared[name], name))


def _revision(member: Any) -> Revision:
    try:
        return msgspec.json.decode(getattr(member, "user_data", None) or b"", type=Revision)
    except msgspec.DecodeError:  # a release that tells of none
        return _UNKNOWN


def assignor(
    topic: str,
    count: int,
    plan: Callable[[], Mapping[int, Collection[Key]]],
    revision: Revision = _UNKNOWN,
    on_choice: Callable[[str], None] = lambda _: None,
) -> type:
    """Round robin, with the partitions that have shards dealt first. Most partitions have none.

    If configurations took turns at a shard, each would reset what the other had learned, and a monitor that only one
    of them has might run nowhere. `on_choice` is told the hash of the one that runs.
    """

    class BusiestFirst(RoundRobinPartitionAssignor):  # type: ignore[misc]
        name = "streamscan"

        @classmethod
        def metadata(cls, topics: Collection[str]) -> Any:
            return ConsumerProtocolMemberMetadata(cls.version, list(topics), msgspec.json.encode(revision))

        @classmethod
        def assign(cls, _: object, members: Mapping[str, Any]) -> dict[str, Any]:
            revisions = {member: _revision(members[member]) for member in sorted(members)}
            chosen = newest(revisions.values())
            shards = {n: sum(key.kind == "monitor" for key in keys) for n, keys in plan().items()}
            hands: dict[str, list[int]] = {member: [] for member in revisions}
            takers = cycle(member for member in revisions if revisions[member].hash == chosen)
            for number, member in zip(sorted(range(count), key=lambda n: -shards.get(n, -1)), takers, strict=False):
                hands[member].append(number)
            return {
                member: ConsumerProtocolMemberAssignment(cls.version, [(topic, sorted(hand))], chosen.encode())
                for member, hand in hands.items()
            }

        @classmethod
        def on_assignment(cls, assignment: Any) -> None:
            on_choice((assignment.user_data or b"").decode() or revision.hash)

    return BusiestFirst
