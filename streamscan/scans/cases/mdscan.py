"""MD-Scan: the most anomalous places, streams and attribute values, in any neighbourhood and any one topic."""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.scans.cases.ascent import Region, Space, climb
from streamscan.scans.cases.table import PLACE, STREAM, Table, Weights
from streamscan.scans.scores import Rule

RESTARTS = 12
_FINALISTS = 3  # the neighbourhoods that get random restarts
_SEED_DIMENSIONS = 3
_BARGAIN = 0.25  # restrictions that only pay together are reached by climbing at this price first


class Subgroup(NamedTuple):
    score: float
    """The log-likelihood ratio less the cost of the restrictions; zero if nothing was found."""
    topic: int
    neighbourhood: int
    chosen: Bools
    """A mask over the slots of the space."""


def random_starts(rng: np.random.Generator) -> Floats:
    """For each restart: a draw that picks a case, and draws that pick the dimensions to confine to its values."""
    return rng.random((RESTARTS, 1 + _SEED_DIMENSIONS))


@compiled
def md_scan(table: Table, weights: Weights, members: Ints, space: Space, rule: Rule, starts: Floats) -> Subgroup:
    """`members` has shape (neighbourhoods, places in each)."""
    first_row = np.searchsorted(table.codes[:, PLACE], np.arange(table.sizes[PLACE] + 1))
    scores = _candidates(table, weights, members, rule)
    best = Subgroup(0.0, 0, 0, np.ones(len(space.cost), dtype=np.bool_))
    for final in (False, True):
        ranked = np.argsort(-scores.ravel(), kind="mergesort")[: _FINALISTS if final else scores.size]
        for position in ranked:
            topic, centre = divmod(position, len(members))
            if scores[topic, centre] < 0:
                break
            region = _gather(table, weights, first_row, members[centre], topic, space)
            for attempt in range(len(starts) if final else 2):
                chosen = np.ones(len(space.cost), dtype=np.bool_)
                if final:
                    _seed(region, space, rule, starts[attempt], chosen)
                if attempt % 2:
                    climb(region, space, chosen, rule, _BARGAIN)
                value = climb(region, space, chosen, rule, 1.0)
                scores[topic, centre] = max(scores[topic, centre], value)
                if value > best.score:
                    best = Subgroup(value, topic, centre, chosen)
    return best


@compiled
def _candidates(table: Table, weights: Weights, members: Ints, rule: Rule) -> Floats:
    """Shape (topics, neighbourhoods): zero, or -1 where there are too few cases for a rise."""
    cases = np.zeros((max(0, table.topic.max()) + 1, table.sizes[PLACE]))
    for row in range(len(table.topic)):
        if table.topic[row] >= 0:
            cases[table.topic[row], table.codes[row, PLACE]] += weights.count[row]
    scores = np.zeros((len(cases), len(members)))
    for topic, centre in np.ndindex(scores.shape):
        total = 0.0
        for place in members[centre]:
            total += cases[topic, place]
        if rule.sign > 0 and (total == 0 or total < rule.min_count):
            scores[topic, centre] = -1
    return scores


@compiled
def _gather(table: Table, weights: Weights, first_row: Ints, places: Ints, topic: int, space: Space) -> Region:
    codes, topics, first = table.codes, table.topic, space.first
    room = (first_row[places + 1] - first_row[places]).sum() + len(table.pool)
    rows, slots = np.empty(room, dtype=np.int64), np.zeros((room, codes.shape[1]), dtype=np.int64)
    count, expected, size = np.zeros(room), np.empty(room), 0
    for position, place in enumerate(places):
        for row in range(first_row[place], first_row[place + 1]):
            if topics[row] == topic:
                rows[size], slots[size, PLACE] = row, position
                count[size], expected[size] = weights.count[row], weights.expected[row]
                size += 1
    own_rows = size
    for position, row in enumerate(table.pool):
        if topics[row] == topic:
            rows[size], expected[size] = row, table.pool_share[position]
            size += 1
    for at in range(size):
        for dimension in range(STREAM, codes.shape[1]):
            slots[at, dimension] = first[dimension] + codes[rows[at], dimension]
    return Region(slots[:size], count[:size], expected[:size], own_rows, weights.borrowed[places])


@compiled
def _seed(region: Region, space: Space, rule: Rule, draws: Floats, chosen: Bools) -> None:
    """Confine a few dimensions to the values of one row, picked by its excess.

    Random subsets of every dimension, as in the paper, hold no case at all when there are many attributes.
    """
    own = region.own_rows
    excess = np.cumsum(np.maximum(0, rule.sign * (region.count[:own] - region.expected[:own])))
    if not own or excess[-1] <= 0:
        return
    row = np.searchsorted(excess, draws[0] * excess[-1])
    for draw in draws[1:]:
        dimension = int(draw * region.slots.shape[1])
        chosen[space.first[dimension] : space.first[dimension + 1]] = False
        chosen[region.slots[row, dimension]] = True
