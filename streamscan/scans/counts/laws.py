"""The log-likelihood ratio of one cylinder, from its sums, under each probability model.

Every model has channels, each with a count c and an expectation e inside the cylinder, and a total N. With

    P(c, e, N) = c ln(c/e) + (N - c) ln((N - c)/(N - e))

POOLED, SEPARATE   P, over one channel for each stream; `streams` joins them (Kulldorff 1997)
BERNOULLI          P of the cases plus P of the controls (Kulldorff 1997)
MULTINOMIAL        Σ P over the categories (Jung, Kulldorff and Richard 2010)
ORDINAL            Σ P over runs of categories, merged until c/e is monotone (Jung, Kulldorff and Klassen 2007)
NORMAL             -(N/2) ln(1 - d² / e(N - e)), where e individuals inside have standardised values that sum to
                   d = c - e (Kulldorff, Huang and Konty 2009)

Several data sets add the scores of those that depart in the direction sought (Kulldorff et al. 2007).
`sums` has shape (3, channels): counts, baselines, and what `min_count` applies to. `totals` has shape (channels,).
"""

import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.jit.vectors import total_of
from streamscan.scans.counts.streams import over_streams
from streamscan.scans.scores import Rule, deviance, log_ratio, qualifies

POOLED, SEPARATE, NORMAL, BERNOULLI, MULTINOMIAL, ORDINAL = range(6)


class Law(NamedTuple):
    kind: int
    width: int = 1
    """How many channels each data set has."""


@compiled
def cylinder_score(sums: Floats, totals: Floats, rule: Rule, law: Law) -> float:
    if law.kind <= SEPARATE and len(totals) > 1:
        return _over_streams(sums, totals, rule, law)[0]
    value = count = baseline = size = 0.0
    for first in range(0, len(totals), law.width):
        part = _of_one_set(sums, totals, first, rule, law)
        if part > 0:
            value, count, baseline = value + part, count + sums[0, first], baseline + sums[1, first]
            for channel in range(first, first + (1 if law.kind == BERNOULLI else law.width)):
                size += sums[2, channel]
    # Of the laws with categories, only Bernoulli's has a ratio that `min_ratio` could apply to.
    return (
        value if (size >= rule.min_count if law.kind > BERNOULLI else qualifies(count, baseline, size, rule)) else 0.0
    )


def affected(sums: Floats, totals: Floats, rule: Rule, law: Law) -> Ints:
    """The streams or data sets that make up the score."""
    if law.kind <= SEPARATE:
        return _over_streams(sums, totals, rule, law)[1]
    return np.flatnonzero([_of_one_set(sums, totals, i, rule, law) > 0 for i in range(0, len(totals), law.width)])


@compiled
def merged_until(sums: Floats, first: int, end: int, sign: int) -> int:
    """Where the run of ordered categories that starts at `first` ends: at the lowest ratio, for a rise.

    That traces the convex minorant of the cumulative sums, which is what pooling adjacent violators gives.
    """
    count = baseline = 0.0
    lowest, stop = math.inf, end
    for category in range(first, end):
        count, baseline = count + sums[0, category], baseline + sums[1, category]
        if baseline > 0 and sign * count / baseline <= lowest:
            lowest, stop = sign * count / baseline, category + 1
    return stop


@compiled
def _over_streams(sums: Floats, totals: Floats, rule: Rule, law: Law) -> tuple[float, Ints]:
    pooled = Rule(rule.sign, rule.min_count, rule.min_ratio, total_of(totals), rule.gaussian)
    return over_streams(sums, totals, pooled, law.kind == SEPARATE)


@compiled
def _of_one_set(sums: Floats, totals: Floats, first: int, rule: Rule, law: Law) -> float:
    count, baseline, total = sums[0, first], sums[1, first], totals[first]
    if law.kind <= SEPARATE:
        return log_ratio(count, baseline, total, rule)
    if law.kind <= BERNOULLI and not (rule.sign * (count - baseline) > 0 and 0 < baseline < total):
        return 0.0
    if law.kind == NORMAL:
        # Values that the cylinder separates perfectly would score infinity.
        return -total / 2 * math.log(max(1 - (count - baseline) ** 2 / (baseline * (total - baseline)), 1e-12))
    value, end = 0.0, first + law.width
    while first < end:
        stop = merged_until(sums, first, end, rule.sign) if law.kind == ORDINAL else first + 1
        count = baseline = total = 0.0
        for channel in range(first, stop):
            count, baseline, total = count + sums[0, channel], baseline + sums[1, channel], total + totals[channel]
        if 0 < baseline < total:
            value += deviance(count, baseline) + deviance(total - count, total - baseline)
        first = stop
    return value
