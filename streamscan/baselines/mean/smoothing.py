"""From a table's noisy ratios to its effects, each used only as far as it stands out from the noise.

    effect[cell] = Σ_patterns weight[cell] × coefficient[group[cell]] + own[cell]

The sum is fitted by backfitting, with every set of coefficients shrunk toward zero. It is fitted first to each stream
as a whole, and then to what is left of each series, so that a sparse series borrows its stream's pattern.
"""

import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.mean.cycles import Cycle
from streamscan.baselines.mean.link import Streams, residual
from streamscan.baselines.shrinkage import MOSTLY_ABSENT, shrink
from streamscan.jit import compiled
from streamscan.jit.vectors import code_count, total_of

_SWEEPS, _MOST_SWEEPS = 3, 10
_FIRST_NOISE = 0.05  # evens out the first sweep, or a spike would outvote the other cells by its many events
_LARGEST_VARIANCE = 4.0  # of an effect, before any data, so that a few events suggest no hundredfold one


class CellSums(NamedTuple):
    """A cycle's sums and what is fitted to them, shaped (cells, series)."""

    totals: Floats
    exposure: Floats
    visits: Floats
    effect: Floats
    variance: Floats


@compiled
def fit_effects(cycle: Cycle, table: CellSums, dispersion: Floats, streams: Streams, apart: float) -> None:
    """Renew the table's `effect` and `variance`."""
    cells = cycle.cells
    seen, noise, visited = np.empty(cells), np.empty(cells), np.empty(cells)
    order, ends = _by_stream(streams)
    for stream in range(streams.number):
        first, last = ends[stream], ends[stream + 1]
        shared, shared_doubt = np.zeros(cells), np.zeros(cells)
        if last - first > 1:
            pull, weight, most = np.zeros(cells), np.zeros(cells), np.zeros(cells)
            for i in order[first:last]:
                _read(table, i, dispersion[i], cycle.memory, seen, noise, visited)
                for j in range(cells):
                    pull[j] += seen[j] / noise[j]
                    weight[j] += 1 / noise[j]
                    most[j] = max(most[j], visited[j])
            design_effect = max(streams.design_effect[order[first]], 1.0)
            for j in range(cells):
                seen[j], noise[j] = pull[j] / max(weight[j], 1e-300), design_effect / weight[j]
            shared, shared_doubt, _ = _smooth(cycle, seen, noise, most, apart)
        for i in order[first:last]:
            _read(table, i, dispersion[i], cycle.memory, seen, noise, visited)
            for j in range(cells):
                seen[j] -= shared[j]
            own, doubt, level = _smooth(cycle, seen, noise, visited, apart)
            for j in range(cells):
                own[j] += shared[j]
                doubt[j] += shared_doubt[j]
            _write(cycle, table, i, own, doubt, level)


@compiled
def _by_stream(streams: Streams) -> tuple[Ints, Ints]:
    """The series in order of their stream, and where each stream begins, and the last one ends."""
    order, ends = np.zeros(len(streams.group), np.int64), np.zeros(streams.number + 2, np.int64)
    for stream in streams.group:
        ends[stream + 2] += 1
    for stream in range(streams.number):
        ends[stream + 2] += ends[stream + 1]
    for i in range(len(order)):
        order[ends[streams.group[i] + 1]] = i
        ends[streams.group[i] + 1] += 1
    return order, ends


@compiled
def _read(
    table: CellSums, i: int, dispersion: float, memory: int, seen: Floats, noise: Floats, visited: Floats
) -> None:
    """Fill in the effect that each cell of one series has shown, the variance of that, and its visits."""
    for j in range(len(seen)):
        visited[j], seen[j], noise[j] = table.visits[j, i], 0.0, np.inf
        if visited[j] > 0:
            departure, variance = residual(table.totals[j, i], table.exposure[j, i], table.effect[j, i])
            seen[j] = table.effect[j, i] + departure
            # A decayed sum averages over more visits than its weight says: twice as many, once its memory is full.
            noise[j] = (variance + dispersion / visited[j]) * (1 - visited[j] / memory / 2)


@compiled
def _write(cycle: Cycle, table: CellSums, i: int, effects: Floats, doubt: Floats, level: Floats) -> None:
    """Store one series' fit. The shares of a block get a mean of one, in the sums as well."""
    for start in range(0, cycle.cells * cycle.centred, cycle.block):
        total = 0.0
        for j in range(start, start + cycle.block):
            total += math.exp(effects[j])
        mean = math.log(total / cycle.block)
        for j in range(start, start + cycle.block):
            effects[j] -= mean
            table.exposure[j, i] *= math.exp(level[j] + mean)
    for j in range(cycle.cells):
        table.effect[j, i] = effects[j]
        if len(table.variance):
            table.variance[j, i] = doubt[j]


@compiled
def _take_out_levels(left: Floats, weight: Floats, level: Floats, block: int) -> None:
    for start in range(0, len(left) * (block > 0), max(block, 1)):
        score = information = 0.0
        for j in range(start, start + block):
            score, information = score + weight[j] * left[j], information + weight[j]
        if information > 0:
            for j in range(start, start + block):
                level[j] += score / information
                left[j] -= score / information


@compiled
def _smooth(cycle: Cycle, seen: Floats, noise: Floats, visits: Floats, square: float) -> tuple[Floats, Floats, Floats]:
    """Per cell: its effect, the variance of that, and the level of its block, which is no part of the effect.

    A cell whose squared deviation from the patterns is beyond `square` loses its weight in them.
    """
    cells, groups, weights, block = len(seen), cycle.groups, cycle.weights, cycle.block * cycle.centred
    left, weight, level = seen.copy(), np.empty(cells), np.zeros(cells)
    for j in range(cells):
        weight[j] = 1 / (noise[j] + _FIRST_NOISE)
    parts, apart = np.zeros(groups.shape), False
    for sweep in range(_MOST_SWEEPS):
        doubt, before = np.zeros(cells), total_of(weight)
        _take_out_levels(left, weight, level, block)
        for k in range(len(groups)):
            pulls, informations = np.zeros(code_count(groups[k])), np.zeros(code_count(groups[k]))
            # Once cells have lost their weight, the rest cannot tell a pattern from the level: fit both together.
            whole, centre = apart and block == cells and len(pulls) == 1, 0.0
            for j in range(cells * whole):
                centre += weight[j] * weights[k, j] / before
            for j in range(cells):
                left[j] += parts[k, j]
                pulls[groups[k, j]] += weight[j] * (weights[k, j] - centre) * left[j]
                informations[groups[k, j]] += weight[j] * (weights[k, j] - centre) ** 2
            for g in range(len(pulls)):
                pulls[g], informations[g] = pulls[g] / max(informations[g], 1e-300), 1 / informations[g]
            coefficients, variances = shrink(pulls, informations, _LARGEST_VARIANCE, MOSTLY_ABSENT)
            for j in range(cells):
                parts[k, j] = weights[k, j] * coefficients[groups[k, j]]
                left[j] -= parts[k, j]
                doubt[j] += weights[k, j] ** 2 * variances[groups[k, j]]
            _take_out_levels(left, weight, level, block * whole)
        for j in range(cells):
            weight[j] = 1 / max(noise[j], left[j] ** 2 / square)
            apart |= left[j] ** 2 > square * noise[j]
        if sweep >= _SWEEPS - 1 and total_of(weight) < 1.5 * before:  # precise cells regain their weight near the fit
            break
    confirmed = np.empty(cells)
    for j in range(cells):
        confirmed[j] = np.inf if visits[j] < cycle.visits_needed - 0.5 else noise[j]
    effect, variances = shrink(left, confirmed, _LARGEST_VARIANCE, MOSTLY_ABSENT)
    for j in range(cells):
        doubt[j] = min(doubt[j] + variances[j], noise[j])  # the patterns may be far less sure than their sum
        for k in range(len(groups)):
            effect[j] += parts[k, j]
    return effect, doubt, level
