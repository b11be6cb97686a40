"""The distribution of the scan statistic of a Poisson process, and the design of a test from it.

Naus (1982), as given by Turner, Ghahramani and Bottone (2010), equations 3 to 9 and 21. Throughout, `mean` is
the expected count in one window and `windows` is the horizon in window lengths.
"""

import math
from collections.abc import Callable

import numpy as np

from streamscan.jit import compiled
from streamscan.jit.vectors import total_of

MAX_MEAN = 1e9


@compiled
def survival_logs(k: int, mean: float) -> tuple[float, float, float]:
    """ln Q2 and ln Q3, the chances that no window holds k events within two and three window lengths,
    and P(Y >= k). In the far tail 1 - Q is expanded in upper tails, which do not cancel."""
    margin = int(12 * math.sqrt(mean)) + 60
    if k > mean + 4 * margin + 200:
        return 0.0, 0.0, 0.0
    if k < mean - 2 * margin:
        return -np.inf, -np.inf, 1.0
    first, last = max(0, min(k, int(mean)) - margin) - 5, max(k, int(mean)) + margin
    p = np.zeros(last - first + 1)  # p[j - first] = P(Y = j); five leading zeros serve negative counts
    for j in range(first + 5, last + 1):
        p[j - first] = math.exp(j * math.log(mean) - mean - math.lgamma(j + 1))
    f, at, total = np.empty(len(p)), k - first, total_of(p)
    for j in range(len(p)):
        p[j] /= total
        f[j] = p[j] + (f[j - 1] if j else 0.0)
    tail = total_of(p[at:])

    pair = (k - 1) * p[at] * p[at - 2] + (k - 1 - mean) * p[at] * f[at - 3]
    a1 = 2 * p[at] * f[at - 1] * ((k - 1) * f[at - 2] - mean * f[at - 3])
    a2 = p[at] ** 2 / 2 * ((k - 1.0) * (k - 2) * f[at - 3] - 2 * (k - 2) * mean * f[at - 4] + mean**2 * f[at - 5])
    a3, a4 = 0.0, 0.0
    for i in range(max(1, first + 5, 2 * k - last), k):
        j, mirror = i - first, p[2 * k - i - first]
        a3 += mirror * f[j - 1] ** 2
        a4 += mirror * p[j] * ((i - 1) * f[j - 2] - mean * f[j - 3])
    triple = a1 - a2 - a3 + a4
    if tail < 0.05:
        return (
            math.log1p(-tail * (2 - tail) - pair),
            math.log1p(-tail * (3 - 3 * tail + tail**2) - triple),
            tail,
        )
    return math.log(max(f[at - 1] ** 2 - pair, 1e-200)), math.log(max(f[at - 1] ** 3 - triple, 1e-300)), tail


def scan_probability(k: int, mean: float, windows: float) -> float:
    """The chance that some window holds at least k events."""
    log_q2, log_q3, _ = survival_logs(k, mean)
    return 1.0 if math.isinf(log_q2) else -math.expm1(min(0.0, log_q2 + (windows - 2) * (log_q3 - log_q2)))


def critical_count(mean: float, windows: float, alpha: float) -> int:
    """The smallest count whose scan probability is at most alpha."""
    low, high = 0, int(mean + 50 * math.sqrt(mean)) + 500
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if scan_probability(middle, mean, windows) <= alpha else (middle, high)
    return high


def expected_delay(k: int, mean: float, increase: float) -> float:
    """The expected time to detection, in windows, once the mean has risen."""
    log_q2, log_q3, _ = survival_logs(k, increase * mean)
    if log_q2 < -10:  # past the approximation's range: the time for the rise to fill the window up to k
        return max(k - mean, 1) / ((increase - 1) * mean)
    rate = log_q2 - log_q3
    return (3 * log_q2 - 2 * log_q3 + 1) / rate if rate > 0 else math.inf


def best_window(increase: float, events: float, alpha: float) -> tuple[float, int]:
    """The mean per window and the critical count that detect `increase` soonest (equation 9).

    `events` is the expected count over the whole horizon. For each count only the longest window that keeps it
    critical can be best, so the search runs over counts.
    """

    def longest(k: int) -> float:
        limit = min(k, events / 2)
        return largest(lambda mean: scan_probability(k, mean, events / mean) <= alpha, 1e-12 * limit, limit)

    def delay(k: int) -> float:
        mean = longest(k)
        return mean * expected_delay(k, mean, increase)

    # The paper's rule of thumb, increase × mean = k, falls a little short of the optimum and brackets it.
    ceiling = min(MAX_MEAN, increase * events / 2 + 2)
    rule = int(largest(lambda k: increase * longest(int(k)) <= int(k), 2, ceiling, steps=16))
    low, high = max(2, rule), 2 * rule + 4
    while high - low > max(2, low // 1000):
        third = (high - low) // 3
        low, high = (low, high - third) if delay(low + third) <= delay(high - third) else (low + third, high)
    k = min(range(low, high + 1, max(1, (high - low) // 2)), key=delay)
    return longest(k), k


def gap_probability(silence: float, events: float) -> float:
    """An upper bound, tight when small, on the chance of a silence this long in expected events."""
    return min(1.0, math.exp(-silence) * (1 + events - silence)) if silence <= events else 0.0


def critical_gap(events: float, alpha: float) -> float | None:
    """The shortest silence, in expected events, whose probability is at most alpha; None if there is none."""
    if math.exp(-events) > alpha:
        return None
    return largest(lambda silence: gap_probability(silence, events) > alpha, 1e-12, events, steps=60)


def largest(holds: Callable[[float], bool], low: float, high: float, steps: int = 36) -> float:
    """By geometric bisection, the largest value for which a condition still holds."""
    for _ in range(steps):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
