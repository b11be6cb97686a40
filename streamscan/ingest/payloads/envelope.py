"""What surrounds a Kafka message's value: its timestamp, `$key` and `$headers`."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from streamscan.arrays import Floats
from streamscan.ingest.decoding.chunk import Chunk, Objects
from streamscan.ingest.decoding.objects import parse_json
from streamscan.ingest.payloads.framing import Schemas, payload_of, schema_id
from streamscan.ingest.values.column import Column

KEY, HEADERS = "$key", "$headers"
_LONGEST_KEY = 1 << 12  # bytes that are parsed

Headers = Sequence[tuple[str, bytes | None]]


class Envelopes:
    """Each iterable has an item for each message, and is read only if a record needs it."""

    def __init__(
        self,
        timestamps: Iterable[int | None] | None = None,
        keys: Iterable[bytes | None] = (),
        headers: Iterable[Headers] = (),
    ) -> None:
        self._timestamps, self._keys, self._headers = timestamps, keys, headers

    @cached_property
    def timestamps(self) -> Floats | None:
        return None if self._timestamps is None else np.array(list(self._timestamps), dtype=np.float64)

    @cached_property
    def keys(self) -> list[bytes | None]:
        return list(self._keys)

    @cached_property
    def headers(self) -> list[Headers]:
        return list(self._headers)


@dataclass
class Enveloped(Chunk):
    """The rows of some messages. The positions of `values` are indices into `envelopes`."""

    values: Chunk
    envelopes: Envelopes
    schemas: Schemas

    @property
    def names(self) -> list[str]:
        return self.values.names

    def column(self, name: str, absent: Any = None) -> "Column | None":
        part = name.partition(".")[0]
        return (self._keys if part == KEY else self._headers if part == HEADERS else self.values).column(name, absent)

    def timestamps(self) -> Floats | None:
        return None if self.envelopes.timestamps is None else self.envelopes.timestamps[self.values.positions]

    @cached_property
    def _keys(self) -> Objects:
        read = cache(lambda key: {} if key is None else {KEY: _key(key, self.schemas)})
        return self._objects(self.envelopes.keys, read)

    @cached_property
    def _headers(self) -> Objects:
        """Of a header that is repeated, the last counts, as in Kafka's own client."""
        return self._objects(self.envelopes.headers, lambda pairs: {HEADERS: {k: v and _text(v) for k, v in pairs}})

    def _objects(self, items: Sequence[Any], read: Callable[[Any], dict[str, Any]]) -> Objects:
        messages, rows = np.unique(self.values.positions, return_inverse=True)
        once = [read(items[message]) if items else {} for message in messages.tolist()]
        return Objects(list(map(once.__getitem__, rows.tolist())), positions=self.positions)


def _key(key: bytes, schemas: Schemas) -> Any:
    """Keys are seldom in the values' format, so each shows its own: a registry's framing, a JSON object or text."""
    number = schema_id(key)
    if len(key) <= _LONGEST_KEY and (number or key.startswith(b"{")):
        with suppress(ValueError):
            if number not in schemas or not (codec := schemas[number or 0].codec):
                return parse_json(payload_of(key) if number else key)
            if schemas[number or 0].kind == "avro":
                return codec.decode(payload_of(key))
            from streamscan.ingest.payloads.protobuf import as_plain

            return as_plain(codec.decode(payload_of(key)))
    return _text(key)


def _text(data: bytes) -> str:
    """Binary data, such as a Java long, is spelled in hexadecimal, so that different values stay different."""
    with suppress(UnicodeDecodeError):
        if (text := data.decode()).strip().isprintable():
            return text
    return data.hex()
