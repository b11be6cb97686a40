"""From a table's noisy ratios to its effects, each used only as far as it stands out from the noise.

    effect[cell] = Σ_patterns weight[cell] × coefficient[group[cell]] + own[cell]

The sum is fitted by backfitting, with every set of coefficients shrunk toward zero. It is fitted first to each stream
as a whole, and then to what is left of each series, so that a sparse series borrows its stream's pattern.
"""

import math

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.baselines.mean.cycles import Cycle
from streamscan.baselines.mean.link import Streams, largest_variance, residual
from streamscan.baselines.shrinkage import MOSTLY_ABSENT, shrink

_SWEEPS, _MOST_SWEEPS = 3, 10
_FIRST_NOISE = 0.05  # evens out the first sweep, or a spike would outvote the other cells by its many events
_APART_Z2 = 4.0  # a cell this far from the patterns, in squared deviations, loses its say in them


def fit_effects(
    cycle: Cycle,
    totals: Floats,
    exposure: Floats,
    visits: Floats,
    effect: Floats,
    variance: Floats,
    dispersion: Floats,
    streams: Streams,
    counted: bool,
) -> None:
    """Renew `effect` and `variance`. The tables have shape (cells, series), and the rest (series,)."""
    groups = np.array([groups for groups, _ in cycle.patterns], dtype=np.int64).reshape(-1, cycle.cells)
    weights = np.array([weights for _, weights in cycle.patterns], dtype=np.float64).reshape(-1, cycle.cells)
    design = groups, weights, cycle.block * cycle.centred, cycle.visits_needed - 0.5, float(cycle.memory), counted
    _fit(totals, exposure, visits, effect, variance, dispersion, streams.group, streams.design_effect, *design)


@compiled
def _fit(
    totals: Floats,
    exposure: Floats,
    visits: Floats,
    effect: Floats,
    variance: Floats,
    dispersion: Floats,
    stream: Ints,
    design_effect: Floats,
    groups: Ints,
    weights: Floats,
    block: int,
    least_visits: float,
    memory: float,
    counted: bool,
) -> None:
    cells, order = len(totals), np.argsort(stream, kind="mergesort")
    seen, noise, visited = np.empty(cells), np.empty(cells), np.empty(cells)
    first = 0
    while first < len(order):
        last = first + 1
        while last < len(order) and stream[order[last]] == stream[order[first]]:
            last += 1
        shared, shared_doubt = np.zeros(cells), np.zeros(cells)
        if last - first > 1:
            pull, weight, most = np.zeros(cells), np.zeros(cells), np.zeros(cells)
            for i in order[first:last]:
                _read(totals, exposure, visits, effect, i, dispersion[i], memory, counted, seen, noise, visited)
                for j in range(cells):
                    pull[j] += seen[j] / noise[j]
                    weight[j] += 1 / noise[j]
                    most[j] = max(most[j], visited[j])
            for j in range(cells):
                seen[j], noise[j] = pull[j] / max(weight[j], 1e-300), max(design_effect[order[first]], 1.0) / weight[j]
            shared, shared_doubt, _ = _smooth(seen, noise, most, groups, weights, block, least_visits, counted)
        for i in order[first:last]:
            _read(totals, exposure, visits, effect, i, dispersion[i], memory, counted, seen, noise, visited)
            for j in range(cells):
                seen[j] -= shared[j]
            own, doubt, level = _smooth(seen, noise, visited, groups, weights, block, least_visits, counted)
            for j in range(cells):
                own[j] += shared[j]
            for start in range(0, cells * (block > 0), max(block, 1)):
                mean = _mean(own[start : start + block], counted)
                for j in range(start, start + block):  # shares have a mean of one, in the table as well
                    own[j] -= mean
                    if counted:
                        exposure[j, i] *= math.exp(level[j] + mean)
                    else:
                        totals[j, i] -= exposure[j, i] * (level[j] + mean)
            for j in range(cells):
                effect[j, i] = own[j]
                if len(variance):
                    variance[j, i] = doubt[j] + shared_doubt[j]
        first = last


@compiled
def _read(
    totals: Floats,
    exposure: Floats,
    visits: Floats,
    effect: Floats,
    series: int,
    dispersion: float,
    memory: float,
    counted: bool,
    seen: Floats,
    noise: Floats,
    visited: Floats,
) -> None:
    """Fill in the effect that each cell of one series has shown, the variance of that, and its visits."""
    for j in range(len(totals)):
        visited[j], seen[j], noise[j] = visits[j, series], 0.0, np.inf
        if visited[j] > 0:
            departure, variance = residual(totals[j, series], exposure[j, series], effect[j, series], counted)
            seen[j] = effect[j, series] + departure
            # A decayed sum averages over more visits than its weight says: twice as many, once its memory is full.
            noise[j] = (variance + dispersion / visited[j]) * (1 - visited[j] / memory / 2)


@compiled
def _mean(effects: Floats, counted: bool) -> float:
    total = 0.0
    for effect in effects:
        total += math.exp(effect) if counted else effect
    return math.log(total / len(effects)) if counted else total / len(effects)


@compiled
def _take_out_levels(left: Floats, say: Floats, level: Floats, block: int) -> None:
    for start in range(0, len(left) * (block > 0), max(block, 1)):
        pull = weight = 0.0
        for j in range(start, start + block):
            pull, weight = pull + say[j] * left[j], weight + say[j]
        for j in range(start, start + block * (weight > 0)):
            level[j] += pull / weight
            left[j] -= pull / weight


@compiled
def _smooth(
    seen: Floats,
    noise: Floats,
    visits: Floats,
    groups: Ints,
    weights: Floats,
    block: int,
    least_visits: float,
    counted: bool,
) -> tuple[Floats, Floats, Floats]:
    """Per cell: its effect, the variance of that, and the level of its block, which is no part of the effect."""
    cells, largest = len(seen), largest_variance(counted)
    left, say, level = seen.copy(), 1 / (noise + _FIRST_NOISE * counted), np.zeros(cells)
    parts, doubt, apart = np.zeros(groups.shape), np.zeros(cells), False
    for sweep in range(_MOST_SWEEPS):
        doubt[:], heard = 0, say.sum()
        _take_out_levels(left, say, level, block)
        for k in range(len(groups)):
            pulls, informations = np.zeros(groups[k].max() + 1), np.zeros(groups[k].max() + 1)
            # Once some cells have lost their say, the rest cannot tell a pattern from the level: fit the two together.
            whole, centre = apart and block == cells and len(pulls) == 1, 0.0
            for j in range(cells * whole):
                centre += say[j] * weights[k, j] / heard
            for j in range(cells):
                left[j] += parts[k, j]
                pulls[groups[k, j]] += say[j] * (weights[k, j] - centre) * left[j]
                informations[groups[k, j]] += say[j] * (weights[k, j] - centre) ** 2
            for g in range(len(pulls)):
                pulls[g], informations[g] = pulls[g] / max(informations[g], 1e-300), 1 / informations[g]
            coefficients, variances = shrink(pulls, informations, largest, MOSTLY_ABSENT)
            for j in range(cells):
                parts[k, j] = weights[k, j] * coefficients[groups[k, j]]
                left[j] -= parts[k, j]
                doubt[j] += weights[k, j] ** 2 * variances[groups[k, j]]
            _take_out_levels(left, say, level, block * whole)
        for j in range(cells):
            say[j] = 1 / max(noise[j], left[j] ** 2 / _APART_Z2)
            apart |= left[j] ** 2 > _APART_Z2 * noise[j]
        if sweep >= _SWEEPS - 1 and say.sum() < 1.5 * heard:  # precise cells regain their say as the fit nears them
            break
    confirmed = noise.copy()
    for j in range(cells):
        if visits[j] < least_visits:
            confirmed[j] = np.inf
    effect, variances = shrink(left, confirmed, largest, MOSTLY_ABSENT)
    for j in range(cells):
        doubt[j] += variances[j]
        for k in range(len(groups)):
            effect[j] += parts[k, j]
    return effect, doubt, level
