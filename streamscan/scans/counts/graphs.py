"""The best connected set of places: the problem of GraphScan (Speakman, McFowland and Neill 2015).

A score is convex in (B, C), so the best set is a corner of the hull of all connected sets in that plane. The
corner at slope λ is the heaviest connected set under the weights c - λb. Each such search fences the hull
in with a line, and lines are added until no point inside the fence could beat the best set found.

`Evidence` has shape (durations, streams, places, copies), and the graph joins the places.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.counts.evidence import Cluster, Evidence
from streamscan.scans.counts.islands import Adjacency
from streamscan.scans.counts.local import LocalSearch, ceilings, free_members, gather, promising
from streamscan.scans.counts.steiner import heaviest
from streamscan.scans.counts.streams import add_rows, alternate_pooled, nobody, rows_of
from streamscan.scans.ltss import ltss
from streamscan.scans.scores import Rule, log_ratio, score, slopes

EXACT_STREAMS = 8
_GUESSES = 4  # corners tried per problem once the steps have run out
_RETRIES = 3
_SLACK = 0.9  # a line need only be moved in until it bounds the score by this share of the best

Line = tuple[float, float]


@dataclass(frozen=True)
class ConnectedSets(LocalSearch):
    graph: Adjacency
    max_steps: int

    def best(self, evidence: Evidence, copy: int, free: Bools, rule: Rule, floor: float) -> Cluster:
        steps = np.array([self.max_steps])
        found = _best(evidence, copy, free, self.members, self.sizes, self.graph, rule, floor, steps)
        return Cluster(*found, proven=bool(steps[0] >= 0) and len(evidence.totals) <= EXACT_STREAMS)


@compiled
def _best(
    evidence: Evidence,
    copy: int,
    free: Bools,
    members: Ints,
    sizes: Ints,
    graph: Adjacency,
    rule: Rule,
    best: float,
    steps: Ints,
) -> tuple[float, int, Ints, Ints]:
    ceiling = ceilings(evidence, copy, free, members, sizes, rule)
    unconstrained = Rule(rule.sign, 0.0, 1.0, rule.total, rule.gaussian)
    best_duration, best_streams, best_places = 0, nobody(), nobody()
    position = np.full(len(free), -1)
    for index in promising(ceiling, best):
        if ceiling[index] <= best:
            continue
        duration, centre = divmod(index, len(members))
        ring = free_members(members[centre, : sizes[centre]], free)
        block, sums = gather(evidence, duration, copy, ring), np.empty((3, len(ring)))
        for streams in _stream_sets(block, rule):
            add_rows(block, streams, sums)
            if ltss(sums[0], sums[1], sums[2], unconstrained)[0] > best:
                value, places = _connected(_within(graph, ring, position), sums, rule, best, steps)
                if value > best:
                    best, best_duration, best_streams, best_places = value, duration, streams, ring[places]
    return best, best_duration, best_streams, best_places


@compiled
def _stream_sets(block: Floats, rule: Rule) -> list[Ints]:
    """All of them; or, past the limit, each stream alone and the best set when connection is ignored."""
    if block.shape[1] <= EXACT_STREAMS:
        return [rows_of(mask) for mask in range(1, 1 << block.shape[1])]
    sets = [alternate_pooled(block, rule, 0.0)[1]]
    for stream in range(block.shape[1]):
        sets.append(np.full(1, stream))
    return sets


@compiled
def _within(graph: Adjacency, ring: Ints, position: Ints) -> Adjacency:
    """The graph among `ring`, renumbered. `position` is scratch space that holds -1 before and after."""
    size = 0
    for rank, place in enumerate(ring):
        position[place] = rank
        size += graph.starts[place + 1] - graph.starts[place]
    starts, targets, found = np.zeros(len(ring) + 1, dtype=np.int64), np.empty(size, dtype=np.int64), 0
    for rank, place in enumerate(ring):
        for edge in range(graph.starts[place], graph.starts[place + 1]):
            targets[found] = position[graph.targets[edge]]
            found += targets[found] >= 0
        starts[rank + 1] = found
    for place in ring:
        position[place] = -1
    return Adjacency(starts, targets)


@compiled
def _connected(graph: Adjacency, sums: Floats, rule: Rule, best: float, steps: Ints) -> tuple[float, Ints]:
    """The best connected set that qualifies. A winner that fails `min_count` is set aside, to see what it hid."""
    chosen = nobody()
    for node in range(sums.shape[1]):
        value = score(sums[0, node], sums[1, node], sums[2, node], rule)
        if value > best:
            best, chosen = value, np.full(1, node)
    for _ in range(_RETRIES):
        value, nodes, too_small = _fence(graph, sums, rule, best, steps)
        if value > best:
            best, chosen = value, nodes
        if not len(too_small):
            break
        for node in too_small:
            sums[0, node] = sums[1, node] = sums[2, node] = 0.0
        graph = _without(graph, too_small)
    return best, chosen


@compiled
def _without(graph: Adjacency, nodes: Ints) -> Adjacency:
    """Edges that touch `nodes` become loops."""
    gone, targets = np.zeros(len(graph.starts), dtype=np.bool_), graph.targets.copy()
    for node in nodes:
        gone[node] = True
    for node in range(len(graph.starts) - 1):
        for edge in range(graph.starts[node], graph.starts[node + 1]):
            if gone[node] or gone[targets[edge]]:
                targets[edge] = node
    return Adjacency(graph.starts, targets)


@compiled
def _fence(graph: Adjacency, sums: Floats, rule: Rule, best: float, steps: Ints) -> tuple[float, Ints, Ints]:
    """The best corner that qualifies, with its nodes, and the nodes of a better one that does not.

    A line (λ, h) says that sign × (C - λB) ≤ h for every connected set.
    """
    mildest, steepest = _slope_range(sums, rule)
    chosen = too_small = nobody()
    beaten, guesses, weights = best, 0, np.empty(sums.shape[1])
    gaps = [((mildest, math.inf), (steepest, 0.0))]
    while gaps and guesses < _GUESSES:
        mild, steep = gaps.pop()
        slope, least = _next_line(mild, steep, sums, rule, beaten)
        if math.isnan(slope):
            continue
        for node in range(len(weights)):
            weights[node] = rule.sign * (sums[0, node] - slope * sums[1, node])
        nodes = heaviest(graph, weights, least, steps)
        guesses += steps[0] < 0
        count, baseline, size = _total(sums, nodes)
        value, unqualified = score(count, baseline, size, rule), log_ratio(count, baseline, rule.total, rule)
        if value > best:
            best, chosen = value, nodes
        if unqualified > beaten:
            beaten, too_small = unqualified, nodes
        line = slope, max(least, rule.sign * (count - slope * baseline))
        gaps.append((mild, line))
        gaps.append((line, steep))
    return best, chosen, too_small if beaten > best else nobody()


@compiled
def _next_line(mild: Line, steep: Line, sums: Floats, rule: Rule, best: float) -> Line:
    """A slope to search between two lines, or NaN if none is needed; and a weight that is too low to matter."""
    width = rule.sign * (steep[0] - mild[0])
    if width <= 1e-9 * mild[0]:
        return math.nan, 0.0
    conditional, height = rule.total < math.inf, mild[1]
    if height == math.inf:
        if conditional or rule.min_ratio > 1:
            return mild[0], 0.0
        height = 0.0  # at a slope of one, every place in excess is a close enough bound
        for node in range(sums.shape[1]):
            height += max(0.0, rule.sign * (sums[0, node] - sums[1, node]))
    baseline = max((height - steep[1]) / width, 1e-300)
    count = max(steep[0] * baseline + rule.sign * steep[1], 0.0)
    apex = log_ratio(count, baseline, rule.total, rule) if max(count, baseline) < rule.total else math.inf
    if apex <= best * (1 + 1e-10):
        return math.nan, 0.0
    by_count, by_baseline = slopes(count, baseline, rule.total, rule)
    slope = -by_baseline / by_count
    between = min(rule.sign * (slope - mild[0]), rule.sign * (steep[0] - slope)) > 1e-7 * slope
    if conditional:
        return (slope if between else (mild[0] + steep[0]) / 2), 0.0
    # The expectation-based scores have one tangent per slope, so the two lines already bound any beyond them.
    return (slope if between else math.nan), _SLACK * best / abs(by_count)


@compiled
def _total(sums: Floats, nodes: Ints) -> tuple[float, float, float]:
    count = baseline = size = 0.0
    for node in nodes:
        count, baseline, size = count + sums[0, node], baseline + sums[1, node], size + sums[2, node]
    return count, baseline, size


@compiled
def _slope_range(sums: Floats, rule: Rule) -> tuple[float, float]:
    """The best set's slope lies between the risk outside it and the most extreme ratio of any place."""
    steepest, excess, expected = 1.0, 0.0, 0.0
    for node in range(sums.shape[1]):
        departure = rule.sign * (sums[0, node] - sums[1, node])
        if departure > 0:
            excess += departure
            if rule.sign * (sums[0, node] / sums[1, node] - steepest) > 0:
                steepest = sums[0, node] / sums[1, node]
        expected += sums[1, node]
    if rule.min_ratio > 1:  # at this slope, every set of positive weight has the ratio
        return rule.min_ratio**rule.sign, steepest
    return min(max(1 - rule.sign * excess / max(rule.total - expected, 1e-9), 0.0), 1e4), steepest
