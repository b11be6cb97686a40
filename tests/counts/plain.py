"""Plain, obviously right versions of the searches, and small random problems for them."""

import math
from itertools import combinations

import numpy as np

from streamscan.scans.counts.evidence import Evidence
from streamscan.scans.scores import Rule

FAMILIES = ("poisson", "gaussian", "kulldorff")


def llr(c, b, total, rule):
    if b <= 0 or rule.sign * (c - b) <= 0:
        return 0.0
    if rule.gaussian:
        return c * c / (2 * b) + b / 2 - c
    inside = c * math.log(c / b) if c else 0.0
    if total == math.inf:
        return inside + b - c
    return inside + (total - c) * math.log((total - c) / (total - b))


def subsets(items):
    return [list(chosen) for size in range(1, len(items) + 1) for chosen in combinations(items, size)]


def score_of(evidence, rule, duration, places, separate=False, copy=0, streams=None):
    """Of a set of places: with the given streams, or else with the best ones."""
    c, b = (part[duration, :, :, copy][:, places].sum(axis=1) for part in evidence[:2])
    if separate:
        return sum(llr(c[s], b[s], evidence.totals[s], rule) for s in (range(len(c)) if streams is None else streams))
    choices = subsets(range(len(c))) if streams is None else [streams]
    return max(llr(c[chosen].sum(), b[chosen].sum(), rule.total, rule) for chosen in choices)


def best_of(evidence, rule, zones, separate=False, copy=0):
    durations = range(len(evidence.counts))
    return max((score_of(evidence, rule, d, z, separate, copy) for d in durations for z in zones), default=0.0)


def is_connected(nodes, edges):
    reached = {nodes[0]}
    for _ in nodes:
        reached |= {end for edge in edges if reached & set(edge) for end in edge if end in nodes}
    return reached == set(nodes)


def problem(seed, family, sign, streams, places, durations=2, copies=1):
    """Means from sparse to large, a few hot and cold cells, and a missing one."""
    rng = np.random.default_rng(seed)
    shape = (durations, streams, places, copies)
    means = rng.gamma(2, 10 ** rng.uniform(-1, 2), shape) * (rng.random(shape) > 0.05)
    counts = rng.poisson(means * rng.choice([0.5, 1, 1, 1, 2], shape)).astype(float)
    counts, means = counts.cumsum(axis=0), means.cumsum(axis=0)
    totals = np.full(streams, math.inf)
    if family == "kulldorff":
        totals = np.maximum(counts, means)[-1].sum(axis=1).max(axis=1) * rng.uniform(1.01, 2) + 1
    rule = Rule(sign, 0.0, 1.0, float(totals.sum()), family == "gaussian")
    return Evidence(counts, means, counts if sign > 0 else means, totals), rule


def rings(seed, places, size):
    """Each place with its nearest neighbours, among random points."""
    points = np.random.default_rng(seed).random((places, 2))
    members = np.argsort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, :size].copy()
    return members, np.full(places, members.shape[1])


def whole(places):
    return np.arange(places)[None], np.array([places])
