"""Cases as a sparse table, and how many of each kind a window should hold.

The count baseline says how many cases a cell (a stream at a place) expects. The table splits that number as the
cell's own past cases are split, so whatever correlation attributes have with each other or with place is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.scores import deviance

PLACE, STREAM, FIRST_ATTRIBUTE = 0, 1, 2

BORROWED_CASES = 10.0  # the mix of all places weighs as much as this many of a cell's own cases
_POOL_ROWS = 256  # per stream


class CaseTable(NamedTuple):
    """A row for each combination that has occurred, in the history or the window. Rows are sorted by cell."""

    codes: Ints
    """Shape (rows, dimensions): place, stream, and then each attribute."""
    kind: Ints
    """Numbers the rows so that those that differ only in place are alike."""
    total: Floats
    sizes: Ints
    """How many values each dimension has."""
    pool: Ints
    """Rows that stand for the cases of all places, from which a cell with few of its own borrows."""
    pool_share: Floats
    """The share of its stream's cases that each of them stands for."""


class Weights(NamedTuple):
    """One window. A set expects its rows' `expected`, plus its cells' `borrowed` times its share of the pool."""

    observed: Floats
    expected: Floats
    borrowed: Floats
    """Shape (places, streams)."""


def pooled(codes: Ints, kind: Ints, total: Floats, sizes: Ints) -> CaseTable:
    """The table of these rows."""
    _, rows, alike = np.unique(kind, return_index=True, return_inverse=True)
    stream = codes[rows, STREAM]
    share = np.bincount(alike, total) / np.bincount(codes[:, STREAM], total)[stream]
    for crowded in np.flatnonzero(np.bincount(stream) > _POOL_ROWS):
        share[stream == crowded] = _thinned(share[stream == crowded])
    return CaseTable(codes, kind, total, sizes, rows[share > 0], share[share > 0])


def _thinned(share: Floats) -> Floats:
    """A systematic sample: the same sum, on at most _POOL_ROWS entries."""
    step = share.sum() / _POOL_ROWS
    picks = np.searchsorted(np.cumsum(share), (np.arange(_POOL_ROWS) + 0.5) * step)
    return np.bincount(picks, minlength=len(share)) * step


@compiled
def weigh(table: CaseTable, recent: Floats, expected: Floats, dispersion: Floats, heed: float) -> Weights:
    """`recent` is each row's count in the window; its cell's `expected` and `dispersion` are (places, streams).

    Two allowances keep chance from scoring too highly. A cell's total is only as surprising as its dispersion
    allows. And each expected case of the window counts `heed` towards the mix, so that a combination which the
    history happens to lack is not taken to be impossible.
    """
    place, stream = table.codes[:, PLACE], table.codes[:, STREAM]
    seen, past = np.zeros(expected.shape), np.zeros(expected.shape)
    for row in range(len(recent)):
        seen[place[row], stream[row]] += recent[row]
        past[place[row], stream[row]] += table.total[row] - recent[row]
    per_case, heeded = np.zeros(expected.shape), np.zeros(expected.shape)
    for cell in np.ndindex(expected.shape):
        mean = float(expected[cell])
        if mean > 0:
            heeded[cell] = heed * mean / max(mean, float(seen[cell]))
            mean = poisson_equivalent(float(seen[cell]), mean, float(dispersion[cell]))
        per_case[cell] = mean / (past[cell] + heeded[cell] * seen[cell] + BORROWED_CASES)
    own = np.empty(len(recent))
    for row in range(len(recent)):
        cell = place[row], stream[row]
        own[row] = per_case[cell] * (max(0.0, table.total[row] - recent[row]) + heeded[cell] * recent[row])
    return Weights(recent, own, per_case * BORROWED_CASES)


@compiled
def poisson_equivalent(count: float, mean: float, dispersion: float) -> float:
    """The Poisson mean against which a count has the deviance that it has against a negative binomial.

    Moving the mean, rather than discounting the cell, keeps a shift between its subgroups at full strength.
    """
    if dispersion * max(count, mean) < 1e-3 or abs(count - mean) < 1e-3 * mean:
        return mean
    wanted = deviance(count, mean) - deviance(count + 1 / dispersion, mean + 1 / dispersion)
    if count == 0:
        return wanted
    for _ in range(50):  # Newton's method on the logarithm, which closes in from one side
        step = (deviance(count, mean) - wanted) / (mean - count)
        mean *= math.exp(-step)
        if abs(step) < 1e-3:
            break
    return mean


@compiled
def log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
