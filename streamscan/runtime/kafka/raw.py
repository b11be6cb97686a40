"""Lets a consumer hand out aiokafka's parsed records as they are.

aiokafka copies each one into a `ConsumerRecord`, which costs more than decoding its JSON, and has no option to
leave that out. This is the one place that relies on its internals; consumers that do not ask are not affected.
"""

from collections.abc import Iterator
from typing import Any, Protocol

from aiokafka.consumer import fetcher


class Record(Protocol):
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None


def as_they_are(value: bytes) -> bytes:
    """Pass this as a consumer's `value_deserializer` to ask for plain `Record`s."""
    return value


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self._value_deserializer is as_they_are:
            self._consumer_record = _unchanged

    def __iter__(self) -> Iterator[Any]:
        return self._records_iterator if self._value_deserializer is as_they_are else self


def _unchanged(_: object, record: Record) -> Record:
    return record


fetcher.PartitionRecords = _PartitionRecords
