"""How the level moves: a slope, and harmonics of the year.

A kernel estimate lags behind a moving mean by coefficients · lead, where a feature's lead is how far it has moved
since the kernel's centre of mass. So the coefficients are a regression of the level's errors on the leads. This is
the two-stage filter of Friedland (1969); with the slope alone it makes the level a local-linear KIE.
"""

import math
from functools import lru_cache
from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.baselines.mean.cycles import LONGEST_WITH_HARMONICS
from streamscan.baselines.mean.link import Streams
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.shrinkage import MOSTLY_ABSENT, shrink
from streamscan.config.baseline import Learning
from streamscan.config.units import YEAR

_HARMONICS = 3
_YEARS_REMEMBERED = 12
_STEEPEST = 1.0  # growth by more than a factor of e in one bandwidth is an incident, not a trend
_WIDEST_SWING = 3.0
_WITHOUT_SLOPE = 0.1  # the share of feeds: few stay level for long, whereas most have no cycle of the year
_LARGEST_VARIANCE, _SLOPE_SHARE = 0.25, 0.2  # before any data, so that a few events suggest no wild swing
_SIBLING_SHARE = 0.2  # the series of one stream differ less than streams do
_SLOPE_MEMORY = 24  # times that of the level, so a slope is forgotten sooner where the level has to move fast


class Trend(PerSeries):
    """Feature 0 is time, in bandwidths. The others are the harmonics."""

    fills: ClassVar = {"coefficients": 0, "doubt": 0, "information": 0, "pull": 0}

    def __init__(self, learning: Learning, slice_ms: int, counted: bool) -> None:
        self.counted = counted
        self.sloped = learning.kind == "kie"
        self.bandwidth, self.slice_ms = learning.bandwidth, slice_ms
        harmonics = _HARMONICS if "year" in learning.seasons and slice_ms <= LONGEST_WITH_HARMONICS else 0
        self.frequencies = [2 * math.pi * harmonic / YEAR for harmonic in range(1, harmonics + 1)]
        self.size = 1 + 2 * harmonics
        self.features = lru_cache(maxsize=256)(self._features)
        self.coefficients = np.zeros((self.size, 0))
        self.doubt = np.zeros(0)
        """The variance that the coefficients add to a prediction, given those of the stream."""
        # The normal equations: information (features, features, series) × coefficients = pull.
        self.information, self.pull = np.zeros((self.size, self.size, 0)), np.zeros((self.size, 0))

    def _features(self, time: int) -> Floats:
        waves = (wave(frequency * time) for frequency in self.frequencies for wave in (math.cos, math.sin))
        return np.array([self.sloped * time / (self.bandwidth * self.slice_ms), *waves])

    def effect(self, step: Floats) -> Floats:
        """Of a change in the features."""
        return _effect(self.coefficients, step, 5.0 if self.counted else np.inf)

    def learn(self, lead: Floats, errors: Floats, weights: Floats) -> None:
        """`errors` are the level's, on the scale of effects, and `weights` are 1 / their variance."""
        _learn(self.information, self.pull, self.coefficients, lead, errors, weights)

    def fit(self, slices: int, memory: Floats, lead: Floats, streams: Streams) -> Floats:
        """Renew the coefficients, `slices` after the last time, for predictions at `lead`. Returns their change."""
        fading = math.exp(-slices * self.slice_ms / (_YEARS_REMEMBERED * YEAR))
        _forget(self.information, self.pull, fading, -np.expm1(-slices / (_SLOPE_MEMORY * self.bandwidth * memory)))
        before = self.coefficients.copy()
        largest, equations = _LARGEST_VARIANCE if self.counted else np.inf, (self.information, self.pull)
        centre, spread = _priors(*equations, self.coefficients, *streams, largest)
        if self.size > 1:
            spread[:3] += np.minimum(self._lookalikes(centre, streams.group), largest)
        doubt = _solve(*equations, self.coefficients, centre, spread, lead, self.counted)
        self.doubt = np.nan_to_num(doubt).clip(0, largest)
        return self.coefficients - before

    def _lookalikes(self, shared: Floats, group: Ints) -> Floats:
        """A slope and one side of a season look alike, so each gets the variance to be as steep as the other."""
        turn = self.frequencies[0] * self.bandwidth * self.slice_ms  # radians in a bandwidth
        # What a whole stream has in common is little reason for one of its series to differ.
        slope, cosine, sine = self.coefficients[:3] - shared[:3] * (1 - 1 / np.bincount(group)[group])
        return np.array([(cosine**2 + sine**2) * turn**2 / 2, (slope / turn) ** 2, (slope / turn) ** 2])


@compiled
def _effect(coefficients: Floats, step: Floats, largest: float) -> Floats:
    effect = np.zeros(coefficients.shape[1])
    for feature in range(len(step)):
        for i in range(len(effect)):
            effect[i] += coefficients[feature, i] * step[feature]
    for i in range(len(effect)):  # so that no leap in time can overflow
        effect[i] = min(max(effect[i], -largest), largest)
    return effect


@compiled
def _learn(
    information: Floats, pull: Floats, coefficients: Floats, lead: Floats, errors: Floats, weights: Floats
) -> None:
    lag = errors.copy()  # what the level would have missed by with no trend
    for a in range(len(lead)):
        for i in range(len(lag)):
            lag[i] += coefficients[a, i] * lead[a, i]
    for a in range(len(lead)):
        for i in range(len(lag)):
            pull[a, i] += weights[i] * lead[a, i] * lag[i]
        for b in range(len(lead)):
            for i in range(len(lag)):
                information[a, b, i] += weights[i] * lead[a, i] * lead[b, i]


@compiled
def _forget(information: Floats, pull: Floats, fading: float, slope_lost: Floats) -> None:
    """The slope wanders, so a share of what is known about it is lost. What is known of the year stays."""
    for i in range(len(slope_lost)):
        lost = slope_lost[i] / max(information[0, 0, i], 1e-300)
        for a in range(len(pull) - 1, -1, -1):
            pull[a, i] = fading * (pull[a, i] - lost * information[a, 0, i] * pull[0, i])
            for b in range(len(pull) - 1, -1, -1):
                known = lost * information[a, 0, i] * information[0, b, i]
                information[a, b, i] = fading * (information[a, b, i] - known)


@compiled
def _priors(
    information: Floats, pull: Floats, coefficients: Floats, group: Ints, design_effect: Floats, largest: float
) -> tuple[Floats, Floats]:
    """The mean and variance of each coefficient: it is shrunk toward its stream's, and that toward zero.

    One sweep of coordinate descent says how far, and leaves its estimates in `coefficients`.
    """
    centre, spread = np.zeros(pull.shape), np.zeros(pull.shape)
    members = np.bincount(group)
    estimates, noise = np.empty(len(group)), np.empty(len(group))
    for a in range(len(pull)):
        pulls, informations = np.zeros(len(members)), np.zeros(len(members))
        for i in range(len(group)):
            left = pull[a, i]
            for b in range(len(pull)):
                left -= information[a, b, i] * coefficients[b, i] * (a != b)
            known = max(information[a, a, i], 0.0)
            estimates[i], noise[i] = left / max(known, 1e-300), 1 / known
            if members[group[i]] > 1:
                pulls[group[i]] += left / max(design_effect[i], 1.0)
                informations[group[i]] += known / max(design_effect[i], 1.0)
        for g in range(len(members)):
            pulls[g], informations[g] = pulls[g] / max(informations[g], 1e-300), 1 / informations[g]
        absent = MOSTLY_ABSENT if a else _WITHOUT_SLOPE
        widest = largest / ((a + 1) // 2) ** 2 if a else largest * _SLOPE_SHARE  # higher harmonics are smaller
        shared = shrink(pulls, informations, widest, absent)[0]
        for i in range(len(group)):
            estimates[i] -= shared[group[i]]
        widest *= _SIBLING_SHARE if len(members) < len(group) else 1.0
        own, variance = shrink(estimates, noise, widest, absent)
        for i in range(len(group)):
            centre[a, i], spread[a, i] = shared[group[i]], own[i] ** 2 + variance[i]
            coefficients[a, i] = centre[a, i] + own[i]
    return centre, spread


@compiled
def _solve(
    information: Floats, pull: Floats, coefficients: Floats, centre: Floats, spread: Floats, lead: Floats, counted: bool
) -> Floats:
    """Features are nearly collinear over a short span, where more sweeps would only creep. Returns the doubt."""
    size, doubt = len(pull), np.zeros(pull.shape[1])
    system = np.empty((size, size + 2))
    for i in range(len(doubt)):
        # (1 + spread × information) coefficients = centre + spread × pull. The last column gives covariance × lead.
        for a in range(size):
            for b in range(size):
                system[a, b] = (a == b) + spread[a, i] * information[a, b, i]
            system[a, size], system[a, size + 1] = centre[a, i] + spread[a, i] * pull[a, i], spread[a, i] * lead[a, i]
        for a in range(size):
            for other in range(size):
                factor = (other != a) * system[other, a] / system[a, a]
                for b in range(a, size + 2):
                    system[other, b] -= factor * system[a, b]
        for a in range(size):
            solved = system[a, size] / system[a, a] if size > 1 else coefficients[a, i]
            doubt[i] += lead[a, i] * system[a, size + 1] / system[a, a]
            limit = np.inf if not counted else _STEEPEST if a == 0 else _WIDEST_SWING
            coefficients[a, i] = min(max(solved, -limit), limit) if math.isfinite(solved) else 0.0
    return doubt
