"""Quiet copies of a window: each cell's cases are dealt at random from all that it has had.

Cases are dealt whole and without replacement. So a copy keeps every correlation among attributes, and it is as
new to the rest of the table as a real window is to its history.
"""

import math

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.cases.table import PLACE, STREAM, CaseTable, log_choose

_NORMAL_FROM = 200  # a hypergeometric draw with this mean is as good as normal


def stocked(table: CaseTable, needed: Floats, rng: np.random.Generator) -> CaseTable:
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
        kind=table.kind[source],
        total=np.concatenate(totals)[order],
        pool=np.argsort(order)[table.pool],
    )


@compiled
def deal(codes: Ints, stock: Floats, wanted: Floats, rng: np.random.Generator) -> Floats:
    """How many of each row's `stock` are taken when each cell takes `wanted` (places, streams) at random."""
    left, got = np.zeros(wanted.shape), np.zeros(wanted.shape)
    for row in range(len(stock)):
        left[codes[row, PLACE], codes[row, STREAM]] += stock[row]
    taken = np.zeros(len(stock))
    for row in range(len(stock)):
        cell = codes[row, PLACE], codes[row, STREAM]
        if wanted[cell] > got[cell] and stock[row] > 0:
            taken[row] = _hypergeometric(stock[row], wanted[cell] - got[cell], left[cell], rng)
            got[cell] += taken[row]
        left[cell] -= stock[row]
    return taken


@compiled
def _hypergeometric(marked: float, drawn: float, among: float, rng: np.random.Generator) -> float:
    few, many, chance = min(marked, drawn), max(marked, drawn), rng.random()
    mean, hits = few * many / among, max(0.0, few + many - among)
    if few == 1 or hits == few:
        return max(hits, 1.0 if chance < mean else 0.0)
    if mean >= _NORMAL_FROM:
        variance = mean * (1 - many / among) * (among - few) / (among - 1)
        normal = math.sqrt(-2 * math.log1p(-chance)) * math.cos(2 * math.pi * rng.random())
        return min(max((mean + math.sqrt(variance) * normal + 0.5) // 1, hits), few)
    mass = math.exp(log_choose(many, hits) + log_choose(among - many, few - hits) - log_choose(among, few))
    while chance >= mass > 0 and hits < few:
        chance -= mass
        mass *= (many - hits) * (few - hits) / ((hits + 1) * (among - many - few + hits + 1))
        hits += 1
    return hits
