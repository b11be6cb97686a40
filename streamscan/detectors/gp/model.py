"""The hyperparameters of one stream's Gaussian process, and the covariances that they give.

    covariance of cells (t, p) and (u, q) = signal × k(|t - u| / time scale) × k(distance(p, q) / length scale) + noise

The noise applies only to a cell with itself. The kernel k is an RBF or a Matérn 3/2 (Rasmussen and Williams 2006).
"""

from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats

MAX_CONTEXT = 12
_NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class Model:
    """The covariance is signal · Kt ⊗ Ks + noise · I. The default is unit white noise."""

    kernel: str = "rbf"
    share: float = 0.0
    """Of the variance, the part that is signal."""
    length_scale: float = 1.0
    time_scale: float = 1.0
    """In slices."""
    variance: float = 1.0
    intercept: float = 0.0
    slopes: tuple[float, ...] = ()
    """Of a linear mean, for each coordinate."""

    @property
    def context(self) -> int:
        """How many slices before the window still say something about it."""
        lags = np.arange(1.0, MAX_CONTEXT + 1)
        return int((self.signal * self._correlation(lags / self.time_scale) > _NEGLIGIBLE * self.noise).sum())

    @property
    def signal(self) -> float:
        return self.variance * self.share

    @property
    def noise(self) -> float:
        return self.variance * (1 - self.share)

    def mean(self, points: Floats) -> Floats:
        return self.intercept + points[:, : len(self.slopes)] @ np.array(self.slopes)

    def in_time(self, slices: int) -> Floats:
        times = np.arange(slices)
        return self._correlation(np.abs(times[:, None] - times) / self.time_scale)

    def in_space(self, points: Floats, others: Floats | None = None) -> Floats:
        """Among `points` (places, dimensions), or from them to `others`. Without dimensions, places are unrelated."""
        from scipy.spatial.distance import cdist

        if not points.shape[1]:
            return np.eye(len(points))
        return self._correlation(cdist(points, points if others is None else others) / self.length_scale)

    def _correlation(self, distance: Floats) -> Floats:
        if self.kernel == "rbf":
            correlation = np.exp(-0.5 * distance**2)
        else:  # Matérn 3/2
            correlation = (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)
        return np.where(correlation > 1e-20, correlation, 0.0)  # subnormal numbers are slow
