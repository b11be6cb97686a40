"""Quiet counts under the textbook nulls, many runs at once. The runs lie along the last axis of each result."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled

_INVERT_UP_TO = 40.0  # the mean above which NumPy's own sampler is quicker
_CASES_PER_CELL = 24  # above this, drawing cells is quicker than shuffling cases
_MOST_SHUFFLED = 20_000_000
_MOST_HYPERGEOMETRIC = 10**9  # NumPy's limit


def poisson(rng: np.random.Generator, means: Floats, runs: int) -> Floats:
    """Independent counts around `means`, of any shape."""
    counts, large = rng.random((*means.shape, runs)), means > _INVERT_UP_TO
    _invert(np.where(large, 0.0, means).ravel(), counts.reshape(-1, runs))
    counts[large] = rng.poisson(means[large][:, None], (large.sum(), runs))
    return counts


def multinomial(rng: np.random.Generator, means: Floats, total: float, runs: int) -> Floats:
    """`total` cases fall in proportion to their expectation; `means` are those of the cells to return.

    Poisson counts are multinomial given their sum. So draw a few too few that way, and deal out the rest.
    """
    cases, inside = round(total), min(means.sum() / total, 1.0) if total else 0.0
    share = max(0.0, 1 - 6 / math.sqrt(cases + 1))
    counts = poisson(rng, share * means, runs)
    dealt = counts.sum(axis=(0, 1)) + rng.poisson(share * total * (1 - inside), runs)
    owed = rng.binomial(np.maximum(cases - dealt, 0).astype(np.int64), inside)
    edges = means.cumsum()
    cells = np.searchsorted(edges, rng.random(owed.sum()) * edges[-1], side="right")
    np.add.at(counts.reshape(-1), cells * runs + np.repeat(np.arange(runs), owed), 1.0)
    return counts


def permutation(rng: np.random.Generator, by_place: Ints, by_slice: Ints, runs: int) -> Floats:
    """Dates are shuffled among all the cases of `by_place`; `by_slice` are the totals of the slices to return.

    The result has shape (slices, places, runs).
    """
    counts = np.zeros((len(by_slice), len(by_place), runs))
    cases, wanted = int(by_place.sum()), int(by_slice.sum())
    if cases <= _MOST_SHUFFLED and wanted <= _CASES_PER_CELL * len(by_place) * len(by_slice):
        pool: NDArray[Any] = np.repeat(
            np.arange(len(by_place), dtype=np.uint16 if len(by_place) < 2**16 else np.int64), by_place
        )
        for run in range(runs):
            _deal(pool, by_slice, rng.random(wanted), counts, run)
        return counts
    for run in range(runs):
        left = by_place.copy()
        for slot, total in enumerate(by_slice):
            if cases < _MOST_HYPERGEOMETRIC:
                counts[slot, :, run] = drawn = rng.multivariate_hypergeometric(left, total)
                left -= drawn
            else:
                counts[slot, :, run] = rng.multinomial(total, by_place / cases)
    return counts


@compiled
def _invert(means: Floats, uniforms: Floats) -> None:
    """Turn each row of uniforms into Poisson counts. All runs climb one cumulative table together."""
    runs = uniforms.shape[1]
    counts = np.empty(runs)
    for cell in range(len(means)):
        row = uniforms[cell]
        counts[:] = 0.0
        term = below = math.exp(-means[cell])
        count, climbing = 0, 1
        while climbing and term > 1e-18:
            climbing = 0
            for run in range(runs):
                counts[run] += row[run] >= below
                climbing += row[run] >= below
            count += 1
            term *= means[cell] / count
            below += term
        for run in range(runs):
            row[run] = counts[run]


@compiled
def _deal(pool: Ints, by_slice: Ints, uniforms: Floats, counts: Floats, run: int) -> None:
    """The first steps of a Fisher-Yates shuffle of the cases' places."""
    tally, dealt = np.zeros(counts.shape[1], dtype=np.int32), 0
    for slot in range(len(by_slice)):
        for case in range(dealt, dealt + by_slice[slot]):
            other = case + int(uniforms[case] * (len(pool) - case))
            pool[case], pool[other] = pool[other], pool[case]
            tally[pool[case]] += 1
        dealt += by_slice[slot]
        for place in range(len(tally)):
            counts[slot, place, run], tally[place] = tally[place], 0
