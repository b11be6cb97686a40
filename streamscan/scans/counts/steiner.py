"""The heaviest connected set in a graph whose nodes have positive and negative weights.

Once islands are merged, what is left to decide is which negative nodes to pay for as bridges between them. Branch
and bound decides it, with bounds by dual ascent (Wong 1984).
"""

import heapq
import math

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.counts.islands import Adjacency, merge_islands, needless

_FREE, _BANNED, _REQUIRED = range(3)


@compiled
def heaviest(graph: Adjacency, weights: Floats, best: float, steps: Ints) -> Ints:
    """The heaviest connected set if it outweighs `best`, and otherwise no nodes.

    `steps[0]` counts down as edges are followed. If it ends below zero, the answer is only a good guess.
    """
    prizes = 0.0
    for weight in weights:
        prizes += max(0.0, weight)
    nodes, found = np.empty(len(weights), dtype=np.int64), 0
    if prizes > best:
        steps[0] -= 4 * graph.starts[-1]
        merged, merged_weights, group = merge_islands(graph, weights)
        chosen = np.zeros(len(merged_weights), dtype=np.bool_)
        for node in _branch_and_bound(merged, merged_weights, prizes, best, steps):
            chosen[node] = True
        for node in range(len(weights)):
            nodes[found] = node
            found += chosen[group[node]]
    return nodes[:found]


@compiled
def _branch_and_bound(graph: Adjacency, weights: Floats, prizes: float, best: float, steps: Ints) -> Ints:
    """Each set is searched from its heaviest island, so an island is banned once it has had its turn as the root."""
    allowed, chosen, slack = np.empty(len(weights), dtype=np.int64), graph.starts[:0], 1e-10 * prizes
    for node, gone in enumerate(needless(graph, weights)):
        allowed[node] = _BANNED if gone else _FREE
    for root in range(len(weights)):
        stack = [allowed.copy()]
        while stack and prizes > best + slack:
            state = stack.pop()
            loss, residual = _ascend(graph, weights, state, root, prizes - best - slack, steps)
            if prizes - loss <= best + slack:
                continue
            if steps[0] < 0:
                for node in range(len(residual)):
                    residual[node] = allowed[node] == _BANNED
            weight, nodes, bridge = _span(graph, weights, state, residual, root, steps)
            if weight > best + slack:
                best, chosen = weight, nodes
            if steps[0] < 0:
                return chosen
            if bridge >= 0 and prizes - loss > best + slack:
                for node in range(len(state)):
                    if state[node] == _FREE and prizes - loss - residual[node] <= best + slack:
                        state[node] = _BANNED
                for decision in (_BANNED, _REQUIRED):
                    state[bridge] = decision
                    stack.append(state.copy())
        prizes -= weights[root]
        allowed[root] = _BANNED
        if weights[root] <= 0 or prizes <= best + slack:
            break
    return chosen


@compiled
def _ascend(
    graph: Adjacency, weights: Floats, state: Ints, root: int, enough: float, steps: Ints
) -> tuple[float, Floats]:
    """The least that a set around the root must lose of all the prizes, and each node's cost not yet counted.

    An island is either given up or reached through a node of each moat around it. So it pays the cheapest node
    of a moat toward all of them, until it reaches the root or has spent its prize.
    """
    starts, targets = graph
    size = len(weights)
    residual, purse, loss = np.zeros(size), np.zeros(size), 0.0
    waiting = [(0, node) for node in range(root + 1, size) if weights[node] > 0]
    for node in range(size):
        if state[node] == _REQUIRED:
            loss -= weights[node]
            purse[node] = math.inf
            waiting.append((0, node))
        else:
            purse[node] = weights[node]
            residual[node] = math.inf if state[node] == _BANNED else max(0.0, -weights[node])
    heapq.heapify(waiting)
    visit, queue, moat = np.zeros(size, dtype=np.int64), np.empty(size, dtype=np.int64), np.empty(size, dtype=np.int64)
    steps[0] -= size
    turn = 0
    while waiting and loss < enough and steps[0] >= 0:
        source = heapq.heappop(waiting)[1]
        turn += 1
        queue[0], visit[source], head, tail, width, payment = source, turn, 0, 1, 0, purse[source]
        while head < tail and visit[root] != turn:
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
        if visit[root] == turn:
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
