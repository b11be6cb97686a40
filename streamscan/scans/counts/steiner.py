"""The heaviest connected set in a graph whose nodes have positive and negative weights.

Touching positive nodes form an island, which a best set takes whole or not at all. What is left to decide is
which negative nodes to pay for as bridges. Branch and bound decides it, with bounds by dual ascent (Wong 1984).
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.scans.ltss import sort_together

_FREE, _REQUIRED, _BANNED = range(3)


class Adjacency(NamedTuple):
    """Node i touches `targets[starts[i]:starts[i + 1]]`."""

    starts: Ints
    targets: Ints


@compiled
def heaviest(graph: Adjacency, weights: Floats, best: float, steps: Ints) -> Ints:
    """The heaviest connected set if it outweighs `best`, and otherwise no nodes.

    `steps[0]` counts down as edges are followed. If it ends below zero, the answer is only a good guess.
    """
    roots, prizes, island = _islands(graph, weights)
    chosen, left = roots[:0], prizes.sum()
    slack = 1e-10 * left
    allowed = np.zeros(len(weights), dtype=np.int64)
    # Each set is searched from its heaviest island, so an island is banned once it has had its turn.
    for rank, root in enumerate(roots):
        stack = [allowed.copy()]
        while stack and left > best + slack:
            state = stack.pop()
            loss, residual = _ascend(graph, weights, state, roots[rank:], prizes[rank:], left - best - slack, steps)
            if left - loss <= best + slack:
                continue
            if steps[0] < 0:
                for node in range(len(residual)):
                    residual[node] = allowed[node] == _BANNED
            weight, nodes, bridge = _span(graph, weights, state, residual, root, steps)
            if weight > best + slack:
                best, chosen = weight, nodes
            if steps[0] < 0:
                return chosen
            if bridge >= 0 and left - loss > best + slack:
                for node in range(len(state)):
                    if state[node] == _FREE and left - loss - residual[node] <= best + slack:
                        state[node] = _BANNED
                for decision in (_BANNED, _REQUIRED):
                    state[bridge] = decision
                    stack.append(state.copy())
        left -= prizes[rank]
        for node in range(len(allowed)):
            if island[node] == root:
                allowed[node] = _BANNED
    return chosen


@compiled
def _islands(graph: Adjacency, weights: Floats) -> tuple[Ints, Floats, Ints]:
    """A root node for each island and the island's weight, heaviest first; and each node's root, or -1."""
    starts, targets = graph
    island, queue = np.full(len(weights), -1), np.empty(len(weights), dtype=np.int64)
    roots, prizes, found = np.empty_like(queue), np.empty_like(weights), 0
    for root in range(len(weights)):
        if weights[root] <= 0 or island[root] >= 0:
            continue
        queue[0], island[root], head, tail, prize = root, root, 0, 1, 0.0
        while head < tail:
            node = queue[head]
            head += 1
            prize += weights[node]
            for edge in range(starts[node], starts[node + 1]):
                other = targets[edge]
                if weights[other] > 0 and island[other] < 0:
                    queue[tail], island[other] = other, root
                    tail += 1
        roots[found], prizes[found] = root, -prize
        found += 1
    sort_together(prizes[:found], roots)
    return roots[:found], -prizes[:found], island


@compiled
def _ascend(
    graph: Adjacency, weights: Floats, state: Ints, roots: Ints, prizes: Floats, enough: float, steps: Ints
) -> tuple[float, Floats]:
    """The least that a set around `roots[0]` must lose of all the prizes, and each node's cost not yet counted.

    An island is either given up or reached through a node of each moat around it. So it pays the cheapest node
    of a moat toward all of them, until it reaches the root or has spent its prize.
    """
    starts, targets = graph
    size = len(weights)
    residual, purse, loss = np.zeros(size), np.zeros(size), 0.0
    waiting = [(0, root) for root in roots[1:]]
    for island in range(1, len(roots)):
        purse[roots[island]] = prizes[island]
    for node in range(size):
        if state[node] == _REQUIRED:
            loss -= weights[node]
            purse[node] = math.inf
            waiting.append((0, node))
        else:
            residual[node] = math.inf if state[node] == _BANNED else max(0.0, -weights[node])
    heapq.heapify(waiting)
    visit, queue, moat = np.zeros(size, dtype=np.int64), np.empty(size, dtype=np.int64), np.empty(size, dtype=np.int64)
    steps[0] -= size
    turn = 0
    while waiting and loss < enough and steps[0] >= 0:
        source = heapq.heappop(waiting)[1]
        turn += 1
        queue[0], visit[source], head, tail, width, payment = source, turn, 0, 1, 0, purse[source]
        while head < tail and visit[roots[0]] != turn:
            node = queue[head]
            head += 1
            steps[0] -= starts[node + 1] - starts[node]
            for edge in range(starts[node], starts[node + 1]):
                other = targets[edge]
                if visit[other] != turn:
                    visit[other] = turn
                    if residual[other] == 0:
                        queue[tail] = other
                        tail += 1
                    elif residual[other] < math.inf:
                        moat[width], payment = other, min(payment, residual[other])
                        width += 1
        if visit[roots[0]] == turn:
            continue
        if (
            waiting and width > waiting[0][0] + 1 and payment < math.inf
        ):  # narrow moats first: they cost the others least
            heapq.heappush(waiting, (width, source))
            continue
        loss += payment
        for rank in range(width):
            residual[moat[rank]] -= payment
        if payment < purse[source]:
            purse[source] -= payment
            heapq.heappush(waiting, (width, source))
    return loss, residual


@compiled
def _span(
    graph: Adjacency, weights: Floats, state: Ints, residual: Floats, root: int, steps: Ints
) -> tuple[float, Ints, int]:
    """A good set: a tree over the paid-for nodes, less its losing branches. Also the bridge to decide on next."""
    starts, targets = graph
    parent, order, found = np.full(len(weights), -1), np.empty(len(weights), dtype=np.int64), 0
    parent[root] = root
    frontier = [(0.0, root)]
    while frontier:
        order[found] = node = heapq.heappop(frontier)[1]
        found += 1
        steps[0] -= 4 * (starts[node + 1] - starts[node])
        for edge in range(starts[node], starts[node + 1]):
            other = targets[edge]
            if parent[other] < 0 and residual[other] == 0:
                parent[other] = node
                heapq.heappush(frontier, (0.0 if state[other] == _REQUIRED else -weights[other], other))
    branch = weights.copy()
    for node in order[found - 1 : 0 : -1]:
        branch[parent[node]] += max(0.0, branch[node])
    weight = branch[root]
    nodes, kept, bridge, urgency = np.empty_like(order), 0, -1, 0.0
    for node in order[:found]:
        if node == root or (branch[node] > 0 and branch[parent[node]] == math.inf):
            nodes[kept] = node
            kept += 1
        if weights[node] < 0 and state[node] == _FREE:
            stake = -weights[node] * (1.0 if nodes[kept - 1] == node else 1e-9)
            if stake > urgency:
                bridge, urgency = node, stake
        branch[node] = math.inf if nodes[kept - 1] == node else 0.0
    return weight, nodes[:kept], bridge
