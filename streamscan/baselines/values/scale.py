"""How far each cell's measurements stray from their predictions."""

from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats
from streamscan.baselines.per_series import PerSeries

_RESOLUTION = 1e-9  # of a measurement: the scale of a series that never moves
_MOST_BORROWED = 200.0


class Scale(PerSeries):
    """A variance per cell, shrunk toward its stream's as far as the stream's cells are alike (empirical Bayes)."""

    fills: ClassVar = {"variance": 0, "weight": 0, "squared_weight": 0, "value": 1, "freedom": 1}

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.variance, self.weight, self.squared_weight, self.value, self.freedom = np.zeros((5, 0))

    def learn(self, error: Floats, usable: Bools, expected: Floats, shape: tuple[int, int]) -> None:
        # Early errors come from a model that knew no seasons yet, so at first forget fast.
        decay = np.where(usable, 1 - np.maximum(1 / self.memory, 0.7 / (self.weight + 1)), 1)
        self.weight = decay * self.weight + usable
        self.squared_weight = decay**2 * self.squared_weight + usable
        square = np.maximum(error**2, (_RESOLUTION * np.nan_to_num(expected)) ** 2 + 1e-100)
        self.variance += usable * (square - self.variance) / np.maximum(self.weight, 1)
        own = self.weight**2 / np.maximum(self.squared_weight, 1)
        prior, borrowed = np.zeros((2, *shape))
        for stream, cells in enumerate(zip(self.variance.reshape(shape), own.reshape(shape), strict=True)):
            prior[stream], borrowed[stream] = _prior(*cells)
        # A cell that is clearly unlike the rest keeps its own variance.
        apart = own * (np.log(self.variance + 1e-300) - np.log(prior.ravel() + 1e-300)) ** 2 > 50
        lent = np.where(apart, 0, borrowed.ravel())
        self.freedom = np.maximum(own + lent, 1)
        self.value = np.sqrt((own * self.variance + lent * prior.ravel()) / self.freedom + 1e-100)


def _prior(variance: Floats, freedom: Floats) -> tuple[float, float]:
    """The stream's typical variance, and how many measurements' worth of evidence that is."""
    known = freedom > 3
    if known.sum() < 5:
        return 0.0, 0.0
    noise = 2 / (freedom[known] - 1)  # the variance of a sample variance's logarithm
    logs = np.log(variance[known]) + 1 / freedom[known]
    between = max(float(logs.var(ddof=1) - noise.mean()), 0.0) + float(noise.mean()) * (2 / known.sum()) ** 0.5
    return float(np.exp(logs.mean())), min(2 / between, _MOST_BORROWED) if between < 1 else 0.0
