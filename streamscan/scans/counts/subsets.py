"""The fast localized scan (Neill 2012): any subset of a neighbourhood, over any subset of streams.

    score = max over neighbourhoods N, durations and subsets S of N of LLR(Σ_S count, Σ_S baseline)

`ltss` finds the best S of each neighbourhood. `Evidence` has shape (durations, streams, places, copies).
"""

import math
from dataclasses import dataclass

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.counts.evidence import Cluster, Evidence
from streamscan.scans.counts.local import LocalSearch, ceilings, free_members, gather, promising
from streamscan.scans.counts.streams import (
    Block,
    Found,
    alternate_pooled,
    alternate_separate,
    every_row_set,
    nobody,
    transposed,
)
from streamscan.scans.ltss import ltss
from streamscan.scans.scores import Rule

_ALWAYS_EXACT = 7  # enumerating this many streams or places costs no more than the restarts do
_AFFORDABLE = 2**19  # subsets × the length of each, over all neighbourhoods and durations


@dataclass(frozen=True)
class Subsets(LocalSearch):
    separate: bool = False

    def best(self, evidence: Evidence, copy: int, free: Bools, rule: Rule, floor: float) -> Cluster:
        durations, streams, _, _ = evidence.counts.shape
        work = durations * len(self.members) * max(streams, self.members.shape[1])
        exact = max(_ALWAYS_EXACT, (_AFFORDABLE // work).bit_length() - 1)
        return Cluster(*_best(evidence, copy, free, self.members, self.sizes, rule, self.separate, exact, floor))


@compiled
def _best(
    evidence: Evidence,
    copy: int,
    free: Bools,
    members: Ints,
    sizes: Ints,
    rule: Rule,
    separate: bool,
    exact: int,
    best: float,
) -> tuple[float, int, Ints, Ints]:
    ceiling = ceilings(evidence, copy, free, members, sizes, rule)
    best_duration, best_streams, best_places = 0, nobody(), nobody()
    for index in promising(ceiling, best):
        if ceiling[index] > best:
            duration, centre = divmod(index, len(members))
            ring = free_members(members[centre, : sizes[centre]], free)
            block = gather(evidence, duration, copy, ring)
            if block.shape[1] > 2 and rule.total == math.inf and _stream_by_stream(block, rule) <= best:
                continue
            value, streams, places = _solve(block, evidence.totals, rule, separate, exact, best)
            if value > best:
                best, best_duration, best_streams, best_places = value, duration, streams, ring[places]
    return best, best_duration, best_streams, best_places


@compiled
def _stream_by_stream(block: Block, rule: Rule) -> float:
    """A closer ceiling: each stream picks its own places."""
    unconstrained, total = Rule(rule.sign, 0.0, 1.0, rule.total, rule.gaussian), 0.0
    for stream in range(block.shape[1]):
        total += ltss(block[0, stream], block[1, stream], block[2, stream], unconstrained)[0]
    return total * (1 + 1e-9)


@compiled
def _solve(block: Block, totals: Floats, rule: Rule, separate: bool, exact: int, rival: float) -> Found:
    """Enumerates the shorter side if it has at most `exact` members, and otherwise alternates."""
    _, stream_count, place_count = block.shape
    separate = separate and stream_count > 1
    if not separate and stream_count <= min(exact, place_count):
        return every_row_set(block, totals, rule, separate)
    if place_count <= exact:
        value, places, streams = every_row_set(transposed(block), totals, rule, separate)
        return value, streams, places
    return alternate_separate(block, totals, rule, rival) if separate else alternate_pooled(block, rule, rival)
