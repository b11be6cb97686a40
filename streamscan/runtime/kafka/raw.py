"""Lets a consumer hand out aiokafka's parsed records as they are, a batch at a time.

aiokafka steps through records in Python and copies each into a `ConsumerRecord`, which costs more than decoding its
JSON, and it has no option to leave that out. So this relies on its internals, but changes only the one consumer that
it is given.
"""

import weakref
from collections import OrderedDict
from typing import Any, Protocol

from aiokafka.consumer.fetcher import FetchResult
from aiokafka.errors import CorruptRecordException
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord


class Record(Protocol):
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]]


def hand_out_raw_records(consumer: Any) -> None:
    """For a `read_committed` consumer that has started and has no partitions yet. Give `getmany` a `max_records`."""
    consumer._fetcher._records = _Fetches()


def has_waiting_records(consumer: Any, partition: Any) -> bool:
    """Whether a fetch has yet to be handed out. Until then, the partition is not fetched again."""
    return partition in consumer._fetcher._records


class _Fetches(OrderedDict[Any, Any]):
    """The fetcher's results by partition. It tests their exact type, so one method is replaced and not the class."""

    def __setitem__(self, partition: Any, result: Any) -> None:
        if isinstance(result, FetchResult):
            result.getall = _RawBatches(result).getall
        super().__setitem__(partition, result)


class _RawBatches:
    def __init__(self, result: Any) -> None:
        # A reference cycle, such as that of the unused iterator, would keep the fetched bytes alive.
        self._result: Any = weakref.proxy(result)
        self._fetched = result._partition_records
        self._fetched._records_iterator = None
        self._parsed: list[Record] = []
        self._parsed_to: int = self._fetched.next_fetch_offset

    def getall(self, max_records: int) -> list[Record]:
        result, fetched, records = self._result, self._fetched, self._parsed
        if not result.check_assignment(result._topic_partition) or not result.has_more():
            return []
        while len(records) < max_records and fetched._records.has_next():
            records += self._parse(fetched._records.next_batch())
        self._parsed = records[max_records:]
        fetched.next_fetch_offset = self._parsed[0].offset if self._parsed else self._parsed_to
        result._update_position()
        if not self._parsed and not fetched._records.has_next():
            result._partition_records = None
        return records[:max_records]

    def _parse(self, batch: Any) -> list[Record]:
        if not batch.validate_crc():
            raise CorruptRecordException(f"a batch of {self._result._topic_partition} fails its checksum")
        first, self._parsed_to = self._parsed_to, batch.next_offset
        records = list(batch) if self._is_committed_data(batch) else []
        # A broker sends whole batches, so the first can begin before the offset that was asked for.
        return [r for r in records if r.offset >= first] if records and records[0].offset < first else records

    def _is_committed_data(self, batch: Any) -> bool:
        if batch.producer_id is None or not batch.is_transactional:
            return not batch.is_control_batch
        fetched = self._fetched
        fetched._consume_aborted_up_to(batch.base_offset)
        if batch.is_control_batch and _is_abort(batch):
            fetched._aborted_producers.discard(batch.producer_id)
        return not batch.is_control_batch and batch.producer_id not in fetched._aborted_producers


def _is_abort(control_batch: Any) -> bool:
    """Compaction can take the marker out of a batch and leave the batch."""
    marker = next(control_batch, None)
    return marker is not None and ControlRecord.parse(marker.key) == ABORT_MARKER
