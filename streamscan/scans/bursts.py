"""The burst test over many series and window lengths, by look-up of Naus critical values.

Turner, Ghahramani and Bottone (2010), on slices. For a window of w slices whose sum has the mid-p value p,

    margin = ln(critical p(w, mean) / p)

where the critical p is that at which quiet data starts as many runs as the test's budget allows. Sums have shape
(window lengths, series).
"""

import math
from functools import lru_cache

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.jit.vectors import filled, interpolated, largest_of
from streamscan.scans.naus import survival_logs
from streamscan.scans.tails import half_deviance, log_normal_tail, log_zero_probability, normal_quantile, normal_score

# Every small count, then steps of half; past the last the critical normal score no longer changes.
_COUNTS = np.unique(np.concatenate([np.arange(1, 41), np.geomspace(40, 20_000, 16).astype(np.int64)]))
_RESUMED = 1.1  # a run that resumes after its incident has closed opens another: measured on normal noise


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
def burst_margins(
    observed: Floats,
    counts: Floats,
    means: Floats,
    spreads: Floats,
    length_range: Ints,
    tables: Floats,
    sign: int,
    min_count: float,
    min_ratio: float,
    floor: float,
    top_only: bool,
) -> tuple[Floats, Ints]:
    """Per series, its best margin, ln(critical p / p), and the window length that gives it.

    The first four have shape (lengths, series). `counts` are tested, and the limits apply to `observed`. Series i
    scans the lengths from `length_range[0, i]` up to but not including `length_range[1, i]`. Margins of at most
    `floor` come back as -inf; with `top_only` the floor rises to the best margin so far.
    """
    series = counts.shape[1]
    margins, best = filled(series, -np.inf), np.zeros(series, np.int64)
    for w in range(len(counts)):
        log_means, levels = tables[w, 0], tables[w, 1]
        least = 0.0  # a closer bound is worked out only once it is needed
        for i in range(series):
            count, mean, spread = counts[w, i], means[w, i], spreads[w, i]
            excess = sign * (count - mean)
            # Pearson's statistic, with the smaller of the two variances, bounds the squared normal score.
            variance = mean * (1 + spread * mean) if sign > 0 else max(mean / 2, count * (1 + spread * count))
            if (
                excess * abs(excess) <= least * variance
                or not length_range[0, i] <= w < length_range[1, i]
                or mean < 1e-12
            ):
                continue
            least = least or _least_square(levels, floor)
            if excess**2 <= least * variance or not _worth_telling(observed[w, i], mean, min_count, min_ratio):
                continue
            level = interpolated(math.log(mean / (1 + spread * mean)), log_means, levels) if sign > 0 else levels[-1]
            margin = level - log_normal_tail(sign * normal_score(count, mean, spread))
            if margin > max(floor, margins[i]):
                margins[i], best[i] = margin, w
                if top_only:
                    floor, least = margin, 0.0
    return margins, best


@compiled
def _least_square(levels: Floats, floor: float) -> float:
    """A squared statistic below which no series can have a margin above the floor."""
    return 0.8 * max(0.0, normal_quantile(min(largest_of(levels, -np.inf) - floor, -math.log(2))) - 0.5) ** 2


@compiled
def burst_deviances(
    counts: Floats, means: Floats, inflation: Floats, length_range: Ints, sign: int, min_count: float, min_ratio: float
) -> Floats:
    """Quasi-Poisson log-likelihood ratios, shaped (lengths, series), to be ranked against past ones.

    Where tails are too heavy for the model, its p-values rank a spike at a quiet hour above a far larger one
    at a busy hour. These scores rise with the number of events instead.
    """
    scores = np.zeros(counts.shape)
    for w in range(len(counts)):
        for i in range(counts.shape[1]):
            count, mean = counts[w, i], means[w, i]
            wanted = length_range[0, i] <= w < length_range[1, i] and sign * (count - mean) > 0 and mean > 1e-12
            if wanted and _worth_telling(count, mean, min_count, min_ratio):
                scores[w, i] = half_deviance(count, mean, 0.0) / inflation[w, i]
    return scores


@compiled
def _worth_telling(count: float, mean: float, min_count: float, min_ratio: float) -> bool:
    return max(count, mean) >= max(min_count, min_ratio * min(count, mean))
