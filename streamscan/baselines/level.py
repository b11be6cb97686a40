"""The level of each series: a kernel intensity estimate (KIE) that borrows strength from its siblings.

Turner, Ghahramani and Bottone (2010), section 3.4. Dividing the kernel-weighted counts by the kernel-weighted
exposure is their edge correction, and puts the estimate in expected-event time.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.per_series import PerSeries
from streamscan.config.baseline import Learning

_BOXCAR_BLOCKS = 32
_MIXED_SCALES = (0.25, 1.0, 4.0)
_WEAKEST_PRIOR, _STRONGEST_PRIOR = 0.25, 20.0  # in events


class Level(PerSeries):
    """Every kernel is rows of running sums: one per exponential, or one per block of a boxcar."""

    saved = ("lessons",)
    fills: ClassVar = {"counts": 0, "exposure": 0, "squared": 0, "rate": 0, "uncertainty": 1}
    watched = ("exposure", "squared")

    def __init__(self, learning: Learning) -> None:
        self.block = 0
        if learning.kind == "fixed":
            self.decay, self.weight = np.ones(1), np.ones(1)
        elif learning.kernel == "boxcar":
            self.block = math.ceil(learning.bandwidth / _BOXCAR_BLOCKS)
            self.decay = self.weight = np.ones(round(learning.bandwidth / self.block))
        else:
            scales = np.array(_MIXED_SCALES if learning.kernel == "mixed" else (1.0,))
            self.decay, self.weight = np.exp(-1 / (learning.bandwidth * scales)), 1 / scales
        self.lessons = 0
        rows = len(self.decay)
        self.counts, self.exposure = np.zeros((rows, 0)), np.zeros((rows, 0))
        self.squared = np.zeros((rows, 0))  # exposure under the squared kernel, for the estimate's variance
        self.rate = np.zeros(0)
        self.uncertainty = np.zeros(0)
        """The squared relative error of `rate`."""

    def learn(self, counts: Floats, exposure: Floats) -> None:
        rows = slice(None)
        if self.block:
            row = self.lessons // self.block % len(self.decay)
            rows = slice(row, row + 1)
            if self.lessons % self.block == 0:
                self.counts[rows] = self.exposure[rows] = self.squared[rows] = 0
        self.lessons += 1
        sums = self.counts[rows], self.exposure[rows], self.squared[rows]
        _accumulate(*sums, self.decay[rows], self.weight[rows], counts, exposure)

    def estimate(self, group: Ints, dispersion: Floats) -> None:
        sums = self.counts, self.exposure, self.squared
        _estimate(*sums, self.decay, self.block > 0, group, dispersion, self.rate, self.uncertainty)

    def rescale_exposure(self, factor: Floats) -> None:
        self.exposure *= factor
        self.squared *= factor

    def restart(self, series: Bools, counts: Floats, exposure: Floats) -> None:
        """Forget these series' past, and know only this much of them."""
        share = self.weight[:, None] / len(self.weight)
        self.counts[:, series], self.exposure[:, series] = share * counts, share * exposure
        self.squared[:, series] = share * self.weight[:, None] * exposure

    def confidence_bound(self, confidence: float, sign: int) -> Floats:
        """The exact one-sided bound of a constant Poisson rate: upper for sign 1, lower for -1."""
        from scipy.special import gammaincinv

        counts, exposure = self.counts[0], np.maximum(self.exposure[0], 1e-300)
        if sign > 0:
            return gammaincinv(counts + 1, confidence) / exposure
        return np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-9), 1 - confidence), 0) / exposure


@compiled
def _accumulate(
    counts: Floats,
    exposure: Floats,
    squared: Floats,
    decay: Floats,
    weight: Floats,
    new: Floats,
    seen: Floats,
) -> None:
    for row in range(len(decay)):
        for i in range(len(new)):
            fade = decay[row] if seen[i] > 0 else 1.0  # a missing slice costs no memory
            counts[row, i] = fade * counts[row, i] + weight[row] * new[i]
            exposure[row, i] = fade * exposure[row, i] + weight[row] * seen[i]
            squared[row, i] = fade * fade * squared[row, i] + weight[row] ** 2 * seen[i]


@compiled
def _estimate(
    counts: Floats,
    exposure: Floats,
    squared: Floats,
    decay: Floats,
    disjoint_rows: bool,
    group: Ints,
    dispersion: Floats,
    rate: Floats,
    uncertainty: Floats,
) -> None:
    """Empirical Bayes: each series is a gamma posterior under a prior fitted to its stream."""
    if not len(group):
        return
    # Restate each series as the plain Poisson experiment that carries the same information.
    events, trials = np.zeros(len(group)), np.zeros(len(group))
    moments = np.zeros((group.max() + 1, 4))
    for i in range(len(group)):
        total, watched, spread = 0.0, 0.0, 0.0
        for row in range(len(decay)):
            total += counts[row, i]
            watched += exposure[row, i]
            spread += squared[row, i]
            for other in range(0 if disjoint_rows else row):  # exponentials overlap
                overlap = math.sqrt((1 - decay[row] ** 2) * (1 - decay[other] ** 2)) / (1 - decay[row] * decay[other])
                spread += 2 * overlap * math.sqrt(squared[row, i] * squared[other, i])
        if watched > 0:
            trials[i] = watched**2 / spread / (1 + dispersion[i] * total / watched)
            events[i] = total / watched * trials[i]
            moments[group[i], 0] += 1
            moments[group[i], 1] += total / watched
            moments[group[i], 2] += (total / watched) ** 2
            moments[group[i], 3] += 1 / trials[i]
    mean, strength = np.ones(len(moments)), np.full(len(moments), _WEAKEST_PRIOR)
    for g in range(len(moments)):
        n = moments[g, 0]
        if n > 0:
            mean[g] = (moments[g, 1] + 0.5 * moments[g, 3] / n) / n  # half an event keeps it above zero
            noise = mean[g] * moments[g, 3] / n
            variance = max(0.0, moments[g, 2] / n - (moments[g, 1] / n) ** 2 - noise)
            doubt = math.sqrt((2 + noise / mean[g] ** 2) / n) * noise
            strength[g] = max(_WEAKEST_PRIOR, min(mean[g] ** 2 / (variance + doubt), (n - 1) / 2, _STRONGEST_PRIOR))
    for i in range(len(group)):
        prior = strength[group[i]]
        rate[i] = (events[i] + prior) / (trials[i] + prior / mean[group[i]])
        if events[i] > 1:  # an exceptional series is never pulled down by more than its own noise
            rate[i] = max(rate[i], (events[i] - math.sqrt(events[i])) / trials[i])
        uncertainty[i] = 1 / (events[i] + prior)
