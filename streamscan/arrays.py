"""Array types, and grouping by codes."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# A `Struct` must be told the number of dimensions, if it is not one.
Floats2 = Annotated[Floats, 2]
Floats3 = Annotated[Floats, 3]
Ints2 = Annotated[Ints, 2]
Ints3 = Annotated[Ints, 3]
Bytes2 = Annotated[NDArray[np.int8], 2]
Compact = Annotated[NDArray[Any], 2]
"""Floats in the `precision` of the `Struct` that holds it."""


def distinct_rows(columns: Sequence[Ints], rows: int) -> tuple[Ints, Ints]:
    """A row that shows each distinct combination of codes, and each row's combination."""
    key, size = np.zeros(rows, dtype=np.int64), 1
    for codes in columns:
        width = int(codes.max(initial=0)) + 1
        if size * width >= 1 << 62:
            key, size = np.unique(key, return_inverse=True)[1], rows
        key, size = key * width + codes, size * width
    if size > 4 * rows:
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        return first, inverse
    example = np.full(size, -1)
    example[key] = np.arange(rows)
    return example[example >= 0], (np.cumsum(example >= 0) - 1)[key]
