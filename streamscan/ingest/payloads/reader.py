"""From the values of Kafka messages to chunks of rows, in the monitor's `format.message`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from streamscan.arrays import Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.batch import Rejection
from streamscan.ingest.decoding.chunk import Chunk, Objects
from streamscan.ingest.decoding.objects import parse_json, parse_objects
from streamscan.ingest.decoding.uniform import Uniform
from streamscan.ingest.limits import MAX_MESSAGE_RECORDS, MAX_RECORD_BYTES, TOO_LARGE
from streamscan.ingest.payloads.arrays import overlooked_array, records_in
from streamscan.ingest.payloads.connect import with_short_schemas
from streamscan.ingest.payloads.envelope import KEY, Enveloped, Envelopes
from streamscan.ingest.payloads.framing import (
    FAULTS,
    PREFIX_BYTES,
    Schemas,
    begin_alike,
    payload_of,
    schema_id,
    schema_ids,
)
from streamscan.ingest.payloads.likely import OTLP_KEYS, advice
from streamscan.ingest.payloads.unread import Unread
from streamscan.ingest.records import own_name
from streamscan.ingest.values.column import cells

if TYPE_CHECKING:
    from streamscan.ingest.payloads.protobuf import ProtobufRows

_CHUNK_BYTES = 1 << 20  # of messages that are parsed together; parsed, they can take 200 times as much
_NOT_FRAMED = "it does not begin with a zero byte and a schema's id, as the registry's framing does"


class PayloadReader:
    def __init__(self, settings: MonitorSettings, schemas: Schemas) -> None:
        """Before reading any messages, put their `needed_schemas` into `schemas`."""
        self.settings = settings
        self._unread: Counter[Unread] = Counter()
        self.overlooked: str | None = None
        """The path of an array that seems to hold the records, though `format.records` does not name it."""
        self._schemas = schemas
        self._format, self._path = settings.format.message, settings.format.records
        self._reads_keys = settings.reads(KEY)

    def needed_schemas(self, values: Sequence[bytes], envelopes: Envelopes) -> set[int]:
        """A payload with a JSON Schema can be read without it."""
        needed = schema_ids(values) if self._format in ("avro", "protobuf") else set()
        if self._reads_keys:
            needed |= schema_ids(
                [key for key in set(envelopes.keys) if key and not key.startswith(b'{"', PREFIX_BYTES)]
            )
        return needed

    def chunks(self, values: Sequence[bytes], envelopes: Envelopes) -> Iterator[Enveloped]:
        """At least one. Positions are indices into `values`. It never raises: a bad message becomes a rejection."""
        read = {"json": self._json, "avro": self._avro, "protobuf": self._protobuf, "otlp": self._otlp}[self._format]
        for start, end in pairwise(_cuts(values)):
            chunk = read(values[start:end], np.arange(start, end))
            causes = {rejection.position: rejection.cause for rejection in chunk.rejections}
            rejections = [Rejection(n, advice(values[n], self._format, self._schemas) or c) for n, c in causes.items()]
            facts: dict[str, Any] = {"positions": chunk.positions, "count_column": chunk.count_column}
            yield Enveloped(chunk, envelopes, self._schemas, rejections=rejections, **facts)

    @property
    def notes(self) -> list[str]:
        if not self.overlooked:
            return []
        setting = f"if those are the records, set `format.records: {self.overlooked[:100]}`"
        return [f"each message counts as one event, though it holds an array of objects; {setting}"]

    def take_unread(self) -> Counter[Unread]:
        """What has been passed over since the last call."""
        unread, self._unread = +self._unread, Counter()
        return unread

    def _json(self, values: Sequence[bytes], positions: Ints) -> Chunk:
        texts = values
        if values and schema_id(values[0]) and begin_alike(values):
            texts = list(map(payload_of, values))
        chunk = parse_objects(texts if self._path else with_short_schemas(texts), positions, self._json_records)
        return self._checked_for_arrays(chunk, msgspec.to_builtins)

    def _json_records(self, text: bytes) -> Any:
        document = parse_json(text if not text or text[0] or not schema_id(text) else payload_of(text))
        if type(document) is dict and not self._path:
            if len(document) == 1 and not OTLP_KEYS.isdisjoint(document):
                raise ValueError("it is OTLP")
            return document
        return _objects_only(records_in(document, self._path))

    def _avro(self, values: Sequence[bytes], positions: Ints) -> Chunk:
        rows = self._all_at_once(values)
        if rows and not self._path and set(map(type, rows)) == {dict}:
            return self._checked_for_arrays(Objects(rows, positions=positions))

        def records(value: bytes) -> Sequence[Any]:
            found = _objects_only(records_in(self._decoded(value), self._path))
            return [found] if isinstance(found, dict) else found

        rows, facts = _gathered(values, positions, records)
        return self._checked_for_arrays(Objects(rows, **facts))

    def _protobuf(self, values: Sequence[bytes], positions: Ints) -> Chunk:
        from streamscan.ingest.payloads.protobuf import ProtobufRows, as_plain, repeated_at

        def records(value: bytes) -> Sequence[Any]:
            message = self._decoded(value)
            if (found := repeated_at(message, self._path) if self._path else [message]) is None:
                raise ValueError(f"there are no repeated messages at {self._path!r}, which `format.records` names")
            return found

        rows = None if self._path else self._all_at_once(values)
        rows, facts = (rows, {"positions": positions}) if rows else _gathered(values, positions, records)
        return self._checked_for_arrays(ProtobufRows(rows, **facts), as_plain)

    def _otlp(self, values: Sequence[bytes], positions: Ints) -> Chunk:
        from streamscan.ingest.payloads.otlp import OtlpRows, parse_export

        def size(runs: Sequence[Any]) -> int:
            return sum(len(run.rows) for run in runs)

        runs, facts = _gathered(values, positions, lambda value: parse_export(value, self._unread), size)
        return OtlpRows(runs, **facts)

    def _all_at_once(self, values: Sequence[bytes]) -> list[Any] | None:
        """The fast path, for sound messages of one schema."""
        if begin_alike(values) and max(map(len, values)) <= MAX_RECORD_BYTES:
            known = self._schemas.get(schema_id(values[0]) or 0)
            if known and known.codec and known.kind == self._format:
                with suppress(*FAULTS):
                    return known.codec.decode_all(values)
        return None

    def _decoded(self, value: bytes) -> Any:
        if not (number := schema_id(value)):
            raise ValueError(_NOT_FRAMED)
        kind, codec, fault = self._schemas[number]
        if not codec or kind != self._format:
            raise ValueError(fault or f"schema {number} is of another format")
        try:
            return codec.decode(payload_of(value))
        except ValueError as error:
            raise ValueError(f"it does not fit schema {number}: {error}") from None

    def _checked_for_arrays(
        self, chunk: "Objects | Uniform | ProtobufRows", plain: Callable[[Any], Any] = dict
    ) -> Chunk:
        """Producers do not change their shape from message to message, so the first and last stand for all."""
        rows, time = chunk.rows, own_name(self.settings, "time")
        if self._path or not len(chunk):
            return chunk
        samples = (row for row in (plain(rows[0]), plain(rows[-1])) if isinstance(row, dict))
        if path := next(filter(None, (overlooked_array(row, time) for row in samples)), None):
            self._unread[Unread.ARRAY] += sum(isinstance(cell, list) for cell in cells(chunk.column(path) or []))
            self.overlooked = path
        return chunk


def _cuts(values: Sequence[bytes]) -> list[int]:
    if sum(map(len, values)) <= _CHUNK_BYTES:
        return [0, len(values)]
    ends = np.fromiter(map(len, values), np.int64, len(values)).cumsum() // _CHUNK_BYTES
    return [0, *(np.flatnonzero(np.diff(ends)) + 1).tolist(), len(values)]


def _objects_only(records: Any) -> Any:
    """Raises ValueError for an array that is too long, or holds anything else."""
    if isinstance(records, list):
        _check_number(len(records))
        if not set(map(type, records)) <= {dict}:
            raise ValueError("an item of its array is not a JSON object")
    return records


def _check_number(records: int) -> None:
    if records > MAX_MESSAGE_RECORDS:
        raise ValueError(f"it holds more than the limit of {MAX_MESSAGE_RECORDS:,} records")


def _gathered(
    values: Sequence[bytes],
    positions: Ints,
    read: Callable[[bytes], Sequence[Any]],
    size: Callable[[Sequence[Any]], int] = len,
) -> tuple[list[Any], dict[str, Any]]:
    """What `read` finds in each message, and the `positions` and `rejections` of its chunk."""
    items: list[Any] = []
    sizes, rejections = np.zeros(len(values), dtype=np.int64), []
    for index, value in enumerate(values):
        try:
            if not 0 < len(value) <= MAX_RECORD_BYTES:
                raise ValueError(TOO_LARGE if value else "the message is empty")
            _check_number(count := size(found := read(value)))
            sizes[index] = count
            items += found
        except ValueError as error:
            rejections.append(Rejection(int(positions[index]), str(error)))
    return items, {"positions": np.repeat(positions, sizes), "rejections": rejections}
