"""Corrects counts for tails that are heavier than the negative binomial's.

Under the model, x = -ln(p-value) - ln 10 is exponential in the tenth of slices where it is positive. The real values
of x, pooled over all series, are fitted by a generalised Pareto law on each side:

    P(X > x) = share × (1 + shape × x / scale) ^ (-1 / shape)

A count is then replaced by the one that is as rare under the model as it is under that law. Corrected counts follow
the model, so every test and every simulated null holds for them as it stands.
"""

import math
from functools import cache
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Bytes2, Floats, Floats2
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned, forgetting
from streamscan.jit import compiled
from streamscan.jit.vectors import count_below, filled, interpolated
from streamscan.scans.tails import count_at, log_mass, log_normal_tail, normal_quantile, normal_score

_START = math.log(10)
_EDGES = np.concatenate([np.arange(0, 4, 0.5), np.geomspace(4, 4096, 41)])
_UNSEEN, _BODY = -1, 2 * len(_EDGES)  # bins, beside those of the high tail and then the low one
_SAMPLE = 512  # series a slice
_MEMORY = 500_000  # counts, or four times as many slices as the budget has between alarms if that is more
_LEAST_ODDS = 0.01  # that a tail is heavier than the model's
_INDEPENDENT = 0.7  # the share of counts taken to be independent evidence
_KEPT = 0.7  # of the evidence against the model, and half as much where a wary prior expects heavy tails
_TRUSTED = 2000
_NEGLIGIBLE = 0.02


class TailCorrection(PerSeries, Tuned):
    saved = ("histogram", "curves", "slices")
    fills: ClassVar = {"bins": _UNSEEN}

    bins: Bytes2
    """Of the counts in the window."""
    histogram: Floats
    curves: Floats2
    """For the high tail and the low one: the corrected x at each of the edges."""
    slices: int
    _least_memory: float

    def __init__(self, window: int, rate: float, wary: bool = True) -> None:
        """A `wary` prior favours heavy tails. It suits a detector that has other ways to find a huge count."""
        self._wary = wary
        self.bins = np.zeros((window, 0), dtype=np.int8)
        self.histogram = np.zeros(_BODY + 1)
        self.curves = np.stack([_EDGES, _EDGES])
        self._least_memory = 4 / rate

    @compiled
    def correct(self, row: int, counts: Floats, means: Floats, spread: Floats) -> Floats:
        """The corrected counts of a new slice, which takes this row of the window."""
        self.slices += 1
        _classify(self.bins[row], counts, means, spread, self.slices)
        return _corrected(counts, means, spread, self.curves)

    def correct_again(self, counts: Floats, means: Floats, spread: Floats) -> Floats:
        """For a slice that has been revised."""
        return _corrected(counts, means, spread, self.curves)

    @compiled
    def learn(self, row: int, wanted: Bools) -> None:
        """From the slice that leaves the window."""
        histogram, bins, added = self.histogram, self.bins[row], 0
        for i in range(len(bins)):
            if wanted[i] and bins[i] != _UNSEEN:
                histogram[bins[i]] += 1
                added += 1
        kept = forgetting(self.slices, max(_MEMORY / max(added, 1), self._least_memory))
        for i in range(len(histogram)):
            histogram[i] *= kept

    def fit(self, alarming_z: float, overdispersed: float) -> None:
        """Counts that would raise an alarm are left out, so incidents are not learned however many there are.

        Heavy tails come from the noise beyond Poisson's, so the prior odds of them rise with its share.
        """
        total = self.histogram.sum()
        for curve, counts in zip(self.curves, self.histogram[:_BODY].reshape(2, -1), strict=True):
            below = min(int(np.searchsorted(curve, -log_normal_tail(alarming_z) - _START)), len(_EDGES) - 1)
            curve[:] = _fitted_curve(
                counts[:below], total, self.tuning.tail_odds * (overdispersed**2 + _LEAST_ODDS), self._wary
            )
            # A count that is too rare for the budget by itself must be able to pass any scan's threshold.
            rare = math.log(self._least_memory * max(self.bins.shape[1], 1)) - _START
            if curve[-1] > rare:
                np.maximum(curve, rare + _EDGES - np.interp(rare, curve, _EDGES), out=curve)

    def trust_the_model(self, slices: int, learned: Floats) -> None:
        """As if what each series has `learned` from had followed it, though not so much that evidence cannot tell."""
        self.slices, counts = slices, min(learned.sum(), _TRUSTED)
        tails = -np.diff(np.exp(-_START - _EDGES), append=0.0)
        self.histogram = counts * np.concatenate([tails, tails, [1 - 2 * tails.sum()]])

    def uncorrected(self, z: float) -> float:
        """The normal score that is corrected to z, for a rise."""
        x = -log_normal_tail(z) - _START
        return z if x <= 0 else normal_quantile(-_START - max(x, float(np.interp(x, self.curves[0], _EDGES))))


@cache
def _laws(wary: bool) -> tuple[Floats, Floats]:
    """-ln P(X > edge) / share for a grid of laws, shaped (laws, edges), and their log priors. The model is first."""
    scale, shape = (
        grid.reshape(-1, 1)
        for grid in np.meshgrid([0.8, 0.9, 1, 1.1, 1.2, 1.35, 1.5, 2, 3, 5, 10, 30], [1e-9, *np.geomspace(0.01, 1, 21)])
    )
    prior = (
        ((shape + 0.01) * np.exp(-shape) if wary else np.exp(-4 * shape)) / np.maximum(scale, 1 / scale) ** 2
    ).ravel()
    laws = np.vstack([_EDGES, np.log1p(shape * _EDGES / scale) / shape])
    return laws, np.log(np.concatenate([[1], prior / prior.sum()]))


def _fitted_curve(counts: Floats, total: float, odds: float, wary: bool) -> Floats:
    """The corrected x under the posterior predictive law, given the counts of the first bins. It is never above x."""
    laws, prior = _laws(wary)
    edges = laws[:, : len(counts) + 1]
    covered = -np.expm1(-edges[:, -1])
    chances = np.log(-np.expm1(-np.diff(edges))) - edges[:, :-1] - np.log(covered)[:, None]
    share = (counts.sum() + 2) / (total * covered + 20)
    evidence = prior + _INDEPENDENT * np.einsum("lb,b->l", chances, counts) - 1e9 * (share > 0.5)
    evidence[1:] += math.log(odds)
    belief = np.exp(evidence - evidence.max())
    curves = np.clip(laws - np.log(share)[:, None] - _START, 0, _EDGES)
    curves[0] = _EDGES
    belief /= belief.sum()
    predictive = -np.log(np.einsum("l,le->e", belief, np.exp(-np.minimum(curves, 600))))
    # However slight the chance of a very heavy tail, it would make nothing rare. So the evidence keeps a share.
    return np.minimum(
        np.maximum(predictive, _KEPT / (1 + min(odds, 1) * wary) * np.einsum("l,le->e", belief, curves)), _EDGES
    )


@compiled
def _classify(bins: Floats, counts: Floats, means: Floats, spread: Floats, serial: int) -> None:
    """The bin of each count in a sample that moves on with every slice."""
    bins[:] = _UNSEEN
    stride = 1 + len(counts) // _SAMPLE
    for i in range(serial % stride, len(counts), stride):
        if means[i] <= 0:
            continue
        z = normal_score(counts[i], means[i], spread[i])
        log_p = log_normal_tail(abs(z))
        if counts[i] < 1e4 and counts[i] == int(counts[i]):
            # The p-value of a whole number is uniform only if it is spread evenly over that number's own chance.
            draw = (serial * 0.7548776662466927 + i * 0.5698402909980532) % 1
            share = min(math.exp(log_mass(counts[i], means[i], spread[i]) - log_p), 2.0)
            log_p += math.log1p((0.999 * draw - 0.4995) * share)
        if log_p > math.log(0.5):
            z, log_p = -z, math.log(max(-math.expm1(log_p), 1e-300))
        x = -log_p - _START
        bins[i] = _BODY if x <= 0 else count_below(_EDGES, x) - 1 + len(_EDGES) * (z < 0)


@compiled
def _corrected(counts: Floats, means: Floats, spread: Floats, curves: Floats) -> Floats:
    corrected, least = counts.copy(), filled(2, np.inf)
    for side in range(2):  # the squared score below which nothing changes
        for edge in range(1, len(_EDGES)):
            if _EDGES[edge] - curves[side, edge] > _NEGLIGIBLE * (_START + _EDGES[edge]):
                least[side] = normal_quantile(-_START - _EDGES[edge - 1]) ** 2
                break
    for i in range(len(counts)):
        count, mean, side = counts[i], means[i], int(counts[i] < means[i])
        variance = max(mean / 2, min(count, mean) * (1 + spread[i] * min(count, mean)))
        if mean <= 0 or (count - mean) ** 2 < 0.7 * least[side] * variance:
            continue
        z = normal_score(count, mean, spread[i]) * (1 - 2 * side)
        if z > 0 and z * z > least[side]:
            x = -log_normal_tail(z) - _START
            shrunk = interpolated(x, _EDGES, curves[side]) * max(1.0, x / _EDGES[-1])
            tempered = count_at(normal_quantile(-_START - shrunk) * (1 - 2 * side), mean, spread[i])
            corrected[i] = min(max(tempered, min(count, mean)), max(count, mean))
    return corrected
