"""The burst test over many series and window lengths, by look-up of Naus critical values.

Turner, Ghahramani and Bottone (2010), on slices. For a window of w slices whose sum has the mid-p value p,

    margin = ln(critical p(w, mean) / p)

where the critical p is that at which quiet data starts as many runs as the test's budget allows. Sums have shape
(window lengths, series).

Where the model does not fit a series, its own usual peaks take over. With r the window's departure over what those
allow, and m the degree of misfit,

    margin = max(min(margin, 4 ln(r / m)), 4 ln(r / stretch))
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.jit.vectors import filled, interpolated, largest_of
from streamscan.scans.naus import survival_logs
from streamscan.scans.tails import half_deviance, log_normal_tail, log_zero_probability, normal_quantile, normal_score

# Every small count, then steps of half; past the last the critical normal score no longer changes.
_COUNTS = np.unique(np.concatenate([np.arange(1, 41), np.geomspace(40, 20_000, 16).astype(np.int64)]))
_RESUMED = 1.1  # a run that resumes after its incident has closed opens another: measured on normal noise
TAIL_INDEX = 4.0  # beyond a series' usual peaks, departures are taken to grow rarer by this power of their size
_LASTING = 0.1  # a window's mean departure counts for more than one slice's, by this power of its length
_LONGEST_SUDDEN = 4  # slices
_COLLAPSE = 10.0  # a drop by this factor is large beside any peak
_LEAST_Z = 3.0  # what the model can explain is no alert, however large. It is one less where the model does not fit.
DEPARTURE, HEIGHT, SUDDENNESS = range(3)


class Prediction(NamedTuple):
    """The sums that end with the newest slice, and their laws, shaped (lengths, series)."""

    observed: Floats
    counts: Floats
    """Corrected for heavy tails. Tests use these, and alerts report the observed ones."""
    means: Floats
    spread: Floats
    """Both are given all that came before the window. The variance is mean + spread × mean²."""
    normal: Floats
    """The means apart from the short-term state."""


class AlertLimits(NamedTuple):
    """What is worth telling."""

    min_count: float
    min_ratio: float
    before_newest: bool = False
    """Whether they apply to the window without its newest slice, which may be the start of a silence."""


class OwnPast(NamedTuple):
    """What each series' past allows. The last axis of each array is the series."""

    squares: Floats
    """Those that are an alert in one slice, if the model does not fit at all: of the departure from the learned mean,
    of the height above the level, and of the suddenness."""
    level: Floats
    misfit: Floats
    record: Floats
    """How many times the newest value is what is always an alert."""
    stretch: float
    """By which they must be exceeded to be an alert whatever the model's tail."""
    base: float
    """The margin of a departure that only just is one."""

    @classmethod
    def unknown(cls, series: int) -> "OwnPast":
        """It leaves the test to the model."""
        return cls(np.full((3, series), np.inf), np.zeros(series), np.zeros(series), np.zeros(series), 1.0, 0.0)


@compiled
def onset_rate(k: int, mean: float, slices: int, mid_p: bool) -> float:
    """How often, per slice, the sum over a window of `slices` slices starts a run at or above k.

    Naus gives that rate for a window that slides continuously. One that steps a slice at a time misses the short
    runs: Siegmund's ν corrects for it when counts are large, and the chance that the newest slice holds one of
    the k events when they are rare.
    """
    log_q2, log_q3, tail = survival_logs(k, mean)
    if tail <= 0:
        return 0.0
    runs = max(log_q2 - log_q3, tail) / tail / slices
    half = math.sqrt(runs / 2)
    normal = 0.5 * math.erfc(-half / math.sqrt(2))
    nu = (normal - 0.5) / half / (half * normal + math.exp(-half * half / 2) / math.sqrt(2 * math.pi))
    dense, sparse, blend = (
        min(1.0, _RESUMED * runs * nu),
        1 - (1 - 1 / slices) ** (runs * slices),
        min(1.0, mean / k) ** 0.5,
    )
    if mid_p:
        tail -= math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) / 2
    return tail * (blend * dense + (1 - blend) * sparse if slices > 1 else 1.0)


@compiled
def _largest_means(counts: Ints, slices: int, rate: float, mid_p: bool) -> Floats:
    table = np.empty((2, len(counts)))
    for column, k in enumerate(counts):
        low, high = max(1e-30, k - 12 * math.sqrt(k)), max(0.5 * k, k - 0.7 * math.sqrt(k))
        for _ in range(32 if k <= 200 else 16):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if onset_rate(k, middle, slices, mid_p) <= rate else (low, middle)
        table[0, column], table[1, column] = math.log(low), log_normal_tail(normal_score(float(k), low, 0.0))
    return table


@lru_cache(maxsize=512)
def critical_table(slices: int, rate: float, mid_p: bool) -> Floats:
    """Shape (2, counts): for each count, the log of the largest mean at which it is critical, and its log mid-p
    value there. With `mid_p` the rate is met on average over means; without, it is never exceeded."""
    return _largest_means(_COUNTS, slices, rate, mid_p)


@compiled
def independent_tests(lengths: int, rate: float) -> float:
    """How many separate tests a set of doubling window lengths is worth, when each raises `rate` runs per slice.

    One fluke often shows at neighbouring lengths. The share that does not was fitted to simulated normal noise.
    """
    return 1 + (lengths - 1) * max(0.2, 0.92 - 1.2 * rate**0.2 * (lengths / 4) ** 0.6)


@compiled
def share_able_to_drop(means: Floats, spread: Floats, budget: float) -> float:
    """Of the sums shaped (lengths, series), the share in which a count of zero could raise an alarm.

    It is at least a quarter, so no test gets more than four times its budget, or eight by the mid-p value.
    """
    able, level = 0, math.log(8 * budget / max(1, means.size))
    for w in range(len(means)):
        for i in range(means.shape[1]):
            able += log_zero_probability(means[w, i], spread[w, i]) < level
    return max(0.25, able / max(1, means.size))


@compiled
def squared_suddenness(count: float, mean: float) -> float:
    """About twice the squared difference of their roots, which weighs a quiet hour fairly against a busy one."""
    return (count - mean) ** 2 / (count + mean + 1)


@compiled
def burst_margins(
    sums: Prediction,
    lengths: Ints,
    length_range: Ints,
    tables: Floats,
    own: OwnPast,
    sign: int,
    limits: AlertLimits,
    floor: float,
    top_only: bool,
) -> tuple[Floats, Ints]:
    """Per series, its best margin, and the window length that gives it.

    Series i scans the lengths from `length_range[0, i]` up to but not including `length_range[1, i]`. Margins of at
    most `floor` come back as -inf; with `top_only` the floor rises to the best margin so far.
    """
    series = len(own.misfit)
    margins, best = filled(series, -np.inf), np.zeros(series, np.int64)
    for w in range(len(lengths)):
        log_means, levels, length = tables[w, 0], tables[w, 1], lengths[w]
        least = 0.0  # a bound on the model's squared score is worked out only once it is needed
        for i in range(series):
            observed, mean, spread = sums.observed[w, i], sums.means[w, i], sums.spread[w, i]
            count = sums.counts[w, i]
            excess = max(sign * (observed - mean), sign * (count - mean))  # the count of a high share is the larger
            # Pearson's statistic, with the smaller of the two variances, bounds the squared normal score.
            variance = (
                mean * (1 + spread * mean)
                if sign > 0
                else max(mean / 2, min(observed, count) * (1 + spread * min(observed, count)))
            )
            if excess * abs(excess) <= min(least, 2.0) * variance or not length_range[0, i] <= w < length_range[1, i]:
                continue
            departure = sign * (observed - sums.normal[w, i])  # a return toward the learned mean is no news
            told, usual = observed, mean
            if limits.before_newest:
                told, usual = observed - sums.observed[0, i], mean * (1 - sums.normal[0, i] / sums.normal[w, i])
            if departure <= 0.05 * excess or not is_worth_telling(told, usual, sign, limits):
                continue
            square = departure**2 / length ** (2 - 2 * _LASTING) / own.squares[DEPARTURE, i]
            if length <= _LONGEST_SUDDEN:
                height = max(observed / length - own.level[i], 0.0) * (sign > 0)
                suddenness = squared_suddenness(observed / length, mean / length)
                square = max(square, height**2 / own.squares[HEIGHT, i], suddenness / own.squares[SUDDENNESS, i])
            least = least or _least_square(levels, floor)
            if excess**2 <= least * variance and square <= own.stretch**2:
                continue
            level = interpolated(math.log(mean / (1 + spread * mean)), log_means, levels) if sign > 0 else levels[-1]
            margin = level - log_normal_tail(sign * normal_score(count, mean, spread))
            by_own = own.base + TAIL_INDEX / 2 * math.log(square / own.stretch**2)
            if own.misfit[i] > 0:
                # As far as the model has it that slices are independent, their mean needs to depart less.
                one = sums.means[0, i] * (1 + sums.spread[0, i] * sums.means[0, i])
                square = max(square, departure**2 * one / (mean * (1 + spread * mean)) / own.squares[DEPARTURE, i])
                square = max(square, (mean / (_COLLAPSE * observed + 1)) ** 2)
                margin = min(margin, own.base + TAIL_INDEX / 2 * math.log(square / own.misfit[i] ** 2))
            if (
                by_own > max(margin, own.base)
                and sign * normal_score(observed, mean, spread) > _LEAST_Z - own.misfit[i]
            ):
                margin = by_own
            if margin > max(floor, margins[i]):
                margins[i], best[i] = margin, w
                if top_only:
                    floor, least = margin, 0.0
    for i in range(series * (sign > 0)):
        w = length_range[0, i]
        if own.record[i] > 0 and w < length_range[1, i]:
            margin = own.base + TAIL_INDEX * math.log(1.01 * own.record[i])
            if margin > max(floor, margins[i]) and is_worth_telling(sums.observed[w, i], sums.means[w, i], 1, limits):
                margins[i], best[i] = margin, w
    return margins, best


@compiled
def _least_square(levels: Floats, floor: float) -> float:
    """A squared statistic below which no series can have a margin above the floor."""
    z = normal_quantile(min(largest_of(levels, -np.inf) - floor, -math.log(2)))
    return 0.8 * max(0.0, z - 0.5) ** 2


@compiled
def burst_deviances(
    counts: Floats, means: Floats, inflation: Floats, length_range: Ints, sign: int, limits: AlertLimits
) -> Floats:
    """Quasi-Poisson log-likelihood ratios, shaped (lengths, series), to be ranked against past ones.

    Where tails are too heavy for the model, its p-values rank a spike at a quiet hour above a far larger one
    at a busy hour. These scores rise with the number of events instead.
    """
    scores = np.zeros(counts.shape)
    for w in range(len(counts)):
        for i in range(counts.shape[1]):
            count, mean = counts[w, i], means[w, i]
            if length_range[0, i] <= w < length_range[1, i] and is_worth_telling(count, mean, sign, limits):
                scores[w, i] = half_deviance(count, mean, 0.0) / inflation[w, i]
    return scores


@compiled
def is_worth_telling(count: float, mean: float, sign: int, limits: AlertLimits) -> bool:
    if mean < 1e-12 or sign * (count - mean) <= 0:
        return False
    return max(count, mean) >= max(limits.min_count, limits.min_ratio * min(count, mean))
