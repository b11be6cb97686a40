"""How far sums over each window length stray beyond Poisson noise.

A sum with expectation M has variance M + M² (uncertainty + dispersion), where uncertainty is the mean's own error.
Dispersion is learned at each length from the errors of real predictions, since noise is autocorrelated.
"""

import math
from typing import Any, ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.clumping import Clumping, clumping_factor
from streamscan.baselines.guard import CLIP_Z
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.shrinkage import MOSTLY_ABSENT, shrink
from streamscan.scans.tails import lower_bound, upper_bound

_UNCAPPED = 3  # first errors, before which there is no deviation to clip by
_MATURE, _INCIDENT_Z = 100, 2.0  # after so many errors an alarming rise is likely an incident, and counts as a mild one
_LARGEST = 30.0
_WILDEST = 100.0  # times the mean. That is beyond the largest dispersion, and more would take years to forget.
_TYPICAL = 0.2  # a fixed guess that weights the errors; the running estimate would feed back on itself
_MOST_INFLATION = 4.0
_NEGLIGIBLE = 0.05
_APART_Z = 3.5
_RECENT, _CALMER = 32, 1.0  # over this many independent errors, chance lowers a log variance by 0.28 or so
_MEAN_LOG_CHI2 = 1.27  # less than zero


class Dispersion(PerSeries):
    """`sums` has shape (5, window lengths, series), and `value` the last two.

    The sums are of weight w, w², w × the relative variance of Poisson noise, w × the relative variance beyond that,
    and the square of the last.
    """

    saved = ("clumping",)
    fills: ClassVar = {"sums": 0, "recent": 0, "value": 0, "errors": 0}
    watched = ("errors",)

    def __init__(self, lengths: Ints, memory: int, warms_up: bool) -> None:
        """Only with a warm-up are the first errors taken to be normal, and so left unclipped."""
        self.uncapped = _UNCAPPED if warms_up else 0
        self.lengths = lengths
        self.memory = memory
        self.clumping = Clumping(lengths)
        self.errors = np.zeros(0, dtype=np.int64)  # how many each series has learned from
        self.sums = np.zeros((5, len(lengths), 0))
        self.value = np.zeros((len(lengths), 0))
        self.recent = np.zeros((len(lengths), 0))  # the log of the relative variance of late, or zero

    def at(self, means: Floats, value: Floats | None = None, out: Floats | None = None) -> Floats:
        """`value` holds at a series' typical mean. This is it at the means of sums (the shortest lengths, series)."""
        value = (self.value if value is None else value)[: len(means)]
        if self.clumping.share <= _NEGLIGIBLE:
            return value
        return self.clumping.scaled(value, means, np.empty(means.shape) if out is None else out)

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        self.clumping.rearrange(source, sibling)

    def learn(
        self,
        counts: Floats,
        means: Floats,
        doubt: Floats,
        usual: Floats,
        uncertainty: Floats,
        wanted: Bools,
        skip: Ints,
        z: float,
    ) -> None:
        """From the newest sums, shaped (the shortest lengths, series). Those beyond `z` deviations raise an alarm.

        `uncertainty` (series,) is the level's and `doubt` the calendar's, of which `usual` (lengths,) may be that of an
        ordinary day. Only the `wanted` series learn, and not from errors on their side `skip`.
        """
        self.errors += wanted
        # Early errors come from a model that knew no seasons yet, so at first forget fast.
        decays = np.where(wanted, 1 - np.maximum(1 / self.memory, 2 / (self.errors + 2)), np.nan)
        share = self.clumping.share * (self.clumping.share > _NEGLIGIBLE)
        capped, mature = self.errors > self.uncapped, self.errors > _MATURE
        law = means, uncertainty, self.value, self.clumping.typical, self.lengths, share
        _learn(self.sums, counts, *law, doubt, usual, decays, capped, mature, skip, z)

    def forget_if_calmer(self, counts: Floats, means: Floats, wanted: Bools, slices: int) -> None:
        """Errors that have shrunk manyfold, as when a cycle has been learned, must not blind a feed for its memory.

        Call it every so many `slices`, with the same arrays as `learn`.
        """
        _forget_if_calmer(self.sums, self.recent, counts, means, wanted, np.maximum(_overlap(self.lengths) / slices, 1))

    def estimate(self, group: Ints, z: float, crowd_only: bool) -> None:
        """`z` is the normal score that raises an alarm.

        With `crowd_only`, a series that stands apart is the finding: it gets its stream's usual dispersion.
        """
        if not len(group):
            return
        if crowd_only:
            _estimate(self.sums * self._of_the_crowd(group), self.lengths, group[None], z, self.value)
        else:
            pools = {int(pool.max()): pool for pool in (0 * group, group, np.arange(len(group)))}  # those that differ
            _estimate(self.sums, self.lengths, np.array([*pools.values()]), z, self.value)

    def _of_the_crowd(self, group: Ints) -> Bools:
        weight, squares, known, excess, _ = self.sums
        weight = np.maximum(weight, 1e-150)
        own, usual = excess / weight, np.zeros_like(weight)
        for stream in np.unique(group):
            usual[:, group == stream] = np.median(own[:, group == stream], axis=1, keepdims=True).clip(min=0)
        error = np.sqrt(2 * squares * _overlap(self.lengths)[:, None]) / weight
        return own + known / weight <= (usual + known / weight) * np.exp(np.minimum(_APART_Z * error, 50))


@compiled
def _overlap(lengths: Ints) -> Floats:
    """Sliding sums per independent one."""
    return (2 * lengths**2 + 1) / (3 * lengths)


@compiled
def _learn(
    sums: Floats,
    counts: Floats,
    means: Floats,
    uncertainty: Floats,
    dispersion: Floats,
    typical: Floats,
    lengths: Ints,
    share: float,
    doubt: Floats,
    usual: Floats,
    decays: Floats,
    capped: Bools,
    mature: Bools,
    skip: Ints,
    z: float,
) -> None:
    """Each step is a loop of its own, so that all but the rare clipping run on several series at once."""
    factors, taken, new = np.empty(len(decays)), np.empty(len(decays)), np.empty((4, len(decays)))
    for k in range(len(counts)):
        for i in range(len(decays)):
            factors[i] = clumping_factor(means[k, i], lengths[k] * typical[i], share)
        for i in range(len(decays)):
            count, mean, total = counts[k, i], means[k, i], uncertainty[i] + dispersion[k, i] * factors[i]
            unwanted = np.isnan(decays[i]) | (mean < 1e-9) | (skip[i] * (count - mean) > 0)
            # A holiday that is seen for the first time says nothing of the noise.
            taken[i] = np.nan if unwanted | (doubt[k, i] - usual[k] > total + 1 / mean) else count
        for i in range(len(decays)):
            count, mean, total = taken[i], means[k, i], uncertainty[i] + dispersion[k, i] * factors[i]
            if (count - mean) ** 2 > mean * (1 + total * mean) * (9 if count > mean else 0.8) and capped[i]:
                if mature[i] and count > upper_bound(mean, total, z):
                    count = upper_bound(mean, total, _INCIDENT_Z)
                limit = max(z, CLIP_Z)
                taken[i] = min(max(count, lower_bound(mean, total, limit)), upper_bound(mean, total, limit))
        _add_errors(sums, k, taken, means[k], uncertainty, dispersion[k], factors, doubt[k], decays, new)


@compiled
def _add_errors(
    sums: Floats,
    k: int,
    counts: Floats,
    means: Floats,
    uncertainty: Floats,
    dispersion: Floats,
    factors: Floats,
    doubt: Floats,
    decays: Floats,
    new: Floats,
) -> None:
    """To the sums of one window length. A count of NaN is left out. `new` is space to work in."""
    kept, weights, known, excesses = new[0], new[1], new[2], new[3]
    for i in range(len(counts)):
        mean, factor, absent = means[i], factors[i], np.isnan(counts[i])
        count, total = min(counts[i], _WILDEST * (mean + 1)), uncertainty[i] + dispersion[i] * factor
        scale = factor / (1 + (_TYPICAL * factor + uncertainty[i]) * mean) ** 2
        # A large doubt is only a guess about a day that has not been seen, and may well explain nothing.
        estimated = doubt[i] if doubt[i] < (1 / mean + total) / 3 else 0.0
        means_share = (uncertainty[i] + estimated) / (1 / mean + total + estimated)  # of the squared error
        excess = scale * ((count - mean) ** 2 * (1 - means_share) - count)
        kept[i], weights[i] = (1.0, 0.0) if absent else (decays[i], scale * factor * mean**2)
        known[i], excesses[i] = (0.0, 0.0) if absent else (scale * mean, excess)
    weight, squares, poisson, beyond, scatter = sums[0, k], sums[1, k], sums[2, k], sums[3, k], sums[4, k]
    for i in range(len(counts)):
        weight[i] = kept[i] * weight[i] + weights[i]
        squares[i] = kept[i] ** 2 * squares[i] + weights[i] ** 2
    for i in range(len(counts)):
        poisson[i] = kept[i] * poisson[i] + known[i]
        beyond[i] = max(kept[i] * beyond[i] + excesses[i], -poisson[i])  # no variance is negative
    for i in range(len(counts)):
        scatter[i] = kept[i] ** 2 * scatter[i] + (excesses[i] - weights[i] * dispersion[i]) ** 2


@compiled
def _forget_if_calmer(
    sums: Floats, recent: Floats, counts: Floats, means: Floats, wanted: Bools, overlap: Floats
) -> None:
    for k in range(len(counts)):
        gain = 1 / (_RECENT * overlap[k])
        for i in range(len(wanted)):
            mean, variation = means[k, i], (sums[2, k, i] + sums[3, k, i]) / max(sums[0, k, i], 1e-300)
            if not (wanted[i] and mean > 0 and 3 / mean < variation < 1):
                recent[k, i] = 0  # the errors of sparse or clumpy counts are mostly small anyway
                continue
            usual, now = math.log(variation), math.log((counts[k, i] / mean - 1) ** 2 + 0.1 / mean) + _MEAN_LOG_CHI2
            recent[k, i] = (1 - gain) * (recent[k, i] or usual) + gain * now
            if recent[k, i] < usual - _CALMER:
                fading = math.exp(recent[k, i] - usual + _CALMER)
                for row, power in enumerate((0.5, 1.0, 0.5, 1.5, 3.0)):  # the variance falls, and so does its weight
                    sums[row, k, i] *= fading**power


@compiled
def _estimate(sums: Floats, lengths: Ints, pools: Ints, z: float, value: Floats) -> None:
    """Each length starts from what the one before implies for independent slices, and adds what the data show.

    `pools` (levels, series) numbers the crowds that are asked in turn, from the widest to the single series.
    """
    series, overlap = pools.shape[1], _overlap(lengths)
    floor = np.zeros(series)
    for k in range(len(lengths)):
        plain, doubt = floor.copy(), np.zeros(series)
        for pool in pools:
            pooled, prior = np.zeros((5, pool.max() + 1)), np.zeros(pool.max() + 1)
            for i in range(series):
                prior[pool[i]] += sums[0, k, i] * plain[i]
                for row in range(5):
                    pooled[row, pool[i]] += sums[row, k, i]
            excess, margin = _excess(pooled, prior, overlap[k], z)
            for i in range(series):
                plain[i] = min(max(floor[i], plain[i] + excess[pool[i]]), _LARGEST)
                doubt[i] = margin[pool[i]] + doubt[i] * math.exp(-(excess[pool[i]] ** 2) / (doubt[i] ** 2 + 1e-300))
        for i in range(series):
            value[k, i] = min(plain[i] + doubt[i], _LARGEST)
            floor[i] = plain[i] * lengths[k] / lengths[min(k + 1, len(lengths) - 1)]


@compiled
def _excess(sums: Floats, prior: Floats, overlap: float, z: float) -> tuple[Floats, Floats]:
    """The dispersion beyond the weighted `prior`, and a margin for doubt about it. A variance's logarithm is shrunk."""
    usual, log_ratio, noise = np.zeros(len(prior)), np.zeros(len(prior)), np.full(len(prior), np.inf)
    by_model = np.zeros(len(prior))
    for i in range(len(prior)):
        weight, squares, known, excess, scatter = sums[0, i], sums[1, i], sums[2, i], sums[3, i], sums[4, i]
        if weight > 1e-30:
            usual[i], seen = (known + prior[i]) / weight, max(known + excess, known / 4) / weight
            log_ratio[i] = math.log(seen / usual[i])
            by_model[i] = overlap * (2 + 6 * min(max(excess / weight, 0.0), 1.0)) * squares / weight**2
            # What rests on a few episodes is uncertain, however many slices were quiet.
            share = min(math.sqrt(scatter) / (max(seen, usual[i]) * weight), 0.9)
            noise[i] = max(by_model[i], overlap * math.log1p(-share) ** 2)  # as the jackknife has it for one episode
    excess, margin = shrink(log_ratio, noise, 100.0, MOSTLY_ABSENT)
    margin *= by_model / noise  # or one incident would blind its own series
    for i in range(len(prior)):
        variance, freedom = usual[i] * math.exp(excess[i]), max(2 / max(margin[i], 1e-12), 1.0)
        inflation = min(student_inflation(freedom, z), _MOST_INFLATION)
        excess[i], margin[i] = variance - usual[i], variance * (inflation - 1)
    return excess, margin


@compiled
def student_inflation(freedom: Floats | float, z: float) -> Any:
    """Integrating over an uncertain variance gives Student's t. A variance this much larger has the same tail at z."""
    return freedom * np.expm1(np.minimum(z * z / freedom, 50.0)) / (z * z)
