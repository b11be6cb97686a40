"""MD-Scan (Neill and Kumar 2013): the most anomalous places, streams and attribute values, in any neighbourhood.

    score = max over subgroups G = V₁ × ... × V_d of  C ln(C / B) + B - C - Σ cost(V_i)

V_i is a set of values of dimension i, and C and B are the observed and expected cases in G. The table's codes
have shape (rows, dimensions), and the weights (rows,).
"""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.cases.ascent import Region, Space, climb
from streamscan.scans.cases.table import PLACE, STREAM, CaseTable, Weights
from streamscan.scans.scores import Rule

RESTARTS = 12
FINALISTS = 3  # the neighbourhoods that get random restarts
_ROUNDING = 1e-6
_SEED_DIMENSIONS = 3
_BARGAIN = 0.25  # restrictions that only pay together are reached by climbing at this price first


class ScoredSubgroup(NamedTuple):
    score: float
    """The log-likelihood ratio less the cost of the restrictions; zero if nothing was found."""
    neighbourhood: int
    chosen: Bools
    """A mask over the slots of the space."""


def random_starts(rng: np.random.Generator) -> Floats:
    """For each restart: a draw that picks a case, and draws that pick the dimensions to confine to its values."""
    return rng.random((RESTARTS, 1 + _SEED_DIMENSIONS))


@compiled
def md_scan(
    table: CaseTable, weights: Weights, members: Ints, space: Space, rule: Rule, starts: Floats
) -> ScoredSubgroup:
    """`members` has shape (neighbourhoods, places in each)."""
    first_row, scores = _first_pass(table, weights, members, rule)
    best = ScoredSubgroup(0.0, 0, np.zeros(len(space.cost), np.bool_))
    for turn in range(len(scores) + FINALISTS):
        final = turn >= len(scores)
        candidate = int(scores.argmax()) if final else turn
        if scores[candidate] < 0:
            continue
        region = _gather(table, weights, first_row, members[candidate], space)
        for attempt in range(len(starts) if final else 2):
            chosen = np.empty(len(space.cost), np.bool_)
            chosen[:] = True
            if final:
                _seed(region, space, rule, starts[attempt], chosen)
            if attempt % 2:
                climb(region, space, chosen, rule, _BARGAIN)
            value = climb(region, space, chosen, rule, 1.0)
            scores[candidate] = -1 if final else max(scores[candidate], value)
            if value > max(best.score, _ROUNDING):
                best = ScoredSubgroup(value, candidate, chosen)
    return best


@compiled
def _first_pass(table: CaseTable, weights: Weights, members: Ints, rule: Rule) -> tuple[Ints, Floats]:
    """Each place's first row; and for each neighbourhood zero, or -1 if it has too few cases to rise."""
    places = table.sizes[PLACE]
    first_row, cases = np.zeros(places + 1, np.int64), np.zeros(places)
    for row in range(len(table.total)):
        first_row[table.codes[row, PLACE] + 1] += 1
        cases[table.codes[row, PLACE]] += weights.observed[row]
    for place in range(places):
        first_row[place + 1] += first_row[place]
    scores = np.zeros(len(members))
    for candidate in range(len(members)):
        total = 0.0
        for place in members[candidate]:
            total += cases[place]
        if rule.sign > 0 and (total == 0 or total < rule.min_count):
            scores[candidate] = -1
    return first_row, scores


@compiled
def _gather(table: CaseTable, weights: Weights, first_row: Ints, places: Ints, space: Space) -> Region:
    codes, first = table.codes, space.first
    room, borrowed = len(table.pool), np.empty((len(places), table.sizes[STREAM]))
    for position, place in enumerate(places):
        room += first_row[place + 1] - first_row[place]
        for stream in range(borrowed.shape[1]):
            borrowed[position, stream] = weights.borrowed[place, stream]
    rows, slots = np.empty(room, np.int64), np.zeros((room, codes.shape[1]), np.int64)
    count, expected, size = np.zeros(room), np.empty(room), 0
    for position, place in enumerate(places):
        for row in range(first_row[place], first_row[place + 1]):
            rows[size], slots[size, PLACE] = row, position
            count[size], expected[size] = weights.observed[row], weights.expected[row]
            size += 1
    own_rows = size
    for position, row in enumerate(table.pool):
        rows[own_rows + position], expected[own_rows + position] = row, table.pool_share[position]
    for at in range(room):
        for dimension in range(STREAM, codes.shape[1]):
            slots[at, dimension] = first[dimension] + codes[rows[at], dimension]
    return Region(slots, count, expected, own_rows, borrowed)


@compiled
def _seed(region: Region, space: Space, rule: Rule, draws: Floats, chosen: Bools) -> None:
    """Confine a few dimensions to the values of one row, picked by its excess.

    Random subsets of every dimension, as in the paper, hold no case at all when there are many attributes.
    """
    excess, total = np.empty(region.own_rows), 0.0
    for row in range(len(excess)):
        total += max(0.0, rule.sign * (region.observed[row] - region.expected[row]))
        excess[row] = total
    if total <= 0:
        return
    row = 0
    while excess[row] <= draws[0] * total and row < len(excess) - 1:
        row += 1
    for draw in draws[1:]:
        dimension = int(draw * region.slots.shape[1])
        chosen[space.first[dimension] : space.first[dimension + 1]] = False
        chosen[region.slots[row, dimension]] = True
