"""What the live driver needs of a source of records and of a store of state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

from streamscan.alerts.alert import Alert
from streamscan.ingest.batch import Batch
from streamscan.ingest.payloads.unread import Unread
from streamscan.runtime.sqlite import Saved

Span = tuple[int, int]


class Key(NamedTuple):
    """Names a unit of work that has state: a monitor, one partition of a monitor, or a sink."""

    kind: Literal["monitor", "sink"]
    name: str
    partition: int | None = None

    def __str__(self) -> str:
        name = self.name if self.partition is None else f"{self.name}[{self.partition}]"
        return name if self.kind == "monitor" else f"sink {name}"


@dataclass(frozen=True, slots=True)
class DeadLetter:
    """A record that could not be used, or an alert that a sink refused."""

    place: dict[str, str | int]
    """Its topic, partition and offset, its file and line, or its monitor and sink."""
    cause: str
    content: bytes


def one_for_each_message(letters: list[DeadLetter]) -> list[DeadLetter]:
    """A message can hold thousands of records, and each letter holds the whole message."""
    by_place: dict[tuple[str | int, ...], list[DeadLetter]] = {}
    for letter in letters:
        by_place.setdefault(tuple(letter.place.values()), []).append(letter)
    return [
        replace(first, cause=f"{len(rest) + 1:,} of its records are rejected; the first: {first.cause}")
        if rest
        else first
        for first, *rest in by_place.values()
    ]


@dataclass(frozen=True, slots=True)
class Arrival:
    """The records that one partition has delivered, in their order. A file is one partition."""

    batch: Batch
    rejected: list[DeadLetter]
    reject: Callable[[int, str], DeadLetter]
    """Makes a dead letter of one of the batch's rows, with a cause."""
    tombstones: int = 0
    """Messages without a value, which delete a key and are no records."""
    unread: Mapping[Unread, int] = field(default_factory=dict)


@dataclass(slots=True)
class Reading:
    """One look at a source. Dictionaries are keyed by partition, and times are on the wall clock."""

    arrivals: dict[int, Arrival] = field(default_factory=dict)
    drained: dict[int, int] = field(default_factory=dict)
    """When the source last confirmed that a partition has nothing more. Absent if it has more, or cannot tell."""
    lag: dict[int, int] = field(default_factory=dict)
    """Records that wait to be read, where the source can tell."""
    lost: set[int] = field(default_factory=set)
    """Partitions that may have lost records, or begun again, just before these."""
    outages: dict[int, Span] = field(default_factory=dict)
    """The latest time span in which each partition was out of reach."""
    reachable: bool = True
    obstacle: str = ""
    """Why it is not, if something other than the source itself is in the way."""
    notes: list[str] = field(default_factory=list)
    """What had to be assumed about the records so far."""


@dataclass(slots=True)
class Output:
    """What is committed together with a snapshot."""

    alerts: list[Alert] = field(default_factory=list)
    dead_letters: list[DeadLetter] = field(default_factory=list)
    forecasts: list[str] = field(default_factory=list)


class Source(Protocol):
    name: str
    """Tells this source from another, in saved state."""
    partitions: list[int]

    async def open(self, position: Any) -> None:
        """Go to a saved `position`, or with None to the beginning."""

    async def read(self, wait: bool, held: set[int]) -> Reading | None:
        """None means that the source has ended. `wait` allows a short wait; `held` partitions are not read."""

    def position(self) -> Any:
        """Just past the last reading, as plain data."""

    async def close(self) -> None: ...


class Store(Protocol):
    async def load(self, key: Key) -> Saved | None: ...

    async def commit(self, key: Key, saved: Saved, output: Output) -> None:
        """All or nothing. After a failure the outcome is unknown, so the caller must load again."""
