"""OTLP's attributes. Taking a value out of a message is the costly step, so each distinct attribute is read once."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from opentelemetry.proto.common.v1.common_pb2 import KeyValue

from streamscan.arrays import Floats
from streamscan.ingest.batch import Labels
from streamscan.ingest.decoding.chunk import Objects, simplified
from streamscan.ingest.payloads.repeated import parse_all
from streamscan.ingest.transforms.fingerprints import fingerprints
from streamscan.ingest.values.column import cells, distinct

_NO_MATCH = object()


def with_attributes_as_bytes(kind: Any) -> Any:
    """A class that reads the same messages, but leaves each attribute unparsed."""
    pool = DescriptorPool()

    def add(source: Any) -> None:
        for dependency in source.dependencies:
            add(dependency)
        file = FileDescriptorProto.FromString(source.serialized_pb)
        for field in (f for message in file.message_type for f in message.field if f.name == "attributes"):
            field.type = FieldDescriptorProto.TYPE_BYTES
            field.ClearField("type_name")
        pool.Add(file)

    add(kind.DESCRIPTOR.file)
    return GetMessageClass(pool.FindMessageTypeByName(kind.DESCRIPTOR.full_name))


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

    def __init__(self, rows: Iterable[Any]) -> None:
        """Each row's `attributes` are sound, and unparsed."""
        lists = [row.attributes[:] for row in rows]
        self._length = len(lists)
        self._owners = np.repeat(np.arange(len(lists)), np.fromiter(map(len, lists), np.int64, len(lists)))
        self._codes, unparsed = distinct(list(chain.from_iterable(lists)))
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

    def column(self, path: str, absent: Any) -> list[Any] | None:
        leading = [code for code, key in enumerate(self._keys) if simplified(path).startswith(simplified(key))]
        # The last to be written wins, which is the most deeply nested reading and then the exact spelling.
        leading.sort(key=lambda code: (-self._keys[code].count("."), path.startswith(self._keys[code])))
        column, is_found = np.full(self._length, absent, object), False
        for code in leading:
            pairs = np.flatnonzero(self._key_codes == code)
            if (found := _objects([self._pairs[n] for n in pairs.tolist()]).column(path, _NO_MATCH)) is not None:
                values, matches = np.empty(len(self._pairs), object), np.zeros(len(self._pairs), bool)
                values[pairs] = np.fromiter(cells(found), object, len(pairs))
                matches[pairs] = [cell is not _NO_MATCH for cell in cells(found)]
                uses, is_found = matches[self._codes], True
                column[self._owners[uses]] = values[self._codes[uses]]
        return column.tolist() if is_found else None


def _objects(pairs: Sequence[Any]) -> Objects:
    return Objects([{pair.key: plain_value(pair.value)} for pair in pairs], positions=np.arange(len(pairs)))
