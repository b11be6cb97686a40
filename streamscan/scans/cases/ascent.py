"""MD-Scan's climb within one neighbourhood (Neill and Kumar 2013).

With every other dimension held, the best values of one dimension follow from linear-time subset scanning. Each
step here makes the best such move among all dimensions. Restricting a dimension has a cost, the length of its
description, so that a cluster names only the attributes that matter.
"""

import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.scans.cases.table import PLACE, STREAM
from streamscan.scans.scores import Rule, score

_GAIN = 1e-9
_FEW = 32  # up to here, sorting by insertion is quickest


class Space(NamedTuple):
    """All dimensions' values in one list of slots, so that a subgroup is one mask."""

    first: Ints
    """Dimension d has the slots from first[d] to first[d + 1]."""
    cost: Floats
    """At first[d] + k - 1, the cost of choosing k values of dimension d."""


class Region(NamedTuple):
    """The rows of one neighbourhood, followed by those of the pool."""

    slots: Ints
    """Shape (rows, dimensions). A place's slot is its position in the neighbourhood."""
    count: Floats
    expected: Floats
    """For a row of the pool, its share."""
    own_rows: int
    borrowed: Floats
    """Shape (places, streams)."""


def space_of(sizes: Ints, free_places: bool) -> Space:
    """`free_places` suits a neighbourhood, which is restriction enough; otherwise places cost as attributes do."""
    choice = math.log(max(1, int((sizes[STREAM:] > 1).sum())))
    cost = [
        0.0 if k == size or (free_places and dimension == PLACE) else choice + _description(size, k)
        for dimension, size in enumerate(sizes.tolist())
        for k in range(1, size + 1)
    ]
    return Space(np.concatenate([[0], np.cumsum(sizes)]), np.array(cost))


def _description(size: int, k: int) -> float:
    """Nats to say how many values are chosen, and which."""
    subsets = math.lgamma(size + 1) - math.lgamma(k + 1) - math.lgamma(size - k + 1)
    return subsets + math.log(1 + min(k, size - k))


@compiled
def climb(region: Region, space: Space, chosen: Bools, rule: Rule, price: float) -> float:
    """Improve `chosen` in place until no one dimension can. Returns its score less `price` times its cost."""
    first, cost = space.first, space.cost * price
    counts, means, keys = np.empty(len(chosen)), np.empty(len(chosen)), np.empty(len(chosen))
    order, paid = np.empty(len(chosen), dtype=np.int64), np.zeros(len(first) - 1)
    for dimension in range(len(paid)):
        low, high = first[dimension], first[dimension + 1]
        paid[dimension] = cost[low + chosen[low:high].sum() - 1]
    moved = -1
    while True:
        count, mean = _tally(region, first, chosen, counts, means)
        fit = _score(count, mean, rule)
        best, best_gain, best_size = -1, _GAIN, 0
        for dimension in range(len(paid)):
            low, high = first[dimension], first[dimension + 1]
            if dimension != moved and high - low > 1:
                held = fit - paid[dimension]
                value, size = _best_values(counts, means, cost, low, high, rule, held + best_gain, order, keys)
                if size:
                    best, best_gain, best_size = dimension, value - held, size
        if best < 0:
            return fit - paid.sum()
        low, high, moved = first[best], first[best + 1], best
        chosen[low:high] = best_size == high - low
        if best_size < high - low:
            chosen[order[low : low + best_size]] = True
        paid[best] = cost[low + best_size - 1]


@compiled
def _tally(region: Region, first: Ints, chosen: Bools, counts: Floats, means: Floats) -> tuple[float, float]:
    """Per slot, the count and mean of its rows that every other dimension admits. Returns those of the subgroup."""
    slots, borrowed, weights, own_rows = region.slots, region.borrowed, region.expected, region.own_rows
    counts[:], means[:] = 0, 0
    narrowed, restricted = np.empty(len(first), dtype=np.int64), 0
    for dimension in range(len(first) - 1):
        if not chosen[first[dimension] : first[dimension + 1]].all():
            narrowed[restricted] = dimension
            restricted += 1
    lent, inside = np.zeros(borrowed.shape[1]), np.zeros(borrowed.shape[1])
    for place, stream in np.ndindex(borrowed.shape):
        lent[stream] += borrowed[place, stream] * chosen[place]
    for row in range(len(slots)):
        lowest = PLACE if row < own_rows else STREAM  # the pool has no place
        misses, missed = 0, 0
        for position in range(restricted):
            dimension = narrowed[position]
            if dimension >= lowest and not chosen[slots[row, dimension]]:
                misses, missed = misses + 1, dimension
                if misses > 1:
                    break
        if misses > 1:
            continue
        count, mean = region.count[row], weights[row]
        if row >= own_rows:
            stream = slots[row, STREAM] - first[STREAM]
            inside[stream] += mean * (misses == 0)
            mean *= lent[stream]
        for dimension in range(missed if misses else lowest, missed + 1 if misses else slots.shape[1]):
            counts[slots[row, dimension]] += count
            means[slots[row, dimension]] += mean
    count = mean = 0.0
    for place in range(len(borrowed)):
        for stream in range(len(inside)):
            means[place] += borrowed[place, stream] * inside[stream]
        count, mean = count + counts[place] * chosen[place], mean + means[place] * chosen[place]
    return count, mean


@compiled
def _best_values(
    counts: Floats,
    means: Floats,
    cost: Floats,
    low: int,
    high: int,
    rule: Rule,
    to_beat: float,
    order: Ints,
    keys: Floats,
) -> tuple[float, int]:
    """The net score and size of the best choice among slots low to high, left at the start of order[low:high].

    The size is zero if nothing beats `to_beat`.
    """
    end, count, mean = low, 0.0, 0.0
    for slot in range(low, high):
        count, mean = count + counts[slot], mean + means[slot]
        if means[slot] > 0 and rule.sign * (counts[slot] - means[slot]) > 0:
            order[end], keys[slot] = slot, -rule.sign * counts[slot] / means[slot]
            end += 1
    whole = _score(count, mean, rule)
    best, size = (whole, high - low) if whole > to_beat else (to_beat, 0)
    value, length, ceiling, risk = _best_prefix(counts, means, cost, low, end, rule, order, keys)
    if value > best:
        best, size = value, length
    if end - low < 2 or cost[low] == 0 or ceiling - cost[low] <= best:
        return best, size
    # Once values have a cost, a small one with an extreme ratio may not be worth it: rank by worth instead.
    by_ratio = order[low:end].copy()
    for slot in by_ratio:
        keys[slot] = (risk - 1) * means[slot] - counts[slot] * math.log(risk)
    value, length, _, _ = _best_prefix(counts, means, cost, low, end, rule, order, keys)
    if value > best:
        return value, length
    order[low:end] = by_ratio
    return best, size


@compiled
def _best_prefix(
    counts: Floats, means: Floats, cost: Floats, low: int, end: int, rule: Rule, order: Ints, keys: Floats
) -> tuple[float, int, float, float]:
    """Sorts order[low:end] by key. The best net score and its length; the best gross score and its risk."""
    if end - low > _FEW:
        order[low:end] = order[low:end][np.argsort(keys[order[low:end]], kind="mergesort")]
    for position in range(low + 1, end):
        slot, at = order[position], position
        while at > low and keys[order[at - 1]] > keys[slot]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = slot
    best, length, ceiling, risk, count, mean = -np.inf, 0, 0.0, 1.0, 0.0, 0.0
    for position in range(low, end):
        count, mean = count + counts[order[position]], mean + means[order[position]]
        value = _score(count, mean, rule)
        if value - cost[position] > best:
            best, length = value - cost[position], position - low + 1
        if value > ceiling:
            ceiling, risk = value, max(count / mean, 1e-9)
    return best, length, ceiling, risk


@compiled
def _score(count: float, mean: float, rule: Rule) -> float:
    return score(count, mean, count if rule.sign > 0 else mean, rule)
