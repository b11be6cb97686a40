"""Empirical-Bayes shrinkage: the one way in which the baseline decides how far to believe an estimate."""

import math

import numpy as np

from streamscan.arrays import Floats
from streamscan.jit import compiled

# Prior variances, as multiples of an estimate's noise: no effect, three modest ones, and a clear one.
_SCALES = (0.0, 1.5, 6.0, 30.0, 1000.0)
_PRIOR_ESTIMATES = 2.0  # how many estimates the prior shares are worth
_EM_STEPS = 6
MOSTLY_ABSENT = 0.8


@compiled
def shrink(estimates: Floats, noise: Floats, largest: float, absent: float) -> tuple[Floats, Floats]:
    """The posterior means and variances of related effects, shaped (effects,). About a share `absent` is zero.

    estimate ~ N(effect, noise), and effect ~ Σ_k share_k N(0, min(scale_k × noise, largest)). The shares are fitted
    to the estimates by EM, as in Stephens, "False discovery rates: a new deal" (2017). Infinite noise means unseen.
    """
    count, kinds = len(estimates), len(_SCALES)
    likelihood, gain, seen = np.zeros((count, kinds)), np.zeros((count, kinds)), 0
    for i in range(count):
        if noise[i] < np.inf:
            seen += 1
            square = estimates[i] ** 2 / noise[i] / 2
            least = 1 / (1 + min(_SCALES[-1], largest / noise[i]))
            for k in range(kinds):
                left = 1 / (1 + min(_SCALES[k], largest / noise[i]))
                likelihood[i, k] = math.sqrt(left) * math.exp(max(-square * (left - least), -200.0))
                gain[i, k] = 1 - left
            gain[i, -1] = 1 / (1 + noise[i] / largest)  # a clear effect is taken whole
    prior, shares, fitted = np.empty(kinds), np.empty(kinds), np.empty(kinds)
    for k in range(kinds):
        prior[k] = shares[k] = (1 - absent) / (kinds - 1) if k else absent
    mean, variance = np.zeros(count), np.zeros(count)
    for step in range(_EM_STEPS + 1):
        for k in range(kinds):
            fitted[k] = _PRIOR_ESTIMATES * prior[k]
        for i in range(count):
            total, first, second = 0.0, 0.0, 0.0
            for k in range(kinds):
                total += shares[k] * likelihood[i, k]
            if total == 0:
                continue
            for k in range(kinds):
                belief = shares[k] * likelihood[i, k] * (1 / total)
                fitted[k] += belief
                first += belief * gain[i, k]
                second += belief * gain[i, k] ** 2
            if step == _EM_STEPS:
                mean[i] = first * estimates[i]
                variance[i] = first * noise[i] + max(0.0, second - first**2) * estimates[i] ** 2
        for k in range(kinds):
            shares[k] = fitted[k] / (seen + _PRIOR_ESTIMATES)
    return mean, variance
