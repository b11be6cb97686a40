"""Tail probabilities of negative-binomial counts, accurate far beyond where 1 - CDF rounds to zero.

A count has mean `mean` and variance `mean + dispersion * mean**2`; a dispersion of zero is Poisson.
"""

import math

import numpy as np

from streamscan.arrays import Floats
from streamscan.jit import compiled

_SUM_UP_TO = 40  # larger counts use the saddlepoint approximation
_POISSON_BELOW = 1e-9  # dispersion × mean
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@compiled
def log_zero_probability(mean: float, dispersion: float) -> float:
    return -mean if dispersion * mean < _POISSON_BELOW else -math.log1p(dispersion * mean) / dispersion


@compiled
def half_deviance(count: float, mean: float, dispersion: float) -> float:
    """The log-likelihood ratio of a mean equal to the count against `mean`."""
    if count <= 0:
        return -log_zero_probability(mean, dispersion)
    excess = count - mean
    if dispersion * mean < _POISSON_BELOW:
        return max(0.0, count * _log_ratio(count, mean, excess) - excess)
    shape = 1 / dispersion
    return max(0.0, count * _tilt(count, mean, dispersion) - shape * _log_ratio(count + shape, mean + shape, excess))


@compiled
def _log_ratio(above: float, below: float, difference: float) -> float:
    return math.log1p(difference / below) if 2 * above > below else math.log(above / below)


@compiled
def _tilt(count: float, mean: float, dispersion: float) -> float:
    """The slope of the half deviance in the count. It keeps its precision however large the two are."""
    return _log_ratio(count * (1 + dispersion * mean), mean * (1 + dispersion * count), count - mean)


@compiled
def normal_score(count: float, mean: float, dispersion: float) -> float:
    """Φ⁻¹(P(Y < count) + P(Y = count) / 2), computed from the nearer tail."""
    if count > _SUM_UP_TO:
        return _saddlepoint_score(count, mean, dispersion)
    whole = int(count)
    score = _summed_score(whole, mean, dispersion)
    if count > whole:
        score += (count - whole) * (_summed_score(whole + 1, mean, dispersion) - score)
    return score


@compiled
def normal_scores(counts: Floats, means: Floats, dispersions: Floats) -> Floats:
    """Element by element, over flat arrays. NaN where the mean is not positive."""
    scores = np.full(len(counts), np.nan)
    for i in range(len(counts)):
        if means[i] > 0:
            scores[i] = normal_score(counts[i], means[i], dispersions[i])
    return scores


@compiled
def upper_bound(mean: float, dispersion: float, z: float) -> float:
    """Roughly the count whose normal score is z (Cornish-Fisher)."""
    spread = 1 + dispersion * mean
    return mean + z * math.sqrt(mean * spread) + (z * z - 1) / 6 * (2 * spread - 1)


@compiled
def lower_bound(mean: float, dispersion: float, z: float) -> float:
    """Roughly the count whose normal score is -z (Wilson-Hilferty)."""
    variation = 1 / mean + dispersion
    return mean * max(0.0, 1 - variation / 9 - z * math.sqrt(variation) / 3) ** 3


@compiled
def count_at(z: float, mean: float, dispersion: float) -> float:
    """The count whose normal score is z, by Newton's method. It is not rounded, and at least zero."""
    count = upper_bound(mean, dispersion, z) if z > 0 else lower_bound(mean, dispersion, -z)
    low, high = 0.0, np.inf
    for _ in range(40):
        here = normal_score(count, mean, dispersion)
        if abs(z - here) < 0.01 or (count == 0 and here > z):
            break
        low, high = (count, high) if here < z else (low, count)
        # The deviance z² / 2 has the slope `tilt`. Half an event keeps that finite at zero.
        tilt = _tilt(count + 0.5, mean + 0.5, dispersion)
        slope = here / tilt if here * tilt > 0 else math.sqrt((mean + 0.5) * (1 + dispersion * mean))
        count = max(count + (z - here) * slope, 0.0)
        if count > 0 and not low < count < high:
            count = (low + high) / 2
    return count


@compiled
def log_mass(count: float, mean: float, dispersion: float) -> float:
    """ln P(Y = count)."""
    if dispersion < _POISSON_BELOW:
        return count * math.log(mean) - mean - math.lgamma(count + 1)
    shape = 1 / dispersion
    ways = math.lgamma(count + shape) - math.lgamma(shape) - math.lgamma(count + 1)
    return ways + count * math.log(mean / (mean + shape)) + log_zero_probability(mean, dispersion)


@compiled
def log_normal_tail(z: float) -> float:
    """ln P(Z > z)."""
    if z < 30:
        return math.log(0.5 * math.erfc(z / math.sqrt(2)))
    return -z * z / 2 - math.log(z) - _LOG_ROOT_2PI + math.log1p(-1 / z**2 + 3 / z**4)


@compiled
def normal_quantile(log_tail: float) -> float:
    """The z whose `log_normal_tail` is this, for tails of at most a half."""
    root = math.sqrt(-2 * log_tail)
    z = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))
    for _ in range(2):  # Newton's method, from an error below 0.003
        here = log_normal_tail(z)
        z += (here - log_tail) * math.exp(here + z * z / 2 + _LOG_ROOT_2PI)
    return z


@compiled
def _summed_score(count: int, mean: float, dispersion: float) -> float:
    scale = mean / (1 + dispersion * mean)  # P(y + 1) / P(y) = scale * (1 + dispersion * y) / (y + 1)
    log_mass, growth, below = log_zero_probability(mean, dispersion), 1.0, 0.0
    for y in range(count):  # `below` is P(Y < y) / P(Y = y), which cannot underflow
        step = scale * (1 + dispersion * y) / (y + 1)
        below, growth = (below + 1) / step, growth * step
        if not 1e-100 < growth < 1e100:
            log_mass, growth = log_mass + math.log(growth), 1.0
    log_mass += math.log(growth)
    log_lower = log_mass + math.log(below + 0.5)
    if log_lower < -math.log(2):
        return -normal_quantile(log_lower)
    if log_lower < -1e-7:
        return normal_quantile(math.log(-math.expm1(log_lower)))
    above, term = 0.5, 1.0
    for y in range(count, count + 10_000):
        term *= scale * (1 + dispersion * y) / (y + 1)
        above += term
        if term < 1e-12 * above:
            break
    return normal_quantile(log_mass + math.log(above))


@compiled
def _saddlepoint_score(count: float, mean: float, dispersion: float) -> float:
    """Barndorff-Nielsen's r*. Without a continuity correction it approximates the mid-p value."""
    root = math.copysign(math.sqrt(2 * half_deviance(count, mean, dispersion)), count - mean)
    deviation = math.sqrt(count * (1 + dispersion * count))
    if abs(root) < 1e-2:
        return root + (1 + 2 * dispersion * count) / (6 * deviation)
    tilt = _tilt(count, mean, dispersion)
    return root + math.log(2 * math.tanh(tilt / 2) * deviation / root) / root
