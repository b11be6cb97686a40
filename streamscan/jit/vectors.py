"""What compiled code uses in place of NumPy's functions, each of which takes numba up to a second to compile."""

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit.functions import compiled


@compiled
def filled(size: int, value: float) -> Floats:
    values = np.empty(size)
    for i in range(size):
        values[i] = value
    return values


@compiled
def total_of(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@compiled
def largest_of(values: Floats, initial: float) -> float:
    for i in range(len(values)):
        initial = max(initial, values[i])
    return initial


@compiled
def code_count(codes: Ints) -> int:
    """One more than the largest code."""
    count = 0
    for i in range(len(codes)):
        count = max(count, codes[i] + 1)
    return count


@compiled
def sort(values: Floats) -> None:
    """By insertion, so it is for a few hundred at most."""
    for i in range(1, len(values)):
        j, value = i, values[i]
        while j > 0 and values[j - 1] > value:
            values[j], j = values[j - 1], j - 1
        values[j] = value


@compiled
def quantile_of(values: Floats, share: float) -> float:
    """Of rising values, linear between them."""
    position = share * (len(values) - 1)
    below = int(position)
    return values[below] + (position - below) * (values[min(below + 1, len(values) - 1)] - values[below])


@compiled
def count_below(edges: Floats, x: float) -> int:
    """Of rising edges."""
    low, high = 0, len(edges)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if edges[middle] < x else (low, middle)
    return low


@compiled
def interpolated(x: float, edges: Floats, values: Floats) -> float:
    """Linear between the edges, and level beyond them."""
    j = count_below(edges, x)
    if j == 0 or j == len(edges):
        return values[max(j - 1, 0)]
    return (values[j] - values[j - 1]) / (edges[j] - edges[j - 1]) * (x - edges[j - 1]) + values[j - 1]
