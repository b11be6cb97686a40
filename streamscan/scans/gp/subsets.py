"""The subset of one neighbourhood with the highest likelihood ratio for a rise.

`pull` has shape (streams × m,). Streams are independent, so `precision` holds only the diagonal blocks, with
shape (streams, m, m). A missing cell has a zero pull and a zero row, and is never chosen.

It maximises LLR(w) = (wᵀa)² / (2 wᵀEw) over subsets w, by the searches of Herlands et al. (2018).
"""

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled

METHODS = ("auto", "beta_max", "grq", "stepwise", "exact", "round")
AUTO, BETA_MAX, GRQ, STEPWISE, EXACT, ROUND = range(len(METHODS))

_BETA_MAX_ROUNDS = 10
_GAIN = 1 + 1e-12  # an improvement must beat rounding, or a search could cycle


@compiled
def _ratio(total: float, variance: float) -> float:
    rise = total if total > 0 else 0.0
    return rise * rise / (2 * variance if variance > 1e-12 else 2e-12)


@compiled
def _diagonal(precision: Floats) -> Floats:
    streams, m, _ = precision.shape
    own = np.empty(streams * m)
    for stream in range(streams):
        for j in range(m):
            own[stream * m + j] = precision[stream, j, j]
    return own


@compiled
def _add_row(coupling: Floats, precision: Floats, cell: int, weight: float) -> None:
    """Keeps `coupling` = Ew as the cell's entry in w grows by `weight`."""
    m = precision.shape[1]
    stream, row = cell // m, cell % m
    first = np.uint64(stream * m)  # unsigned indices let the loop be vectorised
    for j in range(np.uint64(m)):
        coupling[first + j] += weight * precision[stream, row, j]


@compiled
def _coupling(precision: Floats, weights: Floats | Bools) -> Floats:
    coupling = np.zeros(len(weights))
    for cell in range(len(weights)):
        if weights[cell]:
            _add_row(coupling, precision, cell, 1.0 * weights[cell])
    return coupling


@compiled
def _inner(left: Floats, right: Floats | Bools) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled
def _descending(priority: Floats) -> Ints:
    if len(priority) > 100:
        return np.argsort(-priority, kind="mergesort")
    # Counting who goes first has no branches, which beats a sort on short lists.
    order = np.empty(len(priority), dtype=np.int64)
    for i in range(len(priority)):
        rank, own = 0, priority[i]
        for j in range(len(priority)):
            rank += (priority[j] > own) | ((priority[j] == own) & (j < i))
        order[rank] = i
    return order


@compiled
def _best_prefix(pull: Floats, precision: Floats, own: Floats, priority: Floats) -> tuple[float, Bools]:
    order, coupling = _descending(priority), np.zeros(len(pull))
    total = variance = best = 0.0
    size = 0
    for rank, cell in enumerate(order):
        total += pull[cell]
        variance += own[cell] + 2 * coupling[cell]
        _add_row(coupling, precision, cell, 1.0)
        score = _ratio(total, variance)
        if score > best * _GAIN:
            best, size = score, rank + 1
    chosen = np.zeros(len(pull), dtype=np.bool_)
    for cell in order[:size]:
        chosen[cell] = own[cell] > 0
    return best, chosen


@compiled
def _beta_max(pull: Floats, precision: Floats, own: Floats) -> tuple[float, Bools]:
    """Rank cells by the largest shift at which they would join the last subset, until that stops helping."""
    best, chosen = 0.0, np.zeros(len(pull), dtype=np.bool_)
    for _ in range(_BETA_MAX_ROUNDS):
        priority = _coupling(precision, chosen)
        for cell in range(len(pull)):
            cost = 2 * priority[cell] + (-own[cell] if chosen[cell] else own[cell])
            # A cell that lowers the variance is worth having at every large shift.
            priority[cell] = 2 * pull[cell] / cost if cost > 0 else np.inf
        score, subset = _best_prefix(pull, precision, own, priority)
        if score <= best * _GAIN:
            break
        best, chosen = score, subset
    return best, chosen


@compiled
def _held_out_residuals(pull: Floats, precision: Floats) -> Floats:
    """y − μ = E⁻¹a, by conjugate gradients. It is the eigenvector of the generalised Rayleigh quotient."""
    solution, remainder, direction = np.zeros(len(pull)), pull.copy(), pull.copy()
    size = _inner(pull, pull)
    enough = 1e-10 * size
    for _ in range(2 * len(pull)):
        image = _coupling(precision, direction)
        curvature = _inner(direction, image)
        if size <= enough or curvature <= 0:
            break
        step = size / curvature
        for i in range(len(pull)):
            solution[i] += step * direction[i]
            remainder[i] -= step * image[i]
        before, size = size, _inner(remainder, remainder)
        for i in range(len(pull)):
            direction[i] = remainder[i] + size / before * direction[i]
    return solution


@compiled
def _climb(pull: Floats, precision: Floats, own: Floats, chosen: Bools, may_drop: bool | np.bool_) -> float:
    """Flip the one cell of `chosen` that helps most, until none does."""
    coupling, scores = _coupling(precision, chosen), np.empty(len(pull))
    total, variance = _inner(pull, chosen), _inner(coupling, chosen)
    while True:
        for cell in range(len(pull)):
            step = 1.0 - 2.0 * chosen[cell]
            scores[cell] = _ratio(total + step * pull[cell], variance + own[cell] + 2 * step * coupling[cell])
        best, flip = _ratio(total, variance) * _GAIN, -1
        for cell in range(len(pull)):
            if scores[cell] > best and (may_drop or not chosen[cell]):
                best, flip = scores[cell], cell
        if flip < 0:
            return _ratio(total, variance)
        step = 1.0 - 2.0 * chosen[flip]
        total += step * pull[flip]
        variance += own[flip] + 2 * step * coupling[flip]
        _add_row(coupling, precision, flip, step)
        chosen[flip] = not chosen[flip]


@compiled
def _exact(pull: Floats, precision: Floats, own: Floats) -> tuple[float, Bools]:
    """Every subset, in Gray-code order: each differs from the last in one cell."""
    cells, coupling = np.flatnonzero(own > 0), np.zeros(len(pull))
    total = variance = best = 0.0
    best_code = 0
    for count in range(1, 1 << len(cells)):
        code, bit = count ^ (count >> 1), 0
        while not count >> bit & 1:
            bit += 1
        cell, step = cells[bit], 2.0 * (code >> bit & 1) - 1.0
        total += step * pull[cell]
        variance += own[cell] + 2 * step * coupling[cell]
        _add_row(coupling, precision, cell, step)
        score = _ratio(total, variance)
        if score > best:
            best, best_code = score, code
    chosen = np.zeros(len(pull), dtype=np.bool_)
    for bit, cell in enumerate(cells):
        chosen[cell] = best_code >> bit & 1
    return best, chosen


@compiled
def _round(pull: Floats, precision: Floats, own: Floats) -> tuple[float, Bools]:
    """The nearest j cells, for every j, in the best subset of streams: those with the largest shifts."""
    streams, m, _ = precision.shape
    totals, variances, shifts = np.zeros(streams), np.zeros(streams), np.zeros(streams)
    best, chosen = 0.0, np.zeros(len(pull), dtype=np.bool_)
    for j in range(m):
        for stream in range(streams):
            totals[stream] += pull[stream * m + j]
            variances[stream] += own[stream * m + j]
            for i in range(j):
                variances[stream] += 2 * precision[stream, j, i]
            shifts[stream] = totals[stream] / variances[stream] if variances[stream] > 0 else -np.inf
        order = _descending(shifts)
        total = variance = 0.0
        for rank, stream in enumerate(order):
            total += totals[stream]
            variance += variances[stream]
            score = _ratio(total, variance)
            if score > best * _GAIN:
                best = score
                chosen[:] = False
                for taken in order[: rank + 1]:
                    for cell in range(taken * m, taken * m + j + 1):
                        chosen[cell] = own[cell] > 0
    return best, chosen


@compiled
def rough_score(pull: Floats, precision: Floats) -> float:
    """Nearly the best score, for a tenth of the work of `auto`: flips from the cells that stand out alone."""
    own = _diagonal(precision)
    return _climb(pull, precision, own, pull * np.abs(pull) > 0.3 * own, np.bool_(True))


@compiled
def best_subset(pull: Floats, precision: Floats, method: int) -> tuple[float, Bools]:
    """The score and the cells. `auto` runs all three heuristics and polishes each by single flips."""
    own = _diagonal(precision)
    if method == ROUND:
        return _round(pull, precision, own)
    if method == EXACT:
        return _exact(pull, precision, own)
    polish = method == AUTO
    best, best_chosen = 0.0, np.zeros(len(pull), dtype=np.bool_)
    for heuristic in (BETA_MAX, GRQ, STEPWISE):
        if not polish and heuristic != method:
            continue
        if heuristic == BETA_MAX:
            score, chosen = _beta_max(pull, precision, own)
        elif heuristic == GRQ:
            score, chosen = _best_prefix(pull, precision, own, _held_out_residuals(pull, precision))
        else:
            chosen = np.zeros(len(pull), dtype=np.bool_)
            score = _climb(pull, precision, own, chosen, np.bool_(False))
        if polish:
            score = _climb(pull, precision, own, chosen, polish)
        if score > best * _GAIN:
            best, best_chosen = score, chosen
    return best, best_chosen
