"""Array types, grouping by codes, and the one way that hot loops are compiled."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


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


def compiled(function: F) -> F:
    """Compile with numba: cached on disk, free of the GIL, and dividing as NumPy does."""
    from numba import njit

    try:
        return cast(F, njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # no folder is writable, so every start compiles again
        return cast(F, njit(nogil=True, error_model="numpy")(function))
