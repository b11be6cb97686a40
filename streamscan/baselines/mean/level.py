"""The level of each series: a kernel intensity estimate (KIE) that borrows strength from its siblings.

    level = Σ kernel(age) × count / Σ kernel(age) × exposure

Turner, Ghahramani and Bottone (2010), section 3.4. The denominator is their edge correction. A slice's exposure is
what the other terms expected of it. For measurements the level is the kernel-weighted mean of what they left over.
"""

import math
from functools import lru_cache
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.per_series import PerSeries
from streamscan.config.baseline import Learning

_BOXCAR_BLOCKS = 32
_MIXED_SCALES = (0.25, 1.0, 4.0)
_CANDIDATE_SCALES = (0.25, 1.0, 4.0, 16.0)
_JUDGED_OVER = 8  # bandwidths: long enough for the small gain of a long kernel to show
_LARGEST_LOSS = 6.0  # so that a candidate that was once far off can come back
_EVENTS_TO_CHOOSE = 3.0  # with fewer in the shortest kernel, the choice would only chase the last event
_LARGEST_Z = 4.0
_LEAST_CROWD_SPREAD = 0.3  # a new series may have cycles of its own, however alike the others are
_WEAKEST_PRIOR, _STRONGEST_PRIOR = 0.25, 20.0  # in events


class Level(PerSeries):
    """Every kernel is rows of running sums: one per exponential, or one per block of a boxcar.

    Where no bandwidth is set, each row is a candidate level, weighted by how well it has predicted.
    """

    saved = ("updates",)
    fills: ClassVar = {
        **dict.fromkeys(("totals", "exposure", "squared", "moments", "loss", "own", "lead", "rate"), 0),
        "uncertainty": 1,
        "memory": 1,
    }
    watched = ("exposure", "squared", "moments")

    def __init__(self, learning: Learning, features: int, counted: bool) -> None:
        self.counted = counted
        self.adaptive = learning.adaptive
        self.bandwidth = learning.bandwidth
        self.block = 0
        if learning.kind == "fixed":
            self.decay = self.weight = self.scales = np.ones(1)
        elif learning.kernel == "boxcar":
            self.block = math.ceil(learning.bandwidth / _BOXCAR_BLOCKS)
            self.decay = self.weight = self.scales = np.ones(round(learning.bandwidth / self.block))
        else:
            mixed = learning.kernel == "mixed"
            self.scales = np.array(_CANDIDATE_SCALES if self.adaptive else _MIXED_SCALES if mixed else (1.0,))
            self.decay = np.exp(-1 / (learning.bandwidth * self.scales))
            self.weight = 1 / self.scales if mixed else np.ones(len(self.scales))
        rows = len(self.decay)
        self.updates = 0
        # `squared` is the exposure under the squared kernel, for the estimate's variance.
        self.totals, self.exposure, self.squared, self.loss = np.zeros((4, rows, 0))
        self.moments = np.zeros((rows, features, 0))  # exposure × how far each of the trend's features has moved since
        self.own, self.rate = np.zeros((2, 0))
        """The level before and after it has borrowed from its siblings."""
        self.uncertainty = np.zeros(0)
        """The squared relative error of `rate`. For measurements, its variance over that of one of them."""
        self.lead = np.zeros((features, 0))
        """How far each feature has moved since the kernel's centre of mass."""
        self.memory = np.zeros(0)
        """The scale of the kernel in use, in bandwidths."""

    def advance(self, step: Floats, effect: Floats) -> None:
        """Time has moved the trend's features by `step` (features,), with this effect on each series."""
        sums = self.totals, self.exposure, self.squared, self.moments
        _advance(*sums, self.own, self.rate, self.lead, step, effect, self.counted)

    def learn(self, values: Floats, exposure: Floats, weights: Floats) -> None:
        """A slice ages the kernel only as far as it counts, so one that is missing or doubtful costs no memory."""
        rows = slice(None)
        if self.block:
            row = self.updates // self.block % len(self.decay)
            rows = slice(row, row + 1)
            if self.updates % self.block == 0:
                self.totals[rows] = self.exposure[rows] = self.squared[rows] = self.moments[rows] = 0
        self.updates += 1
        sums = self.totals[rows], self.exposure[rows], self.squared[rows], self.moments[rows]
        _accumulate(
            *sums, self.decay[rows], self.weight[rows], weights * values, weights * exposure, weights * (exposure > 0)
        )

    def compare(self, values: Floats, means: Floats, noise: Floats, wanted: Bools) -> None:
        """Judge the candidates by real predictions. `noise` is a dispersion, or the variance of a measurement."""
        if self.adaptive:
            fading = 1 - 1 / (_JUDGED_OVER * self.bandwidth)
            sums = self.totals, self.exposure, self.loss
            _compare(*sums, self.rate, values, means, noise, wanted, fading, self.counted)

    def restate(self, change: Floats) -> None:
        """The trend's coefficients have changed by `change` (features, series), and with them the past exposure."""
        shift = np.einsum("rfs,fs->rs", self.moments, change)
        if not self.counted:
            self.totals += shift
            return
        factor = np.exp(-shift / np.maximum(self.exposure, 1e-300))
        self.exposure *= factor
        self.squared *= factor
        self.moments *= factor[:, None]

    def estimate(self, group: Ints, dispersion: Floats) -> None:
        sums = self.totals, self.exposure, self.squared, self.moments, self.loss
        # Exponentials overlap, and a boxcar's blocks do not. The overlap changes slowly, so a rounded age serves.
        age = 1 << min(self.updates.bit_length(), 30)
        overlap = _overlap(tuple(self.decay.tolist()), age)
        _blend(*sums, overlap, self.scales, self.adaptive, self.own, self.uncertainty, self.lead, self.memory)
        if self.counted:
            _borrow(self.own, group, dispersion, self.rate, self.uncertainty)
        else:
            self.rate[:] = self.own

    def restart(self, series: Bools, totals: Floats | float, exposure: Floats | float) -> None:
        """Forget these series' past, and know only this much of them."""
        share = self.weight[:, None] / (len(self.weight) if self.block else 1)
        self.totals[:, series], self.exposure[:, series] = share * totals, share * exposure
        self.squared[:, series] = share * self.weight[:, None] * exposure
        self.moments[..., series] = self.loss[:, series] = 0

    def replace(self, level: Floats) -> Floats:
        """Take this level, where it is not NaN, as what the sums have shown. Returns the factor on a count's rate."""
        known = np.isfinite(level) & (self.own != 0)
        factor = np.where(known, level, 1) / np.where(known, self.own, 1)
        self.totals[:, known], self.loss[:, known] = (level * self.exposure)[:, known], 0
        self.own *= factor
        self.rate *= factor
        return factor

    def confidence_bound(self, confidence: float, sign: int) -> Floats:
        """The exact one-sided bound of a constant Poisson rate: upper for sign 1, lower for -1."""
        from scipy.special import gammaincinv

        counts, exposure = self.totals[0], np.maximum(self.exposure[0], 1e-300)
        if sign > 0:
            return gammaincinv(counts + 1, confidence) / exposure
        return np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-9), 1 - confidence), 0) / exposure


@lru_cache(maxsize=256)
def _overlap(decay: tuple[float, ...], slices: int) -> Floats:
    """The correlation between the noise of two rows that have run for about so many slices."""
    if decay[0] == 1:
        return np.eye(len(decay))
    both = np.outer(decay, decay)
    sums = (1 - both ** (0.75 * slices)) / (1 - both)
    return sums / np.sqrt(np.outer(sums.diagonal(), sums.diagonal()))


def crowd_prior(levels: Floats) -> tuple[float, float]:
    """The mean and the squared relative spread of these levels, which is all that is known of one more."""
    mean = float(levels.mean())
    return mean, max(float(levels.var()) / mean**2 * (1 + 4 / len(levels)), _LEAST_CROWD_SPREAD + 1 / len(levels))


@compiled
def _advance(
    totals: Floats,
    exposure: Floats,
    squared: Floats,
    moments: Floats,
    own: Floats,
    rate: Floats,
    lead: Floats,
    step: Floats,
    effect: Floats,
    counted: bool,
) -> None:
    factor = np.ones(len(rate))
    for i in range(len(rate)):
        if counted:
            factor[i] = math.exp(-effect[i])
            own[i], rate[i] = own[i] / factor[i], rate[i] / factor[i]
        else:
            own[i], rate[i] = own[i] + effect[i], rate[i] + effect[i]
    for feature in range(len(step)):
        for i in range(len(rate)):
            lead[feature, i] += step[feature]
    for row in range(len(totals)):
        for feature in range(len(step)):
            for i in range(len(rate)):
                moments[row, feature, i] = (moments[row, feature, i] + exposure[row, i] * step[feature]) * factor[i]
        for i in range(len(rate)):
            if counted:
                exposure[row, i] *= factor[i]
                squared[row, i] *= factor[i]
            else:
                totals[row, i] += exposure[row, i] * effect[i]


@compiled
def _accumulate(
    totals: Floats,
    exposure: Floats,
    squared: Floats,
    moments: Floats,
    decay: Floats,
    weight: Floats,
    new: Floats,
    seen: Floats,
    ageing: Floats,
) -> None:
    for row in range(len(decay)):
        for i in range(len(new)):
            fade = 1 - (1 - decay[row]) * ageing[i]
            totals[row, i] = fade * totals[row, i] + weight[row] * new[i]
            exposure[row, i] = fade * exposure[row, i] + weight[row] * seen[i]
            squared[row, i] = fade * fade * squared[row, i] + weight[row] ** 2 * seen[i]
        for feature in range(moments.shape[1]):
            for i in range(len(new)):
                moments[row, feature, i] *= 1 - (1 - decay[row]) * ageing[i]


@compiled
def _compare(
    totals: Floats,
    exposure: Floats,
    loss: Floats,
    rate: Floats,
    values: Floats,
    means: Floats,
    noise: Floats,
    wanted: Bools,
    fading: float,
    counted: bool,
) -> None:
    """`loss` is each candidate's negative log-likelihood, less that of the level in use."""
    errors, variances = np.empty(len(rate)), np.empty(len(rate))
    for i in range(len(rate)):
        variance = means[i] * (1 + noise[i] * means[i]) if counted else noise[i]
        margin = _LARGEST_Z * math.sqrt(variance) + counted  # no single slice may settle the choice
        errors[i] = min(max(values[i] - means[i], -margin), margin)
        variances[i] = variance if wanted[i] & (exposure[0, i] > 0) else 0.0
    for row in range(len(totals)):
        for i in range(len(rate)):
            mean, error, variance = means[i], errors[i], variances[i]
            if counted:  # half an event keeps a candidate above zero. The fraction stands in for a logarithm.
                ratio = (totals[row, i] + 0.5) / exposure[row, i] / rate[i]
                worse = ((ratio - 1) * mean - (mean + error) * (ratio - 1) / math.sqrt(ratio)) * mean / variance
                worse /= 1 + _EVENTS_TO_CHOOSE / (rate[i] * exposure[0, i])
            else:
                shift = totals[row, i] / exposure[row, i] - rate[i]
                worse = shift * (shift / 2 - error) / variance
            after = fading * loss[row, i] + min(max(worse, -_LARGEST_Z), _LARGEST_Z)
            loss[row, i] = after if variance > 0 else loss[row, i]


@compiled
def _blend(
    totals: Floats,
    exposure: Floats,
    squared: Floats,
    moments: Floats,
    loss: Floats,
    overlap: Floats,
    scales: Floats,
    adaptive: bool,
    level: Floats,
    variance: Floats,
    lead: Floats,
    memory: Floats,
) -> None:
    """One kernel from the rows. `variance` is that of the level, per unit of a slice's: infinite with no data."""
    rows = len(totals)
    share, root, prior = np.ones(rows), np.empty(rows), np.sqrt(scales)
    for i in range(len(level)):
        if adaptive and exposure[0, i] > 0:
            best, weight, scale = np.inf, 0.0, 0.0
            for row in range(rows):
                best = min(best, loss[row, i])
            for row in range(rows):
                loss[row, i] = min(loss[row, i], best + _LARGEST_LOSS)
                # Until the data say otherwise, a longer kernel is preferred.
                belief = (math.exp(best - loss[row, i]) - 0.99 * math.exp(-_LARGEST_LOSS)) * prior[row]
                share[row], weight, scale = belief / exposure[row, i], weight + belief, scale + belief / scales[row]
            memory[i] = weight / scale
        total = watched = spread = 0.0
        for row in range(rows):
            total += share[row] * totals[row, i]
            watched += share[row] * exposure[row, i]
            root[row] = share[row] * math.sqrt(squared[row, i])
            spread += root[row] ** 2
            for other in range(row):
                spread += 2 * overlap[row, other] * root[row] * root[other]
        level[i], variance[i] = (total / watched, spread / watched**2) if watched > 0 else (0.0, np.inf)
        for feature in range(len(lead)):
            moved = 0.0
            for row in range(rows):
                moved += share[row] * moments[row, feature, i]
            lead[feature, i] = moved / watched if watched > 0 else 0.0


@compiled
def _borrow(own: Floats, group: Ints, dispersion: Floats, rate: Floats, uncertainty: Floats) -> None:
    """Empirical Bayes: each series is a gamma posterior under a prior fitted to its stream.

    `uncertainty` comes in as the variance from `_blend`.
    """
    if not len(group):
        return
    # Restate each series as the plain Poisson experiment that carries the same information.
    trials, moments = np.empty(len(group)), np.zeros((group.max() + 1, 4))
    for i in range(len(group)):
        trials[i] = 1 / uncertainty[i] / (1 + dispersion[i] * own[i])
        if trials[i] > 0:
            moments[group[i], 0] += 1
            moments[group[i], 1] += own[i]
            moments[group[i], 2] += own[i] ** 2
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
        events, prior = own[i] * trials[i], strength[group[i]]
        rate[i] = (events + prior) / (trials[i] + prior / mean[group[i]])
        if events > 1:  # an exceptional series is never pulled down by more than its own noise
            rate[i] = max(rate[i], (events - math.sqrt(events)) / trials[i])
        uncertainty[i] = 1 / (events + prior)
