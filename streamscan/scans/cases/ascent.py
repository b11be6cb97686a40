"""MD-Scan's climb within one neighbourhood (Neill and Kumar 2013).

With every other dimension held, the best values of one dimension follow from linear-time subset scanning. Each
step here makes the best such move among all dimensions. Restricting a dimension has a cost, the length of its
description, so that a cluster names only the attributes that matter.
"""

import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.cases.table import PLACE, STREAM, log_choose
from streamscan.scans.scores import Rule, score

_GAIN = 1e-9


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
    observed: Floats
    expected: Floats
    """For a row of the pool, its share."""
    own_rows: int
    borrowed: Floats
    """Shape (places, streams)."""


class _Work(NamedTuple):
    """Scratch arrays, by slot."""

    counts: Floats
    means: Floats
    cost: Floats
    keys: Floats
    order: Ints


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
    return log_choose(float(size), float(k)) + math.log(1 + min(k, size - k))


@compiled
def climb(region: Region, space: Space, chosen: Bools, rule: Rule, price: float) -> float:
    """Improve `chosen` in place until no one dimension can. Returns its score less `price` times its cost."""
    first, slots, dimensions = space.first, len(chosen), len(space.first) - 1
    work = _Work(np.empty(slots), np.empty(slots), np.empty(slots), np.empty(slots), np.empty(slots, np.int64))
    size = np.zeros(dimensions, np.int64)
    for dimension in range(dimensions):
        for slot in range(first[dimension], first[dimension + 1]):
            size[dimension] += chosen[slot]
            work.cost[slot] = price * space.cost[slot]
    moved = -1
    while True:
        fit, paid = _tally(region, first, chosen, size, work, rule), 0.0
        best, best_gain, best_size = -1, _GAIN, 0
        for dimension in range(dimensions):
            low, high = first[dimension], first[dimension + 1]
            cost = work.cost[low + size[dimension] - 1]
            paid += cost
            if dimension != moved and high - low > 1:
                value, length = _best_values(work, low, high, rule, fit - cost + best_gain)
                if length:
                    best, best_gain, best_size = dimension, value - fit + cost, length
        if best < 0:
            return fit - paid
        low, high, moved, size[best] = first[best], first[best + 1], best, best_size
        for slot in range(low, high):
            chosen[slot] = best_size == high - low
        for position in range(low, low + best_size % (high - low)):
            chosen[work.order[position]] = True


@compiled
def _tally(region: Region, first: Ints, chosen: Bools, size: Ints, work: _Work, rule: Rule) -> float:
    """Per slot, sum the rows that every other dimension admits. Returns the score of the subgroup itself."""
    slots, cases, weights, own_rows, borrowed = region
    counts, means = work.counts, work.means
    counts[:], means[:] = 0, 0
    narrowed, restricted = np.empty(len(size), np.int64), 0
    for dimension in range(len(size)):
        if size[dimension] < first[dimension + 1] - first[dimension]:
            narrowed[restricted] = dimension
            restricted += 1
    lent, inside = np.zeros(borrowed.shape[1]), np.zeros(borrowed.shape[1])
    for place in range(len(borrowed)):
        for stream in range(len(lent)):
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
        count, mean = cases[row], weights[row]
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
    return _score(count, mean, rule)


@compiled
def _best_values(work: _Work, low: int, high: int, rule: Rule, to_beat: float) -> tuple[float, int]:
    """The net score and size of the best choice among slots low to high, left at the start of order[low:high].

    The size is zero if nothing beats `to_beat`.
    """
    counts, means, cost, _, order = work
    end, count, mean = low, 0.0, 0.0
    for slot in range(low, high):
        count, mean = count + counts[slot], mean + means[slot]
        if means[slot] > 0 and rule.sign * (counts[slot] - means[slot]) > 0:
            order[end] = slot
            end += 1
    whole = _score(count, mean, rule)
    best, size = (whole, high - low) if whole > to_beat else (to_beat, 0)
    # The first ranking is by ratio, which is exact when values cost nothing. When they do, a small value with an
    # extreme ratio may not be worth its cost: the second is by what each adds at the risk that the first found.
    risk = winning_risk = 0.0
    for _ in range(2):
        _rank(work, low, end, rule, risk)
        count = mean = ceiling = next_risk = 0.0
        for position in range(low, end):
            count, mean = count + counts[order[position]], mean + means[order[position]]
            value = _score(count, mean, rule)
            if value - cost[position] > best:
                best, size, winning_risk = value - cost[position], position - low + 1, risk
            if value > ceiling:
                ceiling, next_risk = value, max(count / mean, 1e-9)
        if risk or not ceiling or ceiling - cost[low] <= best:
            break
        risk = next_risk
    if size and winning_risk != risk:
        _rank(work, low, end, rule, winning_risk)
    return best, size


@compiled
def _rank(work: _Work, low: int, end: int, rule: Rule, risk: float) -> None:
    """Shell-sort order[low:end], best first: by worth at this risk, or by ratio if it is zero."""
    counts, means, _, keys, order = work
    log_risk = math.log(risk) if risk else 0.0
    for position in range(low, end):
        count, mean = counts[order[position]], means[order[position]]
        keys[order[position]] = count * log_risk - (risk - 1) * mean if risk else rule.sign * count / mean
    gap = end - low
    while gap > 1:
        gap = max(1, gap * 3 // 11)
        for position in range(low + gap, end):
            slot, at = order[position], position
            while at >= low + gap and (keys[order[at - gap]], slot) < (keys[slot], order[at - gap]):
                order[at] = order[at - gap]
                at -= gap
            order[at] = slot


@compiled
def _score(count: float, mean: float, rule: Rule) -> float:
    return score(count, mean, count if rule.sign > 0 else mean, rule)
