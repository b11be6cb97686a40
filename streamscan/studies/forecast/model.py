"""The scalable Gaussian process that turns features into each place's share of the next period's events.

    count ~ negative binomial,   log mean = the period's own level + features · β + g(place, period)

g has a Matérn kernel in space and decays exponentially in time. On a basis of inducing places it is a short vector
that follows an autoregression, so each period is one Kalman step with a Laplace approximation: linear in places,
and independent of the length of history.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, logsumexp

from streamscan.arrays import Floats
from streamscan.detectors.gp.model import Model
from streamscan.state import Stateful

INDUCING_PLACES = 64
# Length scale in spacings of the inducing places, variance, and correlation from one period to the next.
CANDIDATES = ((1.5, 0.5, 0.8), (1.5, 0.3, 0.98), (4.0, 0.3, 0.9), (4.0, 0.005, 0.9))
_SHAPE = 5.0  # of the negative binomial: it stops one huge count from settling the weights
_WEIGHT_VARIANCE = 0.25
_WEIGHT_DRIFT = 1e-4
_MERIT_MEMORY = 0.98


class Filter(Stateful):
    """The posterior of the weights β and of g's coefficients, for one choice of hyperparameters."""

    saved = ("mean", "covariance", "merit")

    def __init__(self, features: int, basis: int, variance: float, persistence: float) -> None:
        self.mean = np.zeros(features + basis)
        self.mean[:1] = 1  # before any update, the long-run map is the forecast
        self.covariance = np.diag(np.repeat([_WEIGHT_VARIANCE, variance], [features, basis]))
        self.merit = 0.0
        """How well it has predicted lately."""
        self._decay = np.repeat([1.0, persistence], [features, basis])
        self._noise = np.repeat([_WEIGHT_DRIFT, variance * (1 - persistence**2)], [features, basis])

    def learn(self, design: Floats, counts: Floats) -> None:
        """Score the forecast of a period, learn from its counts, and step to the next. `design` is (places, size)."""
        if total := counts.sum():
            self.merit = _MERIT_MEMORY * self.merit + float(counts @ log_softmax(design @ self.mean) / total**0.5)
            self.mean, self.covariance = laplace_update(self.mean, self.covariance, design, counts)
        self.mean = self._decay * self.mean
        self.covariance = np.outer(self._decay, self._decay) * self.covariance + np.diag(self._noise)


def laplace_update(mean: Floats, covariance: Floats, design: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The posterior's mode and covariance, by Newton's method. The period's level has a flat prior."""
    design = np.column_stack([design, np.ones(len(design))])
    precision = np.pad(np.linalg.inv(covariance), (0, 1))
    prior = np.append(mean, np.log(counts.sum()) - logsumexp(design[:, :-1] @ mean))

    def log_posterior(state: Floats) -> float:
        log_mean, moved = design @ state, state - prior
        fit = counts @ log_mean - (counts + _SHAPE) @ np.logaddexp(log_mean, np.log(_SHAPE))
        return float(fit - moved @ precision @ moved / 2)

    state, best = prior, log_posterior(prior)
    for _ in range(30):
        log_mean = design @ state
        share = np.exp(log_mean - np.logaddexp(log_mean, np.log(_SHAPE)))
        gradient = design.T @ (counts - (counts + _SHAPE) * share) - precision @ (state - prior)
        weighted = design * np.sqrt((counts + _SHAPE) * share * (1 - share) + 1e-12)[:, None]
        curvature = weighted.T @ weighted + precision
        step = np.linalg.solve(curvature, gradient)
        while (reached := log_posterior(state + step)) < best - 1e-9:
            step /= 2
        state, gain, best = state + step, reached - best, reached
        if gain < 1e-2:
            break
    return state[:-1], np.linalg.inv(curvature)[:-1, :-1]


class RiskModel(Stateful):
    """A filter for each candidate. The one that has predicted best makes the forecast."""

    saved = ("inducing", "spacing", "filters")

    def __init__(self, features: int, points: Floats) -> None:
        self.inducing, self.spacing = _spread(points)
        self.filters = [Filter(features, len(self.inducing), *candidate[1:]) for candidate in CANDIDATES]
        self._bases: list[Floats] = []

    def learn(self, features: Floats, points: Floats, counts: Floats) -> None:
        """`features` and `counts` cover the first of the `points`. A count of NaN is missing."""
        known = np.flatnonzero(~np.isnan(counts))
        for filter_, basis in zip(self.filters, self._basis(points), strict=True):
            filter_.learn(np.hstack([features[known], basis[known]]), counts[known])

    def predict(self, features: Floats, points: Floats) -> tuple[Floats, Floats]:
        """Each place's share of the next period's events, and the weight of each feature."""
        best, basis = max(zip(self.filters, self._basis(points), strict=True), key=lambda pair: pair[0].merit)
        return np.exp(log_softmax(np.hstack([features, basis]) @ best.mean)), best.mean[: features.shape[1]]

    def _basis(self, points: Floats) -> list[Floats]:
        """For each candidate, Φ of shape (places, inducing) such that Φ Φᵀ approximates the kernel."""
        if not self._bases or len(self._bases[0]) != len(points):
            self._bases = []
            for length, _, _ in CANDIDATES:
                kernel = Model(kernel="matern", length_scale=length * self.spacing)
                root = np.linalg.cholesky(kernel.in_space(self.inducing) + 1e-8 * np.eye(len(self.inducing)))
                self._bases.append(solve_triangular(root, kernel.in_space(self.inducing, points), lower=True).T)
        return self._bases


def _spread(points: Floats) -> tuple[Floats, float]:
    """Places that cover the map evenly, each the farthest from those before, and the distance between them."""
    chosen: list[int] = []
    distance, spacing = np.full(len(points), np.inf), 1.0
    while len(chosen) < INDUCING_PLACES and distance.any():
        if chosen:
            spacing = float(distance.max())
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(points, points[chosen[-1:]])[:, 0])
    return points[chosen], spacing
