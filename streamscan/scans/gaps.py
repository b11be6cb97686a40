"""The test for too long a silence.

The low-end test of Turner, Ghahramani and Bottone (2010), section 3.3, with time measured in expected events so
that a night is no gap. Only whole empty slices count: time stamps within a slice are often batched or rounded.

    score = -ln P(an event in one slice, and then none while M were expected) - ln(tests)
    P(no event while M were expected) = (1 + dispersion × M) ^ (-1 / dispersion)

Arrays have shape (series,), and the dispersion (window lengths, series).
"""

import math

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.jit.vectors import filled
from streamscan.scans.tails import log_zero_probability

SAMPLE = 512  # series, from which the false alarms of all are estimated
_LEAST_EXPECTED = 3.0  # a silence in which fewer events were expected is never a gap
_FEWER = 0.85


@compiled
def _log_empty(mean: float, spread: float, dropouts: float, slices: int) -> float:
    """ln of the chance of no event in these slices, each of which may also drop out."""
    log_chance = log_zero_probability(mean, spread)
    if dropouts <= 0:
        return log_chance
    return slices * math.log(dropouts + (1 - dropouts) * math.exp(log_chance / slices))


@compiled
def silence_rarities(
    slices: Ints,
    expected: Floats,
    uncertainty: Floats,
    usual: Floats,
    step: Floats,
    dispersion: Floats,
    dropouts: Floats,
) -> Floats:
    """-ln of how often per slice a quiet series starts a silence this long: a busy slice, then only empty ones."""
    scores = filled(len(slices), -np.inf)
    for i in range(len(slices)):
        if slices[i] == 0 or expected[i] < _LEAST_EXPECTED:
            continue
        # Between the doubling lengths at which it is known, and beyond them, dispersion falls with length.
        k = min(int(math.log2(slices[i])), len(dispersion) - 1)
        spread = dispersion[k, i] * math.sqrt((1 << k) / slices[i])
        if k + 1 < len(dispersion):
            spread = dispersion[k, i] + (dispersion[k + 1, i] - dispersion[k, i]) * (math.log2(slices[i]) - k)
        busy = -math.expm1(_log_empty(max(usual[i], expected[i] / slices[i]), dispersion[0, i], dropouts[i], 1))
        mid_p = (1 + math.exp(_log_empty(step[i], dispersion[0, i], dropouts[i], 1))) / 2
        scores[i] = -_log_empty(expected[i], spread + uncertainty[i], dropouts[i], slices[i]) - math.log(busy * mid_p)
    return scores


@compiled
def effective_tests(expected: Floats, dispersion: Floats, dropouts: Floats, budget: float) -> float:
    """How many tests the series are worth: the fewest at which their alarms together stay within the budget.

    A silence grows by whole slices, so a busy series steps far past its threshold and leaves most of its share unspent.
    """
    watched = seen = sampled = 0
    for i in range(len(expected)):
        watched += expected[i] > 0
    steps, busy, head_start, least = np.empty(SAMPLE), np.empty(SAMPLE), np.empty(SAMPLE), np.empty(SAMPLE)
    for i in range(len(expected) * (watched > 1)):
        if expected[i] > 0 and seen == sampled * (1 + watched // SAMPLE):
            step = steps[sampled] = -_log_empty(expected[i], dispersion[i], dropouts[i], 1)
            busy[sampled], least[sampled] = -math.expm1(-step), np.ceil(_LEAST_EXPECTED / expected[i])
            head_start[sampled] = -math.log(busy[sampled] * (1 - busy[sampled] / 2))
            sampled += 1
        seen += expected[i] > 0
    tests = float(watched)
    while tests > max(1.0, watched / 10):
        alarms, threshold = 0.0, math.log(_FEWER * tests / budget)
        for j in range(sampled):
            alarms += busy[j] * math.exp(-steps[j] * max(least[j], np.ceil((threshold - head_start[j]) / steps[j])))
        if alarms / sampled * watched > budget:
            break
        tests *= _FEWER
    return tests
