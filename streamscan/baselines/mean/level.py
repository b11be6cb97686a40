"""The level of each series: a kernel intensity estimate (KIE) that borrows strength from its siblings.

    level = Σ kernel(age) × count / Σ kernel(age) × exposure

Turner, Ghahramani and Bottone (2010), section 3.4. The denominator is their edge correction. A slice's exposure is
what the other terms expected of it.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Floats2, Floats3
from streamscan.baselines.mean.link import Streams
from streamscan.baselines.per_series import PerSeries
from streamscan.config.baseline import Learning
from streamscan.jit import Struct, compiled
from streamscan.jit.vectors import filled

_BOXCAR_BLOCKS = 32
_MIXED_SCALES = (0.25, 1.0, 4.0)
_CANDIDATE_SCALES = (0.25, 1.0, 4.0, 16.0)
_JUDGED_OVER = 8  # bandwidths: long enough for the small gain of a long kernel to show
_LARGEST_LOSS = 6.0  # so that a candidate that was once far off can come back
_EVENTS_TO_CHOOSE = 3.0  # with fewer in the shortest kernel, the choice would only chase the last event
_LARGEST_Z = 4.0
_LEAST_CROWD_SPREAD = 0.3  # a new series may have cycles of its own, however alike the others are
_WEAKEST_PRIOR, _STRONGEST_PRIOR = 0.25, 20.0  # in events


class Level(PerSeries, Struct):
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

    adaptive: bool
    bandwidth: int
    block: int
    """Slices in each row of a boxcar, and otherwise zero."""
    updates: int
    decay: Floats
    weight: Floats
    scales: Floats
    """These three have an entry for each row. The sums have shape (rows, series)."""
    totals: Floats2
    exposure: Floats2
    squared: Floats2
    """The exposure under the squared kernel, for the estimate's variance."""
    moments: Floats3
    """Exposure × how far each of the trend's features has moved since, shaped (rows, features, series)."""
    loss: Floats2
    """Each candidate's negative log-likelihood, less that of the level in use."""
    own: Floats
    rate: Floats
    """The level before and after it has borrowed from its siblings."""
    uncertainty: Floats
    """The squared relative error of `rate`."""
    lead: Floats2
    """How far each feature has moved since the kernel's centre of mass."""
    memory: Floats
    """The scale of the kernel in use, in bandwidths."""
    _overlap: Floats2
    """The correlation between the noise of two rows that have run for about `_overlap_age` slices."""
    _overlap_age: int

    def __init__(self, learning: Learning, features: int) -> None:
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
        self.totals, self.exposure, self.squared, self.loss = np.zeros((4, rows, 0))
        self.moments, self.lead = np.zeros((rows, features, 0)), np.zeros((features, 0))
        self.own, self.rate, self.uncertainty, self.memory = np.zeros((4, 0))
        self._overlap = np.eye(rows)

    @compiled
    def advance(self, step: Floats, effect: Floats) -> None:
        """Time has moved the trend's features by `step` (features,), with this effect on each series."""
        exposure, squared, moments, factor = self.exposure, self.squared, self.moments, np.empty(len(effect))
        for i in range(len(factor)):
            factor[i] = math.exp(-effect[i])
            self.own[i], self.rate[i] = self.own[i] / factor[i], self.rate[i] / factor[i]
        for feature in range(len(step)):
            for i in range(len(factor)):
                self.lead[feature, i] += step[feature]
        for row in range(len(exposure)):
            for feature in range(len(step)):
                for i in range(len(factor)):
                    moments[row, feature, i] = (moments[row, feature, i] + exposure[row, i] * step[feature]) * factor[i]
            for i in range(len(factor)):
                exposure[row, i] *= factor[i]
                squared[row, i] *= factor[i]

    @compiled
    def learn(self, values: Floats, seen: Floats, weights: Floats) -> None:
        """A slice ages the kernel only as far as it counts, so one that is missing or doubtful costs no memory."""
        totals, exposure, squared, moments = self.totals, self.exposure, self.squared, self.moments
        first, rows, fade = 0, len(totals), np.empty(len(values))
        if self.block:
            first, rows = self.updates // self.block % rows, 1
        kept = not self.block or self.updates % self.block > 0  # a boxcar's new block replaces its oldest
        self.updates += 1
        for row in range(first, first + rows):
            decay, weight = self.decay[row], self.weight[row]
            for i in range(len(values)):
                fade[i] = (1 - (1 - decay) * (weights[i] * (seen[i] > 0))) * kept
                totals[row, i] = fade[i] * totals[row, i] + weight * (weights[i] * values[i])
            for i in range(len(values)):
                exposure[row, i] = fade[i] * exposure[row, i] + weight * (weights[i] * seen[i])
                squared[row, i] = fade[i] * fade[i] * squared[row, i] + weight * weight * (weights[i] * seen[i])
            for feature in range(moments.shape[1]):
                for i in range(len(values)):
                    moments[row, feature, i] *= fade[i]

    @compiled
    def compare(self, values: Floats, means: Floats, noise: Floats, wanted: Bools) -> None:
        """Judge the candidates by real predictions. `noise` is their dispersion."""
        if not self.adaptive:
            return
        totals, exposure, loss, rate = self.totals, self.exposure, self.loss, self.rate
        errors, variances, fading = np.empty(len(rate)), np.empty(len(rate)), 1 - 1 / (_JUDGED_OVER * self.bandwidth)
        for i in range(len(rate)):
            variance = means[i] * (1 + noise[i] * means[i])
            margin = _LARGEST_Z * math.sqrt(variance) + 1  # no single slice may settle the choice
            errors[i] = min(max(values[i] - means[i], -margin), margin)
            variances[i] = variance if wanted[i] & (exposure[0, i] > 0) else 0.0
        for row in range(len(totals)):
            for i in range(len(rate)):
                mean, error, variance = means[i], errors[i], variances[i]
                # Half an event keeps a candidate above zero. The fraction stands in for a logarithm.
                ratio = (totals[row, i] + 0.5) / exposure[row, i] / rate[i]
                worse = ((ratio - 1) * mean - (mean + error) * (ratio - 1) / math.sqrt(ratio)) * mean / variance
                worse /= 1 + _EVENTS_TO_CHOOSE / (rate[i] * exposure[0, i])
                after = fading * loss[row, i] + min(max(worse, -_LARGEST_Z), _LARGEST_Z)
                loss[row, i] = after if variance > 0 else loss[row, i]

    @compiled
    def restate(self, change: Floats) -> None:
        """The trend's coefficients have changed by `change` (features, series), and with them the past exposure."""
        for row in range(len(self.totals)):
            for i in range(len(self.rate)):
                shift = 0.0
                for feature in range(len(change)):
                    shift += self.moments[row, feature, i] * change[feature, i]
                factor = math.exp(-shift / max(self.exposure[row, i], 1e-300))
                self.exposure[row, i] *= factor
                self.squared[row, i] *= factor
                for feature in range(len(change)):
                    self.moments[row, feature, i] *= factor

    @compiled
    def replace(self, i: int, level: float) -> float:
        """Take this level, if it is positive, as what one series' sums have shown. Returns the factor on its rate."""
        if not level > 0 or self.own[i] == 0:
            return 1.0
        for row in range(len(self.totals)):
            self.totals[row, i], self.loss[row, i] = level * self.exposure[row, i], 0.0
        factor = level / self.own[i]
        self.own[i] *= factor
        self.rate[i] *= factor
        return factor

    @compiled
    def estimate(self, streams: Streams, dispersion: Floats) -> None:
        self._renew_overlap()
        self._blend()
        _borrow(self.own, streams, dispersion, self.rate, self.uncertainty)

    def restart(self, series: Bools, totals: Floats | float, exposure: Floats | float) -> None:
        """Forget these series' past, and know only this much of them."""
        share = self.weight[:, None] / (len(self.weight) if self.block else 1)
        self.totals[:, series], self.exposure[:, series] = share * totals, share * exposure
        self.squared[:, series] = share * self.weight[:, None] * exposure
        self.moments[..., series] = self.loss[:, series] = 0

    def confidence_bound(self, confidence: float, sign: int) -> Floats:
        """The exact one-sided bound of a constant Poisson rate: upper for sign 1, lower for -1."""
        from scipy.special import gammaincinv

        counts, exposure = self.totals[0], np.maximum(self.exposure[0], 1e-300)
        if sign > 0:
            return gammaincinv(counts + 1, confidence) / exposure
        return np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-9), 1 - confidence), 0) / exposure

    @compiled
    def _renew_overlap(self) -> None:
        """Exponentials overlap, and a boxcar's blocks do not. The overlap changes slowly, so a rounded age serves."""
        age = 1
        while age <= self.updates and age < 2**30:
            age *= 2
        if age != self._overlap_age and self.decay[0] < 1:
            self._overlap_age, decay = age, self.decay
            for row in range(len(decay)):
                for other in range(row):
                    own = _squared_kernel(decay[row], decay[row], age) * _squared_kernel(
                        decay[other], decay[other], age
                    )
                    self._overlap[row, other] = _squared_kernel(decay[row], decay[other], age) / math.sqrt(own)

    @compiled
    def _blend(self) -> None:
        """One kernel from the rows. `uncertainty` becomes its variance per unit of a slice's: infinite with no data."""
        totals, exposure, own, variance, lead = self.totals, self.exposure, self.own, self.uncertainty, self.lead
        shares, roots, watched = self._shares(), np.empty(totals.shape), np.zeros(len(own))
        own[:] = variance[:] = lead[:] = 0.0
        for row in range(len(totals)):
            share, root, squared = shares[row], roots[row], self.squared[row]
            for i in range(len(own)):
                own[i] += share[i] * totals[row, i]
                watched[i] += share[i] * exposure[row, i]
            for i in range(len(own)):
                root[i] = share[i] * math.sqrt(squared[i])
            for other in range(row + 1):
                overlap = self._overlap[row, other] * (1 + (other < row))
                for i in range(len(own) * (overlap != 0)):
                    variance[i] += overlap * root[i] * roots[other, i]
            for feature in range(len(lead)):
                moved, moments = lead[feature], self.moments[row, feature]
                for i in range(len(own)):
                    moved[i] += share[i] * moments[i]
        for i in range(len(own)):
            own[i] = own[i] / watched[i] if watched[i] > 0 else 0.0
            variance[i] = variance[i] / watched[i] ** 2 if watched[i] > 0 else np.inf
        for feature in range(len(lead)):
            for i in range(len(own)):
                lead[feature, i] = lead[feature, i] / watched[i] if watched[i] > 0 else 0.0

    @compiled
    def _shares(self) -> Floats:
        """The weight of each row's sums in the kernel, shaped (rows, series)."""
        exposure, loss, rows, series = self.exposure, self.loss, len(self.loss), len(self.own)
        shares, best = np.empty(loss.shape), filled(series, np.inf)
        shares[:] = 1.0
        if not self.adaptive:
            return shares
        weight, scale, seen, memory = np.zeros(series), np.zeros(series), exposure[0], self.memory
        for row in range(rows):
            for i in range(series):
                best[i] = min(best[i], loss[row, i])
        for row in range(rows):
            # Until the data say otherwise, a longer kernel is preferred.
            belief, prior, rate = shares[row], math.sqrt(self.scales[row]), 1 / self.scales[row]
            for i in range(series):
                loss[row, i] = min(loss[row, i], best[i] + _LARGEST_LOSS)
                belief[i] = (math.exp(best[i] - loss[row, i]) - 0.99 * math.exp(-_LARGEST_LOSS)) * prior
            for i in range(series):
                weight[i] += belief[i]
                scale[i] += belief[i] * rate
                belief[i] = belief[i] / exposure[row, i] if seen[i] > 0 else 1.0
        for i in range(series):
            memory[i] = weight[i] / scale[i] if seen[i] > 0 else memory[i]
        return shares


def crowd_prior(levels: Floats) -> tuple[float, float]:
    """The mean and the squared relative spread of these levels, which is all that is known of one more."""
    mean = float(levels.mean())
    return mean, max(float(levels.var()) / mean**2 * (1 + 4 / len(levels)), _LEAST_CROWD_SPREAD + 1 / len(levels))


@compiled
def _squared_kernel(decay: float, other: float, slices: int) -> float:
    """The sum of the product of two exponential kernels."""
    return (1 - (decay * other) ** (0.75 * slices)) / (1 - decay * other)


@compiled
def _borrow(own: Floats, streams: Streams, dispersion: Floats, rate: Floats, uncertainty: Floats) -> None:
    """Empirical Bayes: each series is a gamma posterior under a prior fitted to its stream.

    `uncertainty` comes in as the variance from `_blend`.
    """
    group = streams.group
    # Restate each series as the plain Poisson experiment that carries the same information.
    trials, moments = np.empty(len(group)), np.zeros((streams.number, 4))
    for i in range(len(group)):
        trials[i] = 1 / uncertainty[i] / (1 + dispersion[i] * own[i])
        if trials[i] > 0:
            moments[group[i], 0] += 1
            moments[group[i], 1] += own[i]
            moments[group[i], 2] += own[i] ** 2
            moments[group[i], 3] += 1 / trials[i]
    mean, strength = filled(len(moments), 1.0), filled(len(moments), _WEAKEST_PRIOR)
    for g in range(len(moments)):
        n = moments[g, 0]
        if n > 0:
            mean[g] = (moments[g, 1] + 0.5 * moments[g, 3] / n) / n  # half an event keeps it above zero
            noise = mean[g] * moments[g, 3] / n
            variance = max(0.0, moments[g, 2] / n - (moments[g, 1] / n) ** 2 - noise)
            doubt = math.sqrt((2 + noise / mean[g] ** 2) / n) * noise
            strength[g] = max(
                _WEAKEST_PRIOR, min(min(mean[g] ** 2 / (variance + doubt), (n - 1) / 2), _STRONGEST_PRIOR)
            )
    for i in range(len(group)):
        events, prior = own[i] * trials[i], strength[group[i]]
        rate[i] = (events + prior) / (trials[i] + prior / mean[group[i]])
        if events > 1:  # an exceptional series is never pulled down by more than its own noise
            rate[i] = max(rate[i], (events - math.sqrt(events)) / trials[i])
        uncertainty[i] = 1 / (events + prior)
