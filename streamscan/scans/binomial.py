"""Tail probabilities of beta-binomial counts: successes among n trials whose chance wavers from slice to slice.

    P(Y = y) = C(n, y) B(y + α, n - y + β) / B(α, β),   with p = α / (α + β) and ρ = 1 / (α + β + 1)
    variance = n p (1 - p) (1 + (n - 1) ρ)

With ρ = dispersion × p, that is about (1 - p) times the variance of a negative binomial with the same mean.
"""

import math

import numpy as np

from streamscan.arrays import Floats
from streamscan.jit import compiled
from streamscan.scans.tails import count_at, normal_quantile

_LEAST_RHO, _MOST_RHO = 1e-9, 0.6
_STEPS_PER_DEVIATION, _MOST_STEPS = 8, 2000


@compiled
def _log_mass(count: float, trials: float, alpha: float, beta: float) -> float:
    """Without the terms that do not depend on the count."""
    successes = math.lgamma(count + alpha) - math.lgamma(count + 1)
    return successes + math.lgamma(trials - count + beta) - math.lgamma(trials - count + 1)


@compiled
def _log_upper_tail(count: float, trials: float, alpha: float, beta: float, deviation: float) -> float:
    """ln (P(Y > count) + P(Y = count) / 2). A wide law is summed in strides, which is the trapezoid rule."""
    first = _log_mass(count, trials, alpha, beta)
    total, here, mass = 0.0, count, 1.0
    for _ in range(_MOST_STEPS):
        stride = max(1.0, math.floor(min(deviation, here, trials - here) / _STEPS_PER_DEVIATION))
        if here + stride > trials + 1e-9 or mass * stride < 1e-7 * total:
            break
        here += stride
        following = math.exp(min(_log_mass(here, trials, alpha, beta) - first, 600.0))
        total, mass = total + stride * (mass + following) / 2, following
    constant = math.lgamma(trials + 1) - math.lgamma(trials + alpha + beta)
    constant += math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta)
    return first + constant + math.log(total + mass / 2)


@compiled
def binomial_score(count: float, trials: float, share: float, rho: float) -> float:
    """Φ⁻¹(P(Y < count) + P(Y = count) / 2), computed from the nearer tail."""
    size = 1 / min(max(rho, _LEAST_RHO), _MOST_RHO) - 1
    deviation = math.sqrt(trials * share * (1 - share) * (size + trials) / (size + 1))
    sign = 1.0 if count >= trials * share else -1.0
    if sign < 0:  # few successes are many failures
        count, share = trials - count, 1 - share
    log_tail = _log_upper_tail(count, trials, share * size, (1 - share) * size, deviation)
    if log_tail > -math.log(2):
        sign, log_tail = -sign, math.log(max(-math.expm1(min(log_tail, 0.0)), 1e-3))
    return sign * normal_quantile(log_tail)


@compiled
def equivalent_counts(counts: Floats, trials: Floats, means: Floats, dispersion: Floats) -> Floats:
    """The negative-binomial counts with the same normal scores. All have shape (series,); a mean of 0 is skipped."""
    equivalent = np.minimum(counts, trials)
    for i in range(len(counts)):
        if means[i] > 0 and trials[i] >= 1:
            # However long a share has been whole, half a failure is allowed for.
            share = min(means[i] / trials[i], 1 - min(max(dispersion[i], _LEAST_RHO), 1 / trials[i]) / 2)
            score = binomial_score(equivalent[i], trials[i], share, dispersion[i] * share)
            equivalent[i] = count_at(score, means[i], dispersion[i])
    return equivalent
