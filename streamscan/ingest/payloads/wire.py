"""Takes one field out of many Protobuf messages at once, where the library would build a Python object for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamscan.arrays import Bools, Ints
from streamscan.ingest.values.column import view
from streamscan.jit import compiled

VARINT, FIXED64, _DELIMITED, _BEGIN_GROUP, _END_GROUP, _FIXED32 = range(6)


@dataclass
class Spans:
    """Messages or texts in the order of `data`. The library must have written it, so no single field comes twice."""

    data: NDArray[np.uint8]
    starts: Ints
    ends: Ints

    @classmethod
    def of(cls, messages: Sequence[bytes]) -> "Spans":
        edges = np.cumsum([0, *map(len, messages)])
        return cls(np.frombuffer(b"".join(messages), np.uint8), edges[:-1], edges[1:])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Bools | Ints) -> "Spans":
        return Spans(self.data, self.starts[rows], self.ends[rows])

    def inner(self, field: int | Ints) -> "Spans":
        """The messages or texts under a field's number, which may differ from span to span."""
        _, lengths, ends = self._find(field, _DELIMITED)
        return Spans(self.data, ends - lengths, ends)

    def numbers(self, field: int | Ints, wire_type: int) -> tuple[Ints, Bools]:
        """The 64 bits of each message's field, and whether it has that field."""
        owners, found, _ = self._find(field, wire_type)
        values, given = np.zeros(len(self), np.int64), np.zeros(len(self), bool)
        values[owners], given[owners] = found, True
        return values, given

    def holding(self, inner: "Spans") -> Ints:
        """Which of these holds each of `inner`, at any depth. Each must lie in one."""
        firsts = np.searchsorted(inner.starts, self.starts, side="right")
        return np.repeat(np.arange(len(self)), np.diff(firsts, append=len(inner)))

    def distinct(self) -> tuple[Ints, list[bytes]]:
        """Each span's position in a list of the different contents."""
        if not len(self):
            return self.starts, []
        # What lies between two spans becomes a null, so that Arrow needs no copy.
        buffers = b"\x55" * (len(self) // 4 + 1), np.column_stack([self.starts, self.ends]).ravel(), self.data
        array = pa.Array.from_buffers(pa.large_binary(), 2 * len(self) - 1, list(map(pa.py_buffer, buffers)))
        encoded = array.dictionary_encode()
        return view(encoded.indices, np.int32)[::2].astype(np.int64), encoded.dictionary.to_pylist()

    def contents(self, inner: "Spans") -> tuple[Ints, list[bytes]]:
        """Like `distinct`, for the one of `inner` that each of these holds. Where there is none, it is empty."""
        found, contents = inner.distinct()
        codes = np.full(len(self), len(contents))
        codes[self.holding(inner)] = found
        return codes, [*contents, b""]

    def _find(self, field: int | Ints, wire_type: int) -> Ints:
        return _fields(self.data, self.starts, self.ends, np.full(len(self), field << 3 | wire_type))


@compiled
def _fields(data: NDArray[np.uint8], starts: Ints, ends: Ints, tags: Ints) -> Ints:
    """Three rows: the span of each field that has the span's tag, the field's value or length, and its end."""

    def varint(at: int, end: int) -> tuple[int, int]:
        value = shift = 0
        while at < end:
            byte, at = np.int64(data[at]).item(), at + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                break
        return value, at

    found, count = np.empty((3, (ends - starts).sum() // 2 + 1), np.int64), 0  # a field takes two bytes or more
    for span in range(len(starts)):
        at, end, groups = starts[span], ends[span], 0
        while 0 <= at < end:
            tag, at = varint(at, end)
            kind, value = tag & 7, 0
            if kind in (VARINT, _DELIMITED):
                value, at = varint(at, end)
                at += max(value, 0) if kind == _DELIMITED else 0
            elif kind in (FIXED64, _FIXED32):
                at += 8 if kind == FIXED64 else 4
            else:  # only a field that the library does not know can be a group
                groups += 1 if kind == _BEGIN_GROUP else -1
            if tag == tags[span] and not groups and 0 <= at <= end:
                for byte in range(8 if kind == FIXED64 else 0):
                    value = value << 8 | data[at - 1 - byte]
                found[0, count], found[1, count], found[2, count] = span, value, at
                count += 1
    return found[:, :count].copy()
