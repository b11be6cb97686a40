"""How far sums over each window length stray beyond Poisson noise.

A sum with expectation M has variance M + M² (uncertainty + dispersion), where uncertainty is the mean's own error.
Dispersion is learned at each length from the errors of real predictions, since noise is autocorrelated.
"""

import math
from typing import Any, ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Floats2, Floats3, Ints
from streamscan.baselines.clumping import Clumping
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.shrinkage import MOSTLY_ABSENT, shrink
from streamscan.baselines.tuning import Tuned, forgetting
from streamscan.jit import compiled
from streamscan.jit.vectors import code_count, filled
from streamscan.scans.tails import lower_bound, upper_bound

_UNCAPPED = 3  # first errors, before which there is no deviation to clip by
_MATURE = 100  # errors, after which an alarming rise is likely an incident
_LARGEST = 30.0
_TYPICAL = 0.2  # a fixed guess that weights the errors; the running estimate would feed back on itself
_APART_Z = 3.5
_RECENT = 32  # over this many independent errors, chance lowers a log variance by 0.28 or so
_FADING_POWERS = (0.5, 1.0, 0.5, 1.5, 3.0)  # of each of the sums: the variance falls, and so does its weight
_MEAN_LOG_CHI2 = 1.27  # less than zero


class Dispersion(PerSeries, Tuned):
    """`sums` has shape (5, window lengths, series), and `value` the last two.

    The sums are of weight w, w², w × the relative variance of Poisson noise, w × the relative variance beyond that,
    and the square of the last.
    """

    saved = ("clumping",)
    fills: ClassVar = {"sums": 0, "recent": 0, "value": 0, "errors": 0, "least": 0}
    watched = ("errors",)

    sums: Floats3
    value: Floats2
    recent: Floats2
    """The log of the relative variance of late, or zero."""
    errors: Ints
    """How many each series has learned from."""
    least: Floats
    """A detector may ask for this much in a slice, where the model does not fit."""
    lengths: Ints
    clumping: Clumping
    memory: int
    uncapped: int
    crowd_only: bool
    _overlap: Floats
    """Sliding sums per independent one, at each length."""
    _crowd: Floats2

    def __init__(self, lengths: Ints, memory: int, warms_up: bool, crowd_only: bool) -> None:
        """Only with a warm-up are the first errors taken to be normal, and so left unclipped.

        With `crowd_only`, a series that stands apart is the finding: it gets its stream's usual dispersion.
        """
        self.uncapped = _UNCAPPED if warms_up else 0
        self.lengths, self.memory, self.crowd_only = lengths, memory, crowd_only
        self.clumping = Clumping(lengths)
        self.errors, self.sums = np.zeros(0, dtype=np.int64), np.zeros((5, len(lengths), 0))
        self.value, self.recent = np.zeros((2, len(lengths), 0))
        self.least = np.zeros(0)
        self._overlap = (2 * lengths**2 + 1) / (3 * lengths)

    def at(self, k: int, series: int, mean: float) -> float:
        """`value` holds at a series' typical mean. This is it for a sum with that mean."""
        scaled = np.empty(len(self.errors))
        self.clumping.scale(k, self.value[k], np.full(len(scaled), mean), scaled)
        return float(scaled[series])

    @compiled
    def own(self, i: int) -> float:
        """What one series' errors in single slices show, with no pooling and no floor."""
        return max(self.sums[3, 0, i], 0.0) / max(self.sums[0, 0, i], 1e-300)

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        self.clumping.rearrange(source, sibling)

    @compiled
    def learn(
        self,
        counts: Floats,
        means: Floats,
        errors: Floats,
        usual: Floats,
        uncertainty: Floats,
        wanted: Bools,
        skip: Ints,
        reach: Ints,
        z: float,
    ) -> None:
        """From the newest sums, shaped (the shortest lengths, series). Those beyond `z` deviations raise an alarm.

        `errors` are the squared relative ones of the means. `uncertainty` (series,) is the level's part and the rest
        is the calendar's, of which `usual` (lengths,) may be that of an ordinary day. Only the `wanted` series learn,
        and not from errors on their side `skip`.

        Each step is a loop of its own, so that all but the rare clipping run on several series at once.
        """
        series, learned = len(wanted), self.errors
        ones, decays, factors, taken = filled(series, 1.0), np.empty(series), np.empty(series), np.empty(series)
        scales, excesses = np.empty(series), np.empty(series)
        for i in range(series):
            learned[i] += wanted[i]
            decays[i] = forgetting(learned[i], self.memory)
        for k in range(len(counts)):
            dispersion, row, error, ordinary = self.value[k], means[k], errors[k], usual[k]
            self.clumping.scale(k, ones, row, factors)
            for i in range(series):
                count, mean, total = counts[k, i], row[i], min(uncertainty[i], error[i]) + dispersion[i] * factors[i]
                unwanted = (
                    (not wanted[i]) | (mean < 1e-9) | (skip[i] * (count - mean) > 0) | (reach[i] < self.lengths[k])
                )
                # A holiday that is seen for the first time says nothing of the noise.
                taken[i] = np.nan if unwanted | (error[i] - uncertainty[i] - ordinary > total + 1 / mean) else count
            for i in range(series):
                count, mean, total = taken[i], row[i], error[i] + dispersion[i] * factors[i]
                far = (count - mean) ** 2 > mean * (1 + total * mean) * (9.0 if count > mean else 0.8)
                if far and learned[i] > self.uncapped:
                    if learned[i] > _MATURE and count > upper_bound(mean, total, z):
                        count = upper_bound(mean, total, min(self.tuning.incident_z, z))
                    limit = max(z, self.tuning.outlier_z)
                    taken[i] = min(max(count, lower_bound(mean, total, limit)), upper_bound(mean, total, limit))
            for i in range(series):
                scale = factors[i] / (1 + (_TYPICAL * factors[i] + uncertainty[i]) * row[i]) ** 2
                scales[i] = 0.0 if math.isnan(taken[i]) else scale
            for i in range(series):
                mean, own, doubt = row[i], min(uncertainty[i], error[i]), max(error[i] - uncertainty[i], 0.0)
                count = min(taken[i], self.tuning.wildest * (mean + 1))
                variation = 1 / mean + (own + dispersion[i] * factors[i])
                # A large doubt is only a guess about a day that has not been seen, and may well explain nothing.
                estimated = doubt if 3 * doubt < variation else 0.0
                means_share = (own + estimated) / (variation + estimated)  # of the squared error
                excess = scales[i] * ((count - mean) ** 2 * (1 - means_share) - count)
                excesses[i] = excess if scales[i] > 0 else 0.0
            self._add_errors(k, row, factors, scales, excesses, decays)

    @compiled
    def _add_errors(
        self, k: int, means: Floats, factors: Floats, scales: Floats, excesses: Floats, decays: Floats
    ) -> None:
        """To the sums of one window length. A series with a scale of zero is left as it is."""
        weight, squares, poisson = self.sums[0, k], self.sums[1, k], self.sums[2, k]
        beyond, scatter, dispersion = self.sums[3, k], self.sums[4, k], self.value[k]
        for i in range(len(means)):
            kept, added = max(decays[i], 1.0 * (scales[i] == 0)), scales[i] * factors[i] * means[i] ** 2
            weight[i] = kept * weight[i] + added
            squares[i] = kept**2 * squares[i] + added**2
        for i in range(len(means)):
            kept = max(decays[i], 1.0 * (scales[i] == 0))
            poisson[i] = kept * poisson[i] + scales[i] * means[i]
            beyond[i] = max(kept * beyond[i] + excesses[i], -poisson[i])  # no variance is negative
        for i in range(len(means)):
            kept, added = max(decays[i], 1.0 * (scales[i] == 0)), scales[i] * factors[i] * means[i] ** 2
            scatter[i] = kept**2 * scatter[i] + (excesses[i] - added * dispersion[i]) ** 2

    @compiled
    def forget_if_calmer(self, counts: Floats, means: Floats, wanted: Bools, slices: int) -> None:
        """Errors that have shrunk manyfold, as when a cycle has been learned, must not blind a feed for its memory.

        Call it every so many `slices`, with the same arrays as `learn`.
        """
        sums, recent = self.sums, self.recent
        for k in range(len(counts)):
            gain = 1 / (_RECENT * max(self._overlap[k] / slices, 1.0))
            for i in range(len(wanted)):
                mean, variation = means[k, i], (sums[2, k, i] + sums[3, k, i]) / max(sums[0, k, i], 1e-300)
                if not (wanted[i] and mean > 0 and 3 / mean < variation < 1):
                    recent[k, i] = 0.0  # the errors of sparse or clumpy counts are mostly small anyway
                    continue
                usual, now = math.log(variation), math.log((counts[k, i] / mean - 1) ** 2 + 0.1 / mean) + _MEAN_LOG_CHI2
                recent[k, i] = (1 - gain) * (recent[k, i] or usual) + gain * now
                if recent[k, i] < usual - self.tuning.calmer:
                    fading = math.exp(recent[k, i] - usual + self.tuning.calmer)
                    for row in range(len(sums)):
                        sums[row, k, i] *= fading ** _FADING_POWERS[row]

    @compiled
    def estimate(self, group: Ints, least: Floats, z: float) -> None:
        """Each length starts from what the one before implies for independent slices, and adds what the data show.

        All series are asked together, then each stream, and then each series.
        `z` is the normal score that raises an alarm.
        """
        sums, series, floor = self.sums, len(group), np.zeros(len(group))
        pools = 1, code_count(group), series, 0
        for k in range(len(self.lengths) * (series > 0)):
            plain, doubt = floor.copy(), np.zeros(series)
            for level in range(3):
                if level != 1 if self.crowd_only else pools[level] == pools[level + 1]:
                    continue
                pooled, prior = np.zeros((5, pools[level])), np.zeros(pools[level])
                for i in range(series):
                    pool, share = (0, group[i], i)[level], self._crowd[k, i] if self.crowd_only else 1.0
                    prior[pool] += sums[0, k, i] * share * plain[i]
                    for row in range(5):
                        pooled[row, pool] += sums[row, k, i] * share
                excess, margin = _excess(pooled, prior, self._overlap[k], z, self.tuning.most_inflation)
                for i in range(series):
                    pool = (0, group[i], i)[level]
                    plain[i] = min(max(floor[i], plain[i] + excess[pool]), _LARGEST)
                    doubt[i] = margin[pool] + doubt[i] * math.exp(-(excess[pool] ** 2) / (doubt[i] ** 2 + 1e-300))
            for i in range(series):
                self.value[k, i] = min(max(plain[i] + doubt[i], least[i] / self.lengths[k]), _LARGEST)
                floor[i] = plain[i] * self.lengths[k] / self.lengths[min(k + 1, len(self.lengths) - 1)]

    def find_the_crowd(self, group: Ints) -> None:
        """With `crowd_only`, call it before every estimate."""
        weight, squares, known, excess, _ = self.sums
        weight = np.maximum(weight, 1e-150)
        own, usual = excess / weight, np.zeros_like(weight)
        for stream in np.unique(group):
            usual[:, group == stream] = np.median(own[:, group == stream], axis=1, keepdims=True).clip(min=0)
        error = np.sqrt(2 * squares * self._overlap[:, None]) / weight
        self._crowd = 1.0 * (
            own + known / weight <= (usual + known / weight) * np.exp(np.minimum(_APART_Z * error, 50))
        )


@compiled
def _excess(sums: Floats, prior: Floats, overlap: float, z: float, most: float) -> tuple[Floats, Floats]:
    """The dispersion beyond the weighted `prior`, and a margin for doubt about it. A variance's logarithm is shrunk."""
    usual, log_ratio, noise = np.zeros(len(prior)), np.zeros(len(prior)), filled(len(prior), np.inf)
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
    for i in range(len(prior)):
        margin[i] *= by_model[i] / noise[i]  # or one incident would blind its own series
        variance, freedom = usual[i] * math.exp(excess[i]), max(2 / max(margin[i], 1e-12), 1.0)
        inflation = min(student_inflation(freedom, z), most)
        excess[i], margin[i] = variance - usual[i], variance * (inflation - 1)
    return excess, margin


@compiled
def student_inflation(freedom: Floats | float, z: float) -> Any:
    """Integrating over an uncertain variance gives Student's t. A variance this much larger has the same tail at z."""
    return freedom * np.expm1(np.minimum(z * z / freedom, 50.0)) / (z * z)
