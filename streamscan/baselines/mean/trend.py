"""How the level moves: a slope, and harmonics of the year.

A kernel estimate lags behind a moving mean by coefficients · lead, where a feature's lead is how far it has moved
since the kernel's centre of mass. So the coefficients are a regression of the level's errors on the leads. This is
the two-stage filter of Friedland (1969); with the slope alone it makes the level a local-linear KIE.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats, Floats2, Floats3
from streamscan.baselines.mean.cycles import LONGEST_WITH_HARMONICS
from streamscan.baselines.mean.link import NEVER, Streams
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.shrinkage import MOSTLY_ABSENT, shrink
from streamscan.baselines.tuning import Tuned
from streamscan.config.baseline import Learning
from streamscan.config.units import YEAR
from streamscan.jit import compiled

_HARMONICS = 3
_YEARS_REMEMBERED = 12
_STEEPEST = 1.0  # growth by more than a factor of e in one bandwidth is an incident, not a trend
_WIDEST_SWING = 3.0
_WITHOUT_SLOPE = 0.1  # the share of feeds: few stay level for long, whereas most have no cycle of the year
_LARGEST_VARIANCE, _SLOPE_SHARE = 0.25, 0.2  # before any data, so that a few events suggest no wild swing
_SIBLING_SHARE = 0.2  # the series of one stream differ less than streams do
_SLOPE_MEMORY = 24  # times that of the level, so a slope is forgotten sooner where the level has to move fast


class Trend(PerSeries, Tuned):
    """Feature 0 is time, in bandwidths. The others are the harmonics."""

    fills: ClassVar = {"coefficients": 0, "doubt": 0, "information": 0, "pull": 0}

    sloped: bool
    bandwidth: int
    slice_ms: int
    size: int
    frequencies: Floats
    coefficients: Floats2
    doubt: Floats
    """The variance that the coefficients add to a prediction, given those of the stream."""
    information: Floats3
    pull: Floats2
    """The normal equations: information (features, features, series) × coefficients = pull."""

    def __init__(self, learning: Learning, slice_ms: int) -> None:
        self.sloped = learning.kind == "kie"
        self.bandwidth, self.slice_ms = learning.bandwidth, slice_ms
        harmonics = _HARMONICS if "year" in learning.seasons and slice_ms <= LONGEST_WITH_HARMONICS else 0
        self.frequencies = 2 * math.pi * np.arange(1, harmonics + 1) / YEAR
        self.size = 1 + 2 * harmonics
        self.coefficients, self.pull = np.zeros((2, self.size, 0))
        self.doubt, self.information = np.zeros(0), np.zeros((self.size, self.size, 0))

    @compiled
    def features(self, time: int) -> Floats:
        features = np.empty(self.size)
        features[0] = self.sloped * time / (self.bandwidth * self.slice_ms)
        for harmonic in range(len(self.frequencies)):
            angle = self.frequencies[harmonic] * time
            features[2 * harmonic + 1], features[2 * harmonic + 2] = math.cos(angle), math.sin(angle)
        return features

    @compiled
    def step(self, time: int, since: int) -> Floats:
        """How far each feature moves."""
        step, before = self.features(time), self.features(time if since == NEVER else since)
        for feature in range(self.size):
            step[feature] -= before[feature]
        return step

    @compiled
    def effect(self, step: Floats) -> Floats:
        """Of a change in the features."""
        effect, coefficients = np.zeros(len(self.doubt)), self.coefficients
        for feature in range(len(step)):
            for i in range(len(effect)):
                effect[i] += coefficients[feature, i] * step[feature]
        for i in range(len(effect)):  # so that no leap in time can overflow
            effect[i] = min(max(effect[i], -5.0), 5.0)
        return effect

    @compiled
    def learn(self, lead: Floats, errors: Floats, weights: Floats) -> None:
        """`errors` are the level's, on the scale of effects, and `weights` are 1 / their variance."""
        information, pull, coefficients = self.information, self.pull, self.coefficients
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
    def fit(self, slices: int, memory: Floats, lead: Floats, ahead: Floats, streams: Streams) -> Floats:
        """Renew the coefficients, `slices` after the last time, to predict at lead + ahead. Returns their change."""
        self._forget(slices, memory)
        change, members = np.empty(self.pull.shape), np.zeros(streams.number)
        for i in range(len(memory)):
            members[streams.group[i]] += 1
            for a in range(self.size):
                change[a, i] = -self.coefficients[a, i]
        largest = _LARGEST_VARIANCE
        centre, spread = self._priors(streams, members, largest)
        system = np.empty((self.size, self.size + 2))
        for i in range(len(memory)):
            if self.size > 1 and self.tuning.lookalikes:
                self._allow_lookalikes(i, centre, spread, members[streams.group[i]], largest)
            doubt = self._solve(i, centre, spread, lead, ahead, system)
            self.doubt[i] = min(doubt, largest) if doubt > 0 else 0.0
            for a in range(self.size):
                change[a, i] += self.coefficients[a, i]
        return change

    @compiled
    def _forget(self, slices: int, memory: Floats) -> None:
        """The slope wanders, so a share of what is known about it is lost. What is known of the year stays."""
        information, pull = self.information, self.pull
        fading = math.exp(-slices * self.slice_ms / (_YEARS_REMEMBERED * YEAR))
        for i in range(len(memory)):
            share = -math.expm1(-slices / (_SLOPE_MEMORY * self.bandwidth * memory[i]))
            lost = share / max(information[0, 0, i], 1e-300)
            for a in range(len(pull) - 1, -1, -1):
                pull[a, i] = fading * (pull[a, i] - lost * information[a, 0, i] * pull[0, i])
                for b in range(len(pull) - 1, -1, -1):
                    known = lost * information[a, 0, i] * information[0, b, i]
                    information[a, b, i] = fading * (information[a, b, i] - known)

    @compiled
    def _priors(self, streams: Streams, members: Floats, largest: float) -> tuple[Floats, Floats]:
        """The mean and variance of each coefficient: it is shrunk toward its stream's, and that toward zero.

        One sweep of coordinate descent says how far, and leaves its estimates in `coefficients`.
        """
        information, pull, coefficients, group = self.information, self.pull, self.coefficients, streams.group
        centre, spread = np.empty(pull.shape), np.empty(pull.shape)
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
                    pulls[group[i]] += left / max(streams.design_effect[i], 1.0)
                    informations[group[i]] += known / max(streams.design_effect[i], 1.0)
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
    def _allow_lookalikes(self, i: int, centre: Floats, spread: Floats, members: float, largest: float) -> None:
        """A slope and one side of a season look alike, so each gets the variance to be as steep as the other."""
        turn = self.frequencies[0] * self.bandwidth * self.slice_ms  # radians in a bandwidth
        # What a whole stream has in common is little reason for one of its series to differ.
        common = 1 - 1 / members
        slope = self.coefficients[0, i] - centre[0, i] * common
        cosine, sine = self.coefficients[1, i] - centre[1, i] * common, self.coefficients[2, i] - centre[2, i] * common
        spread[0, i] += min((cosine**2 + sine**2) * turn**2 / 2, largest)
        for a in range(1, 3):
            spread[a, i] += min((slope / turn) ** 2, largest)

    @compiled
    def _solve(self, i: int, centre: Floats, spread: Floats, lead: Floats, ahead: Floats, system: Floats) -> float:
        """Features are nearly collinear over a short span, where more sweeps would only creep. Returns the doubt."""
        size, doubt = self.size, 0.0
        # (1 + spread × information) coefficients = centre + spread × pull. The last column gives covariance × lead.
        for a in range(size):
            for b in range(size):
                system[a, b] = (a == b) + spread[a, i] * self.information[a, b, i]
            system[a, size] = centre[a, i] + spread[a, i] * self.pull[a, i]
            system[a, size + 1] = spread[a, i] * (lead[a, i] + ahead[a])
        for a in range(size):
            for other in range(size):
                factor = (other != a) * system[other, a] / system[a, a]
                for b in range(a, size + 2):
                    system[other, b] -= factor * system[a, b]
        for a in range(size):
            solved = system[a, size] / system[a, a] if size > 1 else self.coefficients[a, i]
            doubt += (lead[a, i] + ahead[a]) * system[a, size + 1] / system[a, a]
            limit = _STEEPEST if a == 0 else _WIDEST_SWING
            self.coefficients[a, i] = min(max(solved, -limit), limit) if math.isfinite(solved) else 0.0
        return doubt
