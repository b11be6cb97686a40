"""Quiet copies of a window: each cell's cases are dealt at random from all that it has had.

Cases are dealt whole and without replacement. So a copy keeps every correlation among attributes, and it is as
new to the rest of the table as a real window is to its history.
"""

import math

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.scans.cases.table import PLACE, STREAM, Table

_EXACT_DRAWS = 40


def stocked(table: Table, needed: Floats, rng: np.random.Generator) -> Table:
    """The table in whole cases, at least `needed` (places, streams) per cell. What a cell lacks is from the pool."""
    streams, total = needed.shape[1], np.ceil(table.total)
    cell = table.codes[:, PLACE] * streams + table.codes[:, STREAM]
    lack = (needed.ravel() - np.bincount(cell, total, needed.size)).astype(np.int64)
    sources, cells, totals = [np.arange(len(cell))], [cell], [total]
    for stream in np.unique(np.flatnonzero(lack > 0) % streams).tolist():
        short = np.flatnonzero(lack[stream::streams] > 0) * streams + stream
        lenders = table.codes[table.pool, STREAM] == stream
        taken = rng.multinomial(lack[short], table.pool_share[lenders] / table.pool_share[lenders].sum())
        borrower, lender = np.nonzero(taken)
        sources.append(table.pool[lenders][lender])
        cells.append(short[borrower])
        totals.append(taken[borrower, lender])
    cell = np.concatenate(cells)
    order = np.argsort(cell, kind="stable")
    source = np.concatenate(sources)[order]
    codes = table.codes[source]
    codes[:, PLACE] = cell[order] // streams
    return table._replace(
        codes=codes,
        topic=table.topic[source],
        total=np.concatenate(totals)[order],
        pool=np.argsort(order)[table.pool],
    )


@compiled
def deal(codes: Ints, stock: Floats, wanted: Floats, rng: np.random.Generator) -> Floats:
    """How many of each row's `stock` are taken when each cell takes `wanted` (places, streams) at random."""
    left, wanted = np.zeros_like(wanted), wanted.copy()
    for row in range(len(stock)):
        left[codes[row, PLACE], codes[row, STREAM]] += stock[row]
    taken = np.zeros(len(stock))
    for row in range(len(stock)):
        cell = codes[row, PLACE], codes[row, STREAM]
        if wanted[cell] > 0 and stock[row] > 0:
            taken[row] = _hypergeometric(stock[row], wanted[cell], left[cell], rng)
            wanted[cell] -= taken[row]
        left[cell] -= stock[row]
    return taken


@compiled
def _hypergeometric(marked: float, drawn: float, among: float, rng: np.random.Generator) -> float:
    few, many = min(marked, drawn), max(marked, drawn)
    if few <= _EXACT_DRAWS:
        hits = 0.0
        for draw in range(int(few)):
            hits += rng.random() * (among - draw) < many - hits
        return hits
    # A binomial has the right mean and nearly the right skew; its spread is scaled down to fit.
    mean = few * many / among
    spread = (rng.binomial(int(few), many / among) - mean) * math.sqrt((among - few) / (among - 1))
    return min(max(np.floor(mean + spread + rng.random()), few + many - among, 0.0), few)
