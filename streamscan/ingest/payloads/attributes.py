"""OTLP's attributes. Taking a value out of a message is the costly step, so each distinct attribute is read once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from opentelemetry.proto.common.v1.common_pb2 import KeyValue

from streamscan.arrays import Floats, Ints
from streamscan.ingest.batch import Labels
from streamscan.ingest.decoding.chunk import Objects, simplified
from streamscan.ingest.payloads.repeated import parse_all
from streamscan.ingest.payloads.wire import Spans
from streamscan.ingest.transforms.fingerprints import fingerprints
from streamscan.ingest.values.column import cells, distinct

_NO_MATCH = object()


def plain_value(held: Any) -> Any:
    """Of an `AnyValue`."""
    if usual := held.string_value or held.int_value:
        return usual
    match kind := held.WhichOneof("value"):
        case "kvlist_value":
            return {pair.key: plain_value(pair.value) for pair in held.kvlist_value.values}
        case "array_value":
            return list(map(plain_value, held.array_value.values))
    return kind and getattr(held, kind)


class Attributes:
    """Of some rows. It gives the cells that `Objects` would give of a dictionary for each row."""

    def __init__(self, rows: Spans, pairs: Spans) -> None:
        self._length = len(rows)
        self._owners = rows.holding(pairs)
        self._codes, unparsed = pairs.distinct()
        self._pairs = parse_all(KeyValue.DESCRIPTOR, unparsed)
        self._key_codes, self._keys = distinct([pair.key for pair in self._pairs])

    @property
    def names(self) -> list[str]:
        return _objects(self._pairs).names

    def fingerprints(self) -> Floats:
        """Of each row's attributes, in any order. Encoders differ in their bytes, so each is first written again."""
        spelled = [pair.SerializeToString().hex() for pair in self._pairs]
        each, sums = fingerprints([Labels(np.arange(len(spelled)), spelled)]), np.zeros(self._length, np.uint64)
        np.add.at(sums, self._owners, each.astype(np.uint64)[self._codes])
        return (sums % np.uint64(2**53)).astype(np.float64)

    def column(self, path: str, absent: Any) -> tuple[Ints, list[Any]] | None:
        """Each row's position in a list of cells."""
        leading = [code for code, key in enumerate(self._keys) if simplified(path).startswith(simplified(key))]
        # The last to be written wins, which is the most deeply nested reading and then the exact spelling.
        leading.sort(key=lambda code: (-self._keys[code].count("."), path.startswith(self._keys[code])))
        values = np.full(len(self._pairs) + 1, absent, object)
        chosen, is_found = np.full(self._length, len(self._pairs)), False
        for code in leading:
            pairs = np.flatnonzero(self._key_codes == code)
            if (found := _objects([self._pairs[n] for n in pairs.tolist()]).column(path, _NO_MATCH)) is not None:
                matches = np.zeros(len(self._pairs), bool)
                values[pairs] = np.fromiter(cells(found), object, len(pairs))
                matches[pairs] = [cell is not _NO_MATCH for cell in cells(found)]
                uses, is_found = matches[self._codes], True
                chosen[self._owners[uses]] = self._codes[uses]
        return (chosen, values.tolist()) if is_found else None


def _objects(pairs: Sequence[Any]) -> Objects:
    return Objects([{pair.key: plain_value(pair.value)} for pair in pairs], positions=np.arange(len(pairs)))
