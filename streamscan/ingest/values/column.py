"""A column of raw cells, in Arrow or in a list.

`pyarrow.array`, `scalar` and `to_numpy` import pandas, which would double the time to start. So arrays
cross to and from Arrow through their buffers.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamscan.arrays import Floats, Ints

Column: TypeAlias = "pa.Array | list[Any]"
Faults = dict[int, str]
"""The cause for each row whose cell cannot be read."""

T = TypeVar("T")
_PLAIN = {str, bytes, type(None)}


def cells(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()


def distinct(column: Column) -> tuple[Ints, list[Any]]:
    """Each row's position in a list of values that has few repeats or none."""
    if isinstance(column, list):
        return _distinct_in_list(column)
    try:
        encoded = column.dictionary_encode(null_encoding="encode")
    except pa.ArrowNotImplementedError:
        return distinct(column.to_pylist())
    return view(encoded.indices, np.int32).astype(np.int64), encoded.dictionary.to_pylist()


def _distinct_in_list(column: list[Any]) -> tuple[Ints, list[Any]]:
    index: defaultdict[Any, int] = defaultdict(count().__next__)
    with suppress(TypeError):  # a list or an object has no hash
        codes = np.fromiter(map(index.__getitem__, column), np.int64, len(column))
        if set(map(type, index)) <= _PLAIN or set(map(type, column)) <= _PLAIN | {int}:  # True equals 1
            return codes, list(index)
    return np.arange(len(column)), column


def read_each(column: Column, read: Callable[[Any], T], filler: T) -> tuple[Ints, list[T], Faults]:
    """Read each distinct cell once. Where that raises ValueError, `filler` stands in."""
    codes, values = distinct(column)
    results, causes = [], {}
    for code, value in enumerate(values):
        try:
            results.append(read(value))
        except ValueError as error:
            results.append(filler)
            causes[code] = f"{quoted(value)} {error}"
    rows = np.flatnonzero(np.isin(codes, list(causes))) if causes else codes[:0]
    return codes, results, {row: causes[code] for row, code in zip(rows.tolist(), codes[rows].tolist(), strict=True)}


def quoted(value: Any) -> str:
    text = "null" if value is None else repr(value if isinstance(value, str | int | float) else str(value))
    return text if len(text) <= 50 else f"{text[:45]}...{text[-1]}"


def view(array: pa.Array, dtype: type[np.generic]) -> NDArray[Any]:
    """The values of a fixed-width array. Those of null cells are arbitrary."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def floats(values: Floats) -> pa.Array:
    return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(values)])


def timestamps(milliseconds: Ints) -> pa.Array:
    return pa.Array.from_buffers(pa.timestamp("ms", "UTC"), len(milliseconds), [None, pa.py_buffer(milliseconds)])


def as_text(column: Column) -> "pa.Array | None":
    """The column in Arrow, if it is all text. From a list, only ASCII is taken."""
    if not isinstance(column, list):
        return column if pa.types.is_string(column.type) and not column.null_count else None
    try:
        content = "".join(column).encode("ascii")
    except (TypeError, UnicodeError):
        return None
    offsets = np.zeros(len(column) + 1, dtype=np.int64)
    np.cumsum(np.fromiter(map(len, column), np.int64, len(column)), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(content)]
    return pa.Array.from_buffers(pa.large_string(), len(column), buffers)


def as_floats(column: Column) -> Floats | None:
    """The column as floats, if it holds numbers and no text. Null is NaN."""
    if isinstance(column, list):
        try:
            numeric = set(map(type, column)) <= {int, float, type(None)}
            return np.array(column, dtype=np.float64) if numeric else None
        except OverflowError:
            return None
    if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return None
    values = view(column.cast(pa.float64(), safe=False), np.float64)
    return np.where(view(column.is_null().cast(pa.uint8()), np.bool_), np.nan, values)


def try_cast(text: pa.Array, target: pa.DataType) -> "pa.Array | None":
    try:
        text[:8].cast(target)  # Arrow reads to the end before it fails, and each failure is slow
        return text.cast(target)
    except pa.ArrowInvalid:
        return None
