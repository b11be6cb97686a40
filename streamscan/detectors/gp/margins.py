"""The window's cells as normal scores, and the way back to what was measured."""

import math
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from streamscan.arrays import Floats, Ints
from streamscan.baselines.spatial import Expectation, Readings
from streamscan.jit import compiled
from streamscan.scans.gp.search import MeanShift
from streamscan.scans.tails import log_zero_probability

_CONTINUOUS_BEYOND = 100.0  # an expected count whose scores are as good as normal


class Margins(Protocol):
    scores: Floats
    """Shape (window, streams, places), NaN where a cell is missing."""

    def size(self, sign: int) -> Floats:
        """What `min_count` adds up, in the same shape."""

    def quiet(self, field: Floats, stream: int, places: Ints) -> tuple[Floats, dict[int, Floats]]:
        """Scores, and sizes by sign, of quiet data that follow a unit normal `field` (runs, slices, places)."""

    def persistence(self, stream: int, places: Ints) -> Floats:
        """The share of each score's variance that the baseline knows to last through a window."""

    def amounts(self, cluster: MeanShift, sign: int) -> tuple[float, float]:
        """Observed and expected."""


class CountMargins:
    def __init__(self, expectation: Expectation) -> None:
        self.cells = expectation
        self.scores = expectation.normal_scores()

    def size(self, sign: int) -> Floats:
        return self.cells.observed if sign > 0 else self.cells.expected

    def quiet(self, field: Floats, stream: int, places: Ints) -> tuple[Floats, dict[int, Floats]]:
        """A Gaussian copula: each count is its own negative binomial's quantile of the field."""
        means = self.cells.expected[:, stream, places]
        means = np.where(means > 0, means, means.max(axis=0))[np.arange(-field.shape[1], 0) % len(means)]
        dispersion = (self.cells.dispersion + self.cells.drift)[stream, places]
        chances = ndtr(field)
        counts = _discretise(chances, means, dispersion)
        return ndtri(np.clip(chances, 1e-15, 1 - 1e-15)), {1: counts, -1: np.broadcast_to(means, field.shape)}

    def persistence(self, stream: int, places: Ints) -> Floats:
        mean, drift = self.cells.expected[:, stream, places].mean(axis=0), self.cells.drift[stream, places]
        return drift * mean / (1 + (drift + self.cells.dispersion[stream, places]) * mean)

    def amounts(self, cluster: MeanShift, sign: int) -> tuple[float, float]:
        """Over all the streams, places and time that the alert names, so that the feed bears them out."""
        times = np.arange(cluster.time.min(), len(self.scores))
        box = np.ix_(times, np.unique(cluster.stream), np.unique(cluster.place))
        return float(self.cells.observed[box].sum()), float(self.cells.expected[box].sum())


class ValueMargins:
    def __init__(self, readings: Readings) -> None:
        self.cells = readings
        self.scores = readings.normal_scores

    def size(self, sign: int) -> Floats:
        return np.full(self.scores.shape, np.inf)

    def quiet(self, field: Floats, stream: int, places: Ints) -> tuple[Floats, dict[int, Floats]]:
        return field, dict.fromkeys((1, -1), np.broadcast_to(np.inf, field.shape))

    def persistence(self, stream: int, places: Ints) -> Floats:
        return np.zeros(len(places))  # a level's error is as smooth as the field, so the fit accounts for it

    def amounts(self, cluster: MeanShift, sign: int) -> tuple[float, float]:
        """Means over the cluster's cells. The expectation allows for what the cells around it measured."""
        cells = cluster.time, cluster.stream, cluster.place
        usual = (self.scores[cells] - sign * cluster.shift) * self.cells.scale[cells]
        return float(self.cells.values[cells].mean()), float((self.cells.expected[cells] + usual).mean())


def as_arrays(margins: CountMargins | ValueMargins) -> dict[str, Floats]:
    """Copies, laid out in memory as a snapshot would restore them."""
    return {name: np.array(cells, order="C") for name, cells in vars(margins.cells).items()}


def margins_from(arrays: dict[str, Floats]) -> Margins:
    return ValueMargins(Readings(**arrays)) if "values" in arrays else CountMargins(Expectation(**arrays))


@compiled
def _discretise(chances: Floats, means: Floats, dispersion: Floats) -> Floats:
    """The count at each quantile in `chances` (runs, slices, places), which are replaced by its mid-p value."""
    counts = np.zeros(chances.shape)
    for time, place in np.ndindex(means.shape):
        mean, shape = float(means[time, place]), float(dispersion[place])
        if not 0 < mean < _CONTINUOUS_BEYOND:
            counts[:, time, place] = mean
            continue
        none, scale = math.exp(log_zero_probability(mean, shape)), mean / (1 + shape * mean)
        for run in range(len(chances)):
            count, mass, up_to = 0, none, none
            while up_to < min(chances[run, time, place], 1 - 1e-10) and mass > 0:
                mass *= scale * (1 + shape * count) / (count + 1)
                up_to += mass
                count += 1
            counts[run, time, place], chances[run, time, place] = count, up_to - mass / 2
    return counts
