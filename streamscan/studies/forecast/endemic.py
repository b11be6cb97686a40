"""The endemic-epidemic model (Held, Höhle and Hofmann 2005), with coefficients that follow the feed.

    mean[place] = exp(a₀ + b · season) × sources[place, 0] + exp(c · season) × Σ over k > 0 of exp(aₖ) sources[place, k]

Source 0 is the endemic one, and the others are recent events at the place and away from it. `sources` has shape
(places, SOURCES), and `season` is the sine and cosine of the time of year. The state (a, b, c) is an autoregression,
so each period costs one Kalman step.
"""

import numpy as np

from streamscan.arrays import Floats
from streamscan.state import Stateful
from streamscan.studies.forecast.features import SOURCES
from streamscan.studies.forecast.laplace import laplace_update

# For the sources and then for the seasons: the prior variance, and how much of it is new in each period.
_VARIANCE = np.repeat([2.0, 0.1], [SOURCES, 4])
_DRIFT = np.repeat([3e-3, 1e-5], [SOURCES, 4])
_DECAY = np.sqrt(1 - _DRIFT / _VARIANCE)


class EndemicEpidemic(Stateful):
    saved = ("mean", "covariance")

    def __init__(self) -> None:
        self.mean = np.zeros(len(_VARIANCE))
        self.covariance = np.diag(_VARIANCE)

    def predict(self, sources: Floats, season: Floats) -> Floats:
        """Each place's expected events."""
        return _parts(sources, _design(season), self.mean).sum(axis=1)

    def learn(self, sources: Floats, season: Floats, counts: Floats) -> None:
        """Learn from a period, and step to the next. A count of NaN is missing."""
        known, design = ~np.isnan(counts), _design(season)
        sources = sources[known]

        def predictor(state: Floats) -> tuple[Floats, Floats]:
            parts = _parts(sources, design, state)
            means = parts.sum(axis=1)
            return np.log(means), parts @ design / means[:, None]

        mode, covariance = laplace_update(self.mean, np.linalg.inv(self.covariance), predictor, counts[known])
        self.mean, self.covariance = _DECAY * mode, np.outer(_DECAY, _DECAY) * covariance + np.diag(_DRIFT)


def _design(season: Floats) -> Floats:
    """Shape (SOURCES, state): how the state makes the log of each source's coefficient."""
    endemic = np.arange(SOURCES) == 0
    return np.hstack([np.eye(SOURCES), np.outer(endemic, season), np.outer(~endemic, season)])


def _parts(sources: Floats, design: Floats, state: Floats) -> Floats:
    """Before any update the forecast is the mean of the sources, each of which is a forecast by itself."""
    return sources * np.exp(design @ state) / SOURCES
