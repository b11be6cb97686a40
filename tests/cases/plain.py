"""Random case tables, and MD-Scan's objective on the dense tensor, by brute force."""

import itertools
import math

import numpy as np

from streamscan.arrays import distinct_rows
from streamscan.scans.cases.ascent import space_of
from streamscan.scans.cases.mdscan import md_scan, random_starts
from streamscan.scans.cases.table import pooled, weigh


def table_of(total):
    """From a dense tensor (places, streams, attribute values...)."""
    codes = np.ascontiguousarray(np.argwhere(total > 0))
    kinds = distinct_rows(list(codes.T[1:]), len(codes))[1]
    return pooled(codes, kinds, total[total > 0].astype(float), np.array(total.shape))


def random_problem(sizes, sign, seed):
    """A table and its weights: an uneven population, in which a random subgroup has risen or dropped."""
    rng = np.random.default_rng(seed)
    mean = rng.gamma(2, rng.uniform(0.2, 1.5), sizes)
    hit = np.zeros(sizes, dtype=bool)
    hit[np.ix_(*(rng.choice(size, rng.integers(1, size + 1), replace=False) for size in sizes))] = True
    recent = rng.poisson(mean * np.where(hit, rng.uniform(2, 5) ** sign, 1))
    total = recent + rng.poisson(15 * mean)
    table, expected = table_of(total), mean.reshape(*sizes[:2], -1).sum(axis=2)
    return table, weigh(table, recent[total > 0].astype(float), expected, np.zeros(sizes[:2]), 1.0)


def dense(table, weights):
    """Counts and means as tensors."""
    counts, means, pool = np.zeros(table.sizes), np.zeros(table.sizes), np.zeros(table.sizes[1:])
    np.add.at(counts, tuple(table.codes.T), weights.observed)
    np.add.at(means, tuple(table.codes.T), weights.expected)
    np.add.at(pool, tuple(table.codes[table.pool, 1:].T), table.pool_share)
    return counts, means + weights.borrowed.reshape(*table.sizes[:2], *[1] * (pool.ndim - 1)) * pool


def objective(table, weights, rule, masks):
    """The net score of every combination of masks. masks[d] has shape (choices, values of dimension d)."""
    counts, means = dense(table, weights)
    cost, scanned = np.zeros(()), sum(size > 1 for size in table.sizes[1:])
    for dimension, choices in enumerate(masks):
        counts, means = (np.tensordot(tensor, choices, (0, 1)) for tensor in (counts, means))
        size = choices.shape[1]
        each = [
            math.log(scanned * math.comb(size, k) * (1 + min(k, size - k))) if dimension and k < size else 0.0
            for k in choices.sum(axis=1).tolist()
        ]
        cost = np.add.outer(cost, each)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(counts > 0, counts * np.log(counts / means), 0) + means - counts
    passes = (rule.sign * (counts - means) > 0) & ((counts if rule.sign > 0 else means) >= rule.min_count)
    return np.where(passes, ratio, 0) - cost


def brute_force(table, weights, rule):
    subsets = [np.array(list(itertools.product((0, 1), repeat=size))[1:]) for size in table.sizes.tolist()]
    return max(0.0, objective(table, weights, rule, subsets).max())


def search(table, weights, rule, seed=0):
    """MD-Scan, with all places as one neighbourhood."""
    members, starts = np.arange(table.sizes[0])[None], random_starts(np.random.default_rng(seed))
    return md_scan(table, weights, members, space_of(table.sizes, free_places=True), rule, starts)
