"""The standard endemic-epidemic model (Held, Höhle and Hofmann 2005), as a rival of the forecast.

    mean[t, i] = ν(t) share[t, i] + λ(t) (counts[t - 1, i] + φ Σ over j of w[j, i] counts[t - 1, j])

Counts are negative binomial, and log ν and log λ each have a yearly wave. `share` is the long-run map, in place of a
population. The weights w fall as a power of the order of neighbours, and each row sums to one.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import digamma, gammaln

_REFIT_EVERY = 13
_RIDGE = np.array([0.04, 0.04, 0.04, 0.04, 4, 4, 4, 4])  # so that less than a year cannot make a wild season


def standard_forecasts(counts, points, first):
    """Expected events and the probability of any, shaped (weeks, places) as `counts` is, from the week `first` on."""
    nearest = np.argsort(np.argsort(cdist(points, points), axis=1, kind="stable"), axis=1)
    weights = np.where(nearest > 0, np.maximum(nearest, 1) ** -1.5, 0)  # the order is about the root of the rank
    last, usual = np.roll(counts, 1, axis=0), np.cumsum(counts, axis=0) - counts + 0.3
    sources = np.array([usual / usual.sum(axis=1)[:, None], last, last @ (weights / weights.sum(axis=1)[:, None])])
    angle = 2 * np.pi * np.arange(len(counts)) / 52.18
    season = np.column_stack([np.sin(angle), np.cos(angle)])

    def parts(theta, weeks):
        """θ is the logs of ν, λ, λφ and the shape, and then the two waves."""
        waves = theta[[[4, 5], [6, 7], [6, 7]]] @ season[weeks].T
        return sources[:, weeks] * np.exp(theta[:3, None] + waves)[:, :, None]

    def cost(theta, weeks):
        each, y, k = parts(theta, weeks), counts[weeks], np.exp(theta[3])
        mean, some = each.sum(axis=0), y > 0
        log_rest = np.log1p(mean / k)
        fit = (gammaln(y[some] + k) - gammaln(k) + y[some] * np.log(mean[some] / k)).sum() - ((y + k) * log_rest).sum()
        by_part = (each * (y / mean - (y + k) / (mean + k))).sum(axis=2)
        by_shape = k * ((digamma(y[some] + k) - digamma(k)).sum() + ((mean - y) / (mean + k) - log_rest).sum())
        slope = [*by_part.sum(axis=1), by_shape, *by_part[0] @ season[weeks], *by_part[1:].sum(axis=0) @ season[weeks]]
        return _RIDGE @ theta**2 / 2 - fit, _RIDGE * theta - slope

    theta, expected, probability = np.array([0, -1, -2, 0, 0, 0, 0, 0.0]), *np.zeros((2, *counts.shape))
    for week in range(first, len(counts), _REFIT_EVERY):
        theta = minimize(cost, theta, (slice(1, week),), "L-BFGS-B", jac=True, options={"ftol": 1e-6}).x
        ahead, k = slice(week, week + _REFIT_EVERY), np.exp(theta[3])
        expected[ahead] = parts(theta, ahead).sum(axis=0)
        probability[ahead] = 1 - (1 + expected[ahead] / k) ** -k
    return expected, probability
