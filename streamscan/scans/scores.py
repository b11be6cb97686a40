"""Log-likelihood ratios of a count C against its baseline B.

Poisson (Neill et al. 2005)    C ln(C/B) + B - C
Gaussian                       (C - B)² / 2B, where C = Σ cb/σ² and B = Σ b²/σ²
Kulldorff (1997)               C ln(C/B) + (N - C) ln((N - C)/(N - B)), given N cases in all

Each is convex in (C, B), which is what the subset searches rest on.
"""

import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats
from streamscan.jit import compiled


class Rule(NamedTuple):
    """How a set is scored, and which sets qualify. Give the numbers as floats: numba compiles per type."""

    sign: int = 1
    """1 looks for a rise and -1 for a drop."""
    min_count: float = 0.0
    min_ratio: float = 1.0
    total: float = math.inf
    """Kulldorff's N. The expectation-based scores do not condition on a total."""
    gaussian: bool = False


@compiled
def deviance(count: float, mean: float) -> float:
    """The Poisson log-likelihood ratio, on either side of the mean."""
    return count * math.log(count / mean) + mean - count if count > 0 else mean


@compiled
def log_ratio(count: float, baseline: float, total: float, rule: Rule) -> float:
    """Zero unless the count departs from the baseline in the rule's direction."""
    if rule.sign * (count - baseline) <= 0 or baseline <= 0:
        return 0.0
    if rule.gaussian:
        return (count - baseline) ** 2 / (2 * baseline)
    if total == math.inf:
        return deviance(count, baseline)
    if baseline >= total * (1 - 1e-12):
        return 0.0  # nothing is left to compare with
    return deviance(count, baseline) + deviance(total - count, total - baseline)


@compiled
def qualifies(count: float, baseline: float, size: float, rule: Rule) -> bool:
    """`size` is what `min_count` applies to: the cases seen for a rise, and those expected for a drop."""
    larger, smaller = (count, baseline) if rule.sign > 0 else (baseline, count)
    return size >= rule.min_count and larger >= rule.min_ratio * smaller


@compiled
def score(count: float, baseline: float, size: float, rule: Rule) -> float:
    """The log-likelihood ratio of a set that qualifies, and otherwise zero."""
    return log_ratio(count, baseline, rule.total, rule) if qualifies(count, baseline, size, rule) else 0.0


@compiled
def slopes(count: float, baseline: float, total: float, rule: Rule) -> tuple[float, float]:
    """The derivatives of `log_ratio` by C and by B: what a place adds while the risk is held fixed."""
    if rule.sign * (count - baseline) <= 0 or not 0 < baseline < total:
        return 0.0, 0.0
    inside = max(count / baseline, 1e-9)
    if rule.gaussian:
        return inside - 1, (1 - inside**2) / 2
    outside = 1.0 if total == math.inf else max((total - count) / (total - baseline), 1e-9)
    return math.log(inside / outside), outside - inside


@compiled
def discount(count: float, mean: float, dispersion: float) -> float:
    """The weight w for which Poisson (wC, wB) has the deviance of negative-binomial (C, B).

    The variance is B + dispersion B². Weighted cells keep their ratios, so every Poisson search applies.
    """
    excess = mean * dispersion
    if excess < 1e-6 or abs(count - mean) < 1e-3 * mean:
        return 1 / (1 + excess)  # the limit at C = B, where both deviances vanish
    shape = 1 / dispersion
    return max(1 - deviance(count + shape, mean + shape) / deviance(count, mean), 1e-12)


@compiled
def discounts(counts: Floats, means: Floats, dispersions: Floats) -> Floats:
    """`discount` for counts (cells, copies), with means and dispersions (cells,)."""
    weights = np.empty_like(counts)
    for cell, copy in np.ndindex(counts.shape):
        weights[cell, copy] = discount(float(counts[cell, copy]), float(means[cell]), float(dispersions[cell]))
    return weights
