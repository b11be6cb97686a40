"""What the subset and graph searches share: they visit neighbourhoods, the most promising first."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.counts.evidence import Cluster, Evidence
from streamscan.scans.counts.streams import Block, positive
from streamscan.scans.scores import Rule, log_ratio


@dataclass(frozen=True)
class LocalSearch(ABC):
    members: Ints
    """Shape (neighbourhoods, k). One neighbourhood of every place leaves the search unconstrained."""
    sizes: Ints

    @abstractmethod
    def best(self, evidence: Evidence, copy: int, free: Bools, rule: Rule, floor: float) -> Cluster:
        """The best cluster of `free` places. It has no places unless it scores above `floor`."""

    def top_scores(self, evidence: Evidence, rule: Rule) -> Floats:
        *_, places, copies = evidence.counts.shape
        free = np.ones(places, dtype=bool)
        return np.array([self.best(evidence, copy, free, rule, 0.0).score for copy in range(copies)])

    def clusters(self, evidence: Evidence, rule: Rule, floor: float) -> Iterator[Cluster]:
        free = np.ones(evidence.counts.shape[2], dtype=bool)
        while len((cluster := self.best(evidence, 0, free, rule, floor)).places):
            yield cluster
            free[cluster.places] = False


@compiled
def ceilings(evidence: Evidence, copy: int, free: Bools, members: Ints, sizes: Ints, rule: Rule) -> Floats:
    """Shape (durations × neighbourhoods,): no set scores more than its cells do one by one.

    Kulldorff's score is at most the Poisson one divided by the share of all cases that lies outside the set.
    """
    durations, streams, places, _ = evidence.counts.shape
    found, alone, share = np.empty((durations, len(members))), np.empty(places), np.empty(places)
    for duration in range(durations):
        alone[:] = share[:] = 0.0
        for stream in range(streams):
            for place in range(places):
                if free[place]:
                    count = evidence.counts[duration, stream, place, copy]
                    baseline = evidence.baselines[duration, stream, place, copy]
                    alone[place] += log_ratio(count, baseline, math.inf, rule)
                    if rule.total < math.inf:
                        share[place] = max(share[place], max(count, baseline) / evidence.totals[stream])
        for centre in range(len(members)):
            total, outside = 0.0, 1.0
            for rank in range(sizes[centre]):
                total += alone[members[centre, rank]]
                outside -= share[members[centre, rank]]
            found[duration, centre] = total / max(outside, 1e-12) * (1 + 1e-9)
    return found.ravel()


@compiled
def promising(ceiling: Floats, best: float) -> Ints:
    """The highest ceiling first, since its score rules out most of the rest, and then all that beat `best`."""
    order = positive(ceiling - best)
    for rank in range(len(order)):
        if ceiling[order[rank]] > ceiling[order[0]]:
            order[0], order[rank] = order[rank], order[0]
    return order


@compiled
def free_members(ring: Ints, free: Bools) -> Ints:
    places, found = np.empty_like(ring), 0
    for place in ring:
        places[found] = place
        found += free[place]
    return places[:found]


@compiled
def gather(evidence: Evidence, duration: int, copy: int, places: Ints) -> Block:
    block = np.empty((3, len(evidence.totals), len(places)))
    for stream in range(len(evidence.totals)):
        for rank, place in enumerate(places):
            block[0, stream, rank] = evidence.counts[duration, stream, place, copy]
            block[1, stream, rank] = evidence.baselines[duration, stream, place, copy]
            block[2, stream, rank] = evidence.sizes[duration, stream, place, copy]
    return block
