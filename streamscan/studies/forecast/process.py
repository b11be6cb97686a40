"""The scalable Gaussian process that turns features into each place's share of the next period's events.

    count ~ negative binomial,   log mean = the period's own level + features · β + g(place, period)

g has a Matérn kernel in space and decays exponentially in time. On a basis of inducing places it is a short vector
that follows an autoregression, so each period is one Kalman step with a Laplace approximation: linear in places,
and independent of the length of history. Features have shape (places, features), and a basis (places, inducing).
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, logsumexp

from streamscan.arrays import Floats
from streamscan.detectors.gp.model import Model
from streamscan.state import Stateful
from streamscan.studies.forecast.laplace import laplace_update

INDUCING_PLACES = 64
# Length scale in spacings of the inducing places, variance, and correlation from one period to the next.
CANDIDATES = ((1.5, 0.5, 0.8), (1.5, 0.3, 0.98), (4.0, 0.3, 0.9), (4.0, 0.005, 0.9))
_WEIGHT_VARIANCE = 0.25
_WEIGHT_DRIFT = 1e-4
MERIT_MEMORY = 0.98


class Filter(Stateful):
    """The posterior of the weights β and of g's coefficients, for one choice of hyperparameters."""

    saved = ("mean", "covariance", "merit")

    def __init__(self, features: int, basis: int, variance: float, persistence: float) -> None:
        self.mean = np.zeros(features + basis)
        self.mean[:1] = 1  # before any update, the first feature is the forecast
        self.covariance = np.diag(np.repeat([_WEIGHT_VARIANCE, variance], [features, basis]))
        self.merit = 0.0
        """How well it has predicted lately."""
        self._decay = np.repeat([1.0, persistence], [features, basis])
        self._noise = np.repeat([_WEIGHT_DRIFT, variance * (1 - persistence**2)], [features, basis])

    def learn(self, design: Floats, counts: Floats) -> None:
        """Score the forecast of a period, learn from its counts, and step to the next. `design` is (places, size)."""
        if total := counts.sum():
            self.merit = MERIT_MEMORY * self.merit + float(counts @ log_softmax(design @ self.mean) / total**0.5)
            self._update(design, counts)
        self.mean = self._decay * self.mean
        self.covariance = np.outer(self._decay, self._decay) * self.covariance + np.diag(self._noise)

    def _update(self, design: Floats, counts: Floats) -> None:
        """The period's level joins the state for this step, with a flat prior."""
        prior = np.append(self.mean, np.log(counts.sum()) - logsumexp(design @ self.mean))
        precision = np.pad(np.linalg.inv(self.covariance), (0, 1))
        design = np.column_stack([design, np.ones(len(design))])
        mode, covariance = laplace_update(prior, precision, lambda state: (design @ state, design), counts)
        self.mean, self.covariance = mode[:-1], covariance[:-1, :-1]


class ShareProcess(Stateful):
    """A filter for each candidate. The one that has predicted best makes the forecast."""

    saved = ("inducing", "spacing", "filters")

    def __init__(self, features: int, points: Floats) -> None:
        self.inducing, self.spacing = _spread(points)
        self.filters = [Filter(features, len(self.inducing), *candidate[1:]) for candidate in CANDIDATES]
        self._bases: list[Floats] = []

    def learn(self, features: Floats, points: Floats, counts: Floats) -> None:
        """`counts` cover the first of the `points`. A count of NaN is missing."""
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
