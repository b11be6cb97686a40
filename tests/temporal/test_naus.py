import math

import mpmath
import numpy as np
import pytest
from scipy import stats

from streamscan.scans import naus
from streamscan.scans.tails import half_deviance, normal_score


def as_printed(k, mu, windows):
    """Equations 3 and 4 word for word, with 80 digits."""
    with mpmath.workdps(80):
        mu = mpmath.mpf(mu)
        mass = [mpmath.exp(-mu)]
        for j in range(1, 2 * k + 1):
            mass.append(mass[-1] * mu / j)
        cumulative = np.cumsum(np.array(mass, dtype=object))

        def p(j):
            return mass[j] if j >= 0 else 0

        def f(j):
            return cumulative[j] if j >= 0 else 0

        q2 = f(k - 1) ** 2 - (k - 1) * p(k) * p(k - 2) - (k - 1 - mu) * p(k) * f(k - 3)
        a1 = 2 * p(k) * f(k - 1) * ((k - 1) * f(k - 2) - mu * f(k - 3))
        a2 = p(k) ** 2 / 2 * ((k - 1) * (k - 2) * f(k - 3) - 2 * (k - 2) * mu * f(k - 4) + mu**2 * f(k - 5))
        a3 = sum(p(2 * k - i) * f(i - 1) ** 2 for i in range(1, k))
        a4 = sum(p(2 * k - i) * p(i) * ((i - 1) * f(i - 2) - mu * f(i - 3)) for i in range(2, k))
        q3 = f(k - 1) ** 3 - a1 + a2 + a3 - a4
        return float(1 - q2 * (q3 / q2) ** (windows - 2))


@pytest.mark.parametrize(
    ("k", "mean", "windows"),
    [(1, 0.001, 10), (2, 0.001, 1e3), (9, 0.001, 1e6), (5, 1, 10), (8, 10, 3), (60, 10, 3e7), (510, 423, 146.1),
     (11_000, 10_000, 5e5)],
)  # fmt: skip
def test_probabilities_match_exact_arithmetic_far_into_the_tail(k, mean, windows):
    assert naus.scan_probability(k, float(mean), windows) == pytest.approx(
        as_printed(k, mean, windows), rel=1e-7, abs=0
    )


def test_a_mean_of_a_million_agrees_with_the_large_count_limit():
    k, mean, windows = 1_008_000, 1e6, 1000
    limit = (windows - 1) * (k - mean) * stats.poisson.pmf(k, mean)
    assert naus.scan_probability(k, mean, windows) == pytest.approx(limit, rel=0.01, abs=0)


def test_probability_matches_simulated_poisson_processes():
    rng, k, hits = np.random.default_rng(0), 14, 0
    for _ in range(4000):
        times = np.sort(rng.uniform(0, 20, rng.poisson(100)))
        hits += (times[k - 1 :] - times[: 1 - k] <= 1).any()
    assert hits / 4000 == pytest.approx(naus.scan_probability(k, 5.0, 20), abs=0.012)


def test_critical_counts_of_the_papers_earthquake_example():
    assert [naus.critical_count(423.0, 146.1, alpha) for alpha in (0.05, 0.025)] == [510, 514]


@pytest.mark.parametrize("increase", [1.5, 2, 5])
def test_best_window_is_the_best_of_all_counts(increase):
    events, alpha = 10_000.0, 0.05

    def delay(k):
        mean = naus.largest(lambda m: naus.scan_probability(k, m, events / m) <= alpha, 1e-9, k)
        return mean * naus.expected_delay(k, mean, increase)

    _, k = naus.best_window(increase, events, alpha)
    assert delay(k) <= 1.002 * min(delay(other) for other in range(3, 3 * k))


def test_critical_gap_bounds_simulated_silences_tightly():
    rng, events = np.random.default_rng(1), 200
    longest = [
        np.diff(np.r_[0, np.sort(rng.uniform(0, events, rng.poisson(events))), events]).max() for _ in range(30_000)
    ]
    assert np.mean(np.array(longest) >= naus.critical_gap(events, 0.05)) == pytest.approx(0.05, abs=0.004)
    assert naus.critical_gap(1.0, 0.05) is None


@pytest.mark.parametrize(("mean", "dispersion"), [(0.001, 0), (0.5, 2), (5, 0), (10, 0.3), (60, 0), (2000, 0.01)])
def test_normal_scores_are_those_of_the_mid_p_value(mean, dispersion):
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)) if dispersion else stats.poisson(mean)
    for count in (0, 1, 3, 12, 40, 41, 60, 150, 2000, 3500):
        upper, lower = law.sf(count) + law.pmf(count) / 2, law.cdf(count - 1) + law.pmf(count) / 2
        if min(upper, lower) > 1e-280:
            exact = stats.norm.isf(upper) if upper < lower else stats.norm.ppf(lower)
            found = normal_score(float(count), float(mean), float(dispersion))
            assert found == pytest.approx(exact, abs=1e-6 if count <= 40 else 0.03)


def test_scores_stay_finite_where_probabilities_underflow():
    for count, mean in ((0.0, 1e9), (1e12, 1e-9), (30.0, 1e-30), (7.0, 1e7)):
        score = normal_score(count, mean, 0.0)
        assert score == pytest.approx(
            math.copysign(math.sqrt(2 * half_deviance(count, mean, 0.0)), count - mean), rel=0.01
        )
