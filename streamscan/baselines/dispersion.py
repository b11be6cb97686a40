"""How far sums over each window length stray beyond Poisson noise.

A sum with expectation M has variance M + M² (uncertainty + dispersion), where uncertainty is the level's own
error. Dispersion is learned at each length from the errors of real predictions, since noise is autocorrelated.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.level import Level
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.window import Window
from streamscan.scans.tails import lower_bound, upper_bound

GUARD_Z = 3.5
"""A count teaches no more than one this many deviations from its expectation would."""
_UNCAPPED = 3  # first lessons, before which there is no deviation to guard by
_LARGEST = 30.0
_TYPICAL = 0.2  # a fixed guess that weights the errors; the running estimate would feed back on itself
_PRIOR_ODDS = 0.3  # that a window length shows dispersion which shorter ones do not explain
_CLEAR_Z2 = 12.0  # the squared score beyond which a series clearly differs from its stream
_TAIL_Z2 = 12.0  # the squared deviation at which doubt about a variance is priced in


class Dispersion(PerSeries):
    """Arrays have shape (window lengths, series)."""

    fills: ClassVar = {
        "errors": 0,
        "weights": 0,
        "model_noise": 0,
        "seen_noise": 0,
        "strain": 0,
        "value": 0,
        "lessons": 0,
    }
    watched = ("lessons",)

    def __init__(self, lengths: Ints, memory: int, warms_up: bool) -> None:
        """Only with a warm-up are the first lessons taken to be normal, and so left uncapped."""
        self.uncapped = _UNCAPPED if warms_up else 0
        self.lengths = lengths
        self.memory = memory
        self.lessons = np.zeros(0, dtype=np.int64)
        shape = len(lengths), 0
        self.errors, self.weights, self.seen_noise, self.model_noise = (np.zeros(shape) for _ in range(4))
        # errors / weights is the estimate; the two noises are its variance as observed and as the model has it.
        self.strain = np.zeros(shape, dtype=np.int64)
        """For how many slices in a row the sum has been beyond the guard."""
        self.value = np.zeros(shape)

    def learn(self, window: Window, level: Level, rungs: int, teaching: Bools, guarded: Bools) -> None:
        """From the newest sums of the shortest `rungs` window lengths."""
        self.lessons += teaching
        # Early errors come from a model that knew no seasons yet, so at first forget fast.
        decays = 1 - np.maximum(1 / self.memory, 3 / (self.lessons + 3))
        sums = self.errors, self.weights, self.seen_noise, self.model_noise, self.strain
        model = level.rate, level.uncertainty, self.value
        recent, capped = (window.count_sums, window.exposure_sums), self.lessons > self.uncapped
        _learn(*sums, *recent, *model, self.lengths[:rungs], teaching, decays, capped, guarded)

    def in_incident(self) -> Bools:
        return self.strain[-1] > _patience(self.lengths[-1])

    def estimate(self, level: Level, group: Ints, crowd_only: bool) -> None:
        """With `crowd_only`, a series that stands apart is the finding: it gets its stream's usual dispersion."""
        if len(group):
            sums = self.errors, self.weights, self.seen_noise, self.model_noise
            _estimate(*sums, self.lengths, level.rate, level.uncertainty, group, crowd_only, self.value)


@compiled
def _patience(length: int) -> int:
    """A sum that stays beyond the guard for longer than this is an incident, not noise."""
    return 2 + length // 2


@compiled
def _learn(
    errors: Floats,
    weights: Floats,
    seen_noise: Floats,
    model_noise: Floats,
    strain: Ints,
    counts: Floats,
    exposure: Floats,
    rate: Floats,
    uncertainty: Floats,
    dispersion: Floats,
    lengths: Ints,
    teaching: Bools,
    decays: Floats,
    capped: Bools,
    guarded: Bools,
) -> None:
    for rung in range(len(lengths)):
        for i in range(len(rate)):
            count, mean, total = counts[rung, i], rate[i] * exposure[rung, i], uncertainty[i] + dispersion[rung, i]
            if not teaching[i] or mean < 1e-9:
                continue
            decay, variance = decays[i], mean * (1 + total * mean)
            if capped[i] and (count - mean) ** 2 > variance * (9 if count > mean else 0.8):  # may be past the guard
                count = min(max(count, lower_bound(mean, total, GUARD_Z)), upper_bound(mean, total, GUARD_Z))
            strain[rung, i] = strain[rung, i] + 1 if count != counts[rung, i] else 0
            if guarded[i] and strain[rung, i] > _patience(lengths[rung]):
                continue
            scale = 1 / (1 + (_TYPICAL + uncertainty[i]) * mean) ** 2
            error, weight = scale * ((count - mean) ** 2 - count - uncertainty[i] * mean**2), scale * mean**2
            errors[rung, i] = decay * errors[rung, i] + error
            weights[rung, i] = decay * weights[rung, i] + weight
            seen_noise[rung, i] = decay**2 * seen_noise[rung, i] + (error - weight * dispersion[rung, i]) ** 2
            noise = scale**2 * variance * ((2 + 6 * total) * variance - 4 * total * mean)
            model_noise[rung, i] = decay**2 * model_noise[rung, i] + noise


@compiled
def _estimate(
    errors: Floats,
    weights: Floats,
    seen_noise: Floats,
    model_noise: Floats,
    lengths: Ints,
    rate: Floats,
    uncertainty: Floats,
    group: Ints,
    crowd_only: bool,
    value: Floats,
) -> None:
    """Each length starts from what the one before implies for independent slices, and adds what the data show:
    first for a whole stream, then for each series, both shrunk by the strength of the evidence."""
    groups = group.max() + 1
    floor, own, noise = np.zeros(len(group)), np.zeros(len(group)), np.zeros(len(group))
    for rung in range(len(lengths)):
        length = lengths[rung]
        overlap = (2 * length**2 + 1) / (3 * length)  # sliding sums per independent one
        total, excess, scale = np.zeros(groups), np.zeros(groups), np.zeros(groups)
        error, scatter = np.zeros(groups), np.zeros(groups)
        for i in range(len(group)):
            floor[i] *= lengths[max(0, rung - 1)] / length
            weight = weights[rung, i]
            if weight > 1e-30:
                own[i] = errors[rung, i] / weight - floor[i]
                # What rests on a few episodes is uncertain, however unlikely they were under the model.
                noise[i] = max(model_noise[rung, i], seen_noise[rung, i]) * overlap / weight**2
            else:
                own[i], noise[i] = 0.0, np.inf
        variations = 1 / (rate * length) + uncertainty + floor
        heard = _of_the_crowd(weights[rung], own, noise, variations, group) if crowd_only else np.isfinite(noise)
        for i in range(len(group)):
            if not heard[i]:
                continue
            g = group[i]
            total[g] += weights[rung, i]
            excess[g] += weights[rung, i] * own[i]
            error[g] += model_noise[rung, i] * overlap
            scatter[g] += seen_noise[rung, i] * overlap
            scale[g] += weights[rung, i] * variations[i]
        shared, shared_doubt = np.zeros(groups), np.zeros(groups)
        for g in range(groups):
            if total[g] > 0:
                excess[g] /= total[g]
                variance, usual = max(error[g], scatter[g] / 4) / total[g] ** 2, scale[g] / total[g]
                z = _evidence(excess[g], variance, usual)
                shared[g], shared_doubt[g] = _believed(excess[g], variance, z, min(usual, 1.0))
        between = _between_series(weights[rung], own, noise, excess, group) * (not crowd_only)
        for i in range(len(group)):
            g = group[i]
            trust = between[g] / (between[g] + noise[i])
            if own[i] > shared[g]:  # one wild series in a calm crowd keeps whatever is clearly its own
                z = _evidence(own[i] - shared[g], noise[i], variations[i] + shared[g])
                trust = max(trust, 1 - _CLEAR_Z2 / z**2)
            trust *= not crowd_only
            floor[i] = min(floor[i] + max(0.0, shared[g] + trust * (own[i] - shared[g])), _LARGEST)
            variation = 1 / (rate[i] * length) + uncertainty[i] + floor[i]
            doubt = shared_doubt[g] + (1 - trust) * min(between[g], (variation - 1 / (rate[i] * length)) ** 2)
            doubt = max(doubt, trust**2 * noise[i]) if trust > 0.5 else doubt
            # An uncertain variance makes tails heavier, as in Student's t.
            value[rung, i] = min(floor[i] + min(_TAIL_Z2 / 4 * doubt / variation, variation), _LARGEST)


@compiled
def _of_the_crowd(weights: Floats, own: Floats, noise: Floats, variations: Floats, group: Ints) -> Bools:
    """The series that speak for their stream: not one that is clearly wilder than all the others together."""
    total, weighted, count = np.bincount(group, weights), np.bincount(group, weights * own), np.bincount(group)
    typical = np.isfinite(noise)
    for i in np.flatnonzero(typical):
        g = group[i]
        if count[g] > 2 and weights[i] < total[g] / 2:
            others = max(0.0, (weighted[g] - weights[i] * own[i]) / (total[g] - weights[i]))
            typical[i] = _evidence(own[i] - others, noise[i], variations[i] + others) < math.sqrt(_CLEAR_Z2)
    return typical


@compiled
def _evidence(excess: float, variance: float, usual: float) -> float:
    """The normal score of a variance that exceeds the usual one. As for chi-squared, a large ratio is sure evidence
    even when its size is uncertain."""
    ratio = excess / usual
    if ratio < 0.01:
        return excess / math.sqrt(variance)
    return (
        (usual + excess)
        * math.sqrt(2 * (ratio - math.log1p(ratio)) / max(variance, 1e-300))
        / math.sqrt(1 + min(ratio, 1.0))
    )


@compiled
def _believed(excess: float, variance: float, z: float, scale: float) -> tuple[float, float]:
    """The posterior mean and variance of an excess that is either zero or positive and of about this scale."""
    error = math.sqrt(variance)
    z = max(z, -5.0)
    if z > 6:
        return excess, variance
    mills = math.sqrt(math.pi / 2) * math.erfc(-z / math.sqrt(2)) * math.exp(z * z / 2)  # Φ(z) / φ(z)
    odds = _PRIOR_ODDS * min(1.0, error / scale) * mills
    belief = odds / (1 + odds)
    shrink = scale**2 / (scale**2 + variance) if z < 2.5 else 1.0
    return belief * shrink * (max(excess, -5 * error) + error / mills), belief * shrink * variance


@compiled
def _between_series(weights: Floats, own: Floats, noise: Floats, mean: Floats, group: Ints) -> Floats:
    """Per stream, the variance of true dispersions among its series, less two standard errors."""
    spread, total, error = np.zeros(len(mean)), np.zeros(len(mean)), np.zeros(len(mean))
    for i in range(len(group)):
        if np.isfinite(noise[i]):
            term = weights[i] ** 2 * ((own[i] - mean[group[i]]) ** 2 - noise[i])
            spread[group[i]] += term
            total[group[i]] += weights[i] ** 2
            error[group[i]] += max(2 * (weights[i] ** 2 * noise[i]) ** 2, term**2 / 2)
    return np.maximum(0.0, spread - 2 * np.sqrt(error)) / np.maximum(total, 1e-300)
