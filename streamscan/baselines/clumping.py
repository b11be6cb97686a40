"""How the dispersion depends on the mean.

A rate that wavers gives variance in proportion to mean², and events that come in clumps give it in proportion to the
mean, as in the quasi-Poisson model. The two differ at night and in the low season. With a share p of the second kind,

    dispersion at a mean = dispersion at the series' typical mean × (1 - p + p × typical / mean)
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned
from streamscan.jit import compiled

_PRIOR_INFORMATION, _MOST_INFORMATION = 8.0, 2000.0
_LARGEST_RATIO = 30.0
_LARGEST_SQUARE = 12.0
_MEMORY = 2000.0
_NEGLIGIBLE = 0.05


class Clumping(PerSeries, Tuned):
    """One share for all of a detector's series, learned by stochastic Fisher scoring."""

    saved = ("share", "information")
    fills: ClassVar = {"typical": 0, "slices": 0}

    lengths: Ints
    share: float
    information: float
    typical: Floats
    slices: Floats
    """`typical` is the geometric mean of the means of so many slices."""

    def __init__(self, lengths: Ints) -> None:
        self.lengths = lengths
        self.share, self.information = 0.0, _PRIOR_INFORMATION
        self.typical, self.slices = np.zeros((2, 0))

    @compiled
    def scale(self, k: int, dispersion: Floats, means: Floats, scaled: Floats) -> None:
        """From the dispersion at the typical mean to that at these means, for sums of window length number `k`."""
        share, typical, length = self.share, self.typical, float(self.lengths[k])
        for i in range(len(typical)):
            scaled[i] = dispersion[i]
        for i in range(len(typical) * (share > _NEGLIGIBLE)):
            ratio = max(min(length * typical[i] / means[i], _LARGEST_RATIO), 1 / _LARGEST_RATIO)
            scaled[i] *= 1 + share * (ratio - 1) if means[i] * typical[i] > 0 else 1.0

    @compiled
    def learn(self, counts: Floats, means: Floats, spread: Floats, wanted: Bools) -> None:
        """From single slices, whose variance was taken to be mean + spread × mean²."""
        typical, slices, score, information = self.typical, self.slices, 0.0, 0.0
        for i in range(len(means)):
            if not wanted[i] or means[i] < 1e-9:
                continue
            slices[i] = min(slices[i] + 1, _MEMORY)
            typical[i] = typical[i] or means[i]
            log_ratio, excess = math.log(typical[i] / means[i]), spread[i] * means[i]
            typical[i] *= math.exp(-log_ratio / slices[i])
            # The centred logarithm stands in for the true slope, so that the dispersion's own error has no say.
            slope = min(max(log_ratio, -2.0), 2.0) * excess / (1 + excess)
            square = min((counts[i] - means[i]) ** 2 / (means[i] * (1 + excess)), _LARGEST_SQUARE)
            score += slope * (square - 1) / 2
            information += slope**2 / 2
        self.information = min(self.information + information, max(_MOST_INFORMATION, 10 * information))
        self.share = min(max(self.share + score / self.information, 0.0), self.tuning.clumps)
