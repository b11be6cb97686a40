"""Shrinks a graph of positive and negative weights without changing its heaviest connected set."""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.ltss import sort_together


class Adjacency(NamedTuple):
    """Node i touches `targets[starts[i]:starts[i + 1]]`."""

    starts: Ints
    targets: Ints


@compiled
def merge_islands(graph: Adjacency, weights: Floats) -> tuple[Adjacency, Floats, Ints]:
    """Touching positive nodes form an island, which a best set takes whole or not at all. Each becomes one node.

    Returns the new graph, its weights from the heaviest down, and each old node's new number.
    """
    starts, targets = graph
    size = len(weights)
    group, members, first = np.full(size, -1), np.empty(size, dtype=np.int64), np.zeros(size + 1, dtype=np.int64)
    costs, order, groups, tail = np.zeros(size), np.empty(size, dtype=np.int64), 0, 0
    for seed in range(size):
        if group[seed] >= 0:
            continue
        members[tail], group[seed], head = seed, groups, tail
        tail += 1
        while head < tail:
            node = members[head]
            head += 1
            costs[groups] -= weights[node]
            for other in targets[starts[node] : starts[node + 1]]:
                if min(weights[node], weights[other]) > 0 and group[other] < 0:
                    members[tail], group[other] = other, groups
                    tail += 1
        order[groups], first[groups + 1] = groups, tail
        groups += 1
    sort_together(costs[:groups], order)
    for rank in range(groups):
        costs[rank] = -costs[rank]
        for node in members[first[order[rank]] : first[order[rank] + 1]]:
            group[node] = rank
    merged, linked, found = Adjacency(np.zeros(groups + 1, dtype=np.int64), targets.copy()), np.full(size, -1), 0
    for rank in range(groups):
        linked[rank] = rank
        for node in members[first[order[rank]] : first[order[rank] + 1]]:
            for other in targets[starts[node] : starts[node + 1]]:
                if linked[group[other]] != rank:
                    merged.targets[found], linked[group[other]] = group[other], rank
                    found += 1
        merged.starts[rank + 1] = found
    return merged, costs[:groups], group


@compiled
def needless(graph: Adjacency, weights: Floats) -> Bools:
    """Negative nodes that lead nowhere, or whose neighbours all touch another node that costs no more.

    `weights` fall from the first node to the last.
    """
    starts, targets = graph
    gone, beside = np.zeros(len(weights), dtype=np.bool_), np.full(len(weights), -1)
    for _ in range(2):  # one removal can allow another
        for node in range(len(weights) - 1, -1, -1):
            if weights[node] > 0 or gone[node]:
                continue
            degree, narrowest = 0, -1
            for other in targets[starts[node] : starts[node + 1]]:
                beside[other] = -1 if gone[other] else node
                degree += not gone[other]
                fewer = narrowest < 0 or starts[other + 1] - starts[other] < starts[narrowest + 1] - starts[narrowest]
                if fewer and not gone[other]:
                    narrowest = other
            gone[node] = degree < 2
            # A stand-in is that neighbour itself, or touches it.
            for edge in range(starts[narrowest] - 1, starts[narrowest + 1] if degree > 1 else -1):
                rival = targets[edge] if edge >= starts[narrowest] else narrowest
                if rival < node and not gone[rival] and not gone[node]:
                    shared = int(beside[rival] == node)
                    for other in targets[starts[rival] : starts[rival + 1]]:
                        shared += beside[other] == node
                    gone[node] = shared == degree
    return gone
