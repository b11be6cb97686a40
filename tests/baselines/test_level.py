import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from streamscan.baselines import shrinkage
from streamscan.baselines.mean.level import Level
from streamscan.baselines.mean.link import Streams
from streamscan.baselines.window import Window
from streamscan.config.baseline import Learning
from tests.baselines.following import error, follow, grown, spatial

ALONE = Streams(np.zeros(1, int), np.ones(1), 1)
KERNELS = {
    "exponential": lambda age: np.exp(-age / 10),
    "boxcar": lambda age: age < 10,
    "mixed": lambda age: sum(np.exp(-age / (10 * scale)) / scale for scale in (0.25, 1, 4)),
}


def level_of(kernel):
    return grown(Level(Learning("kie", kernel, 10, 0, 100, (), None), features=1), 1)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("slices", [1, 4, 50])
def test_the_level_is_the_edge_corrected_kernel_estimate(kernel, slices):
    rng, level = np.random.default_rng(slices), level_of(kernel)
    counts, season = rng.uniform(1e6, 3e6, slices), rng.uniform(0.5, 2, slices)
    for count, exposure in zip(counts, season, strict=True):
        level.learn(np.array([count]), np.array([exposure]), np.ones(1))
    level.estimate(ALONE, np.zeros(1))
    weight = KERNELS[kernel](np.arange(slices)[::-1])
    assert level.rate[0] == pytest.approx(weight @ counts / (weight @ season), rel=1e-5)
    assert level.uncertainty[0] == pytest.approx(weight**2 @ season / (weight @ season) / (weight @ counts), rel=0.35)


@pytest.mark.parametrize("kernel", KERNELS)
def test_with_a_slope_it_is_the_kernel_estimate_of_the_detrended_counts(kernel):
    """Also when the slope is learned only afterwards."""
    counts, ages = np.random.default_rng(0).uniform(1e6, 3e6, 50), np.arange(50)[::-1]
    known, restated, slope = level_of(kernel), level_of(kernel), 0.002
    for count in counts:
        for level, effect in ((known, slope), (restated, 0.0)):
            level.advance(np.ones(1), np.array([effect]))
            level.learn(np.array([count]), np.ones(1), np.ones(1))
    restated.restate(np.array([[slope]]))
    weight = KERNELS[kernel](ages)
    exposure = weight * np.exp(-slope * ages)
    for level, tolerance in ((known, 1e-6), (restated, 1e-3)):
        level.estimate(ALONE, np.zeros(1))
        assert level.rate[0] == pytest.approx(weight @ counts / exposure.sum(), rel=tolerance)
    assert known.lead[0, 0] == pytest.approx(exposure @ ages / exposure.sum())


def test_without_a_bandwidth_the_kernel_is_as_long_as_predicts_best():
    rng = np.random.default_rng(0)
    steady = np.full((900, 6), 400.0)
    wandering = 400 * np.exp(np.cumsum(rng.normal(0, 0.015, steady.shape), axis=0))
    for mean in (steady, wandering):
        counts = rng.poisson(mean)
        chosen, set_ = (follow(counts, baseline=keys)[2] for keys in ({}, {"bandwidth": "56d"}))
        assert error(chosen[300:], mean[300:]) < 0.97 * error(set_[300:], mean[300:])


@given(st.lists(st.integers(0, 50), min_size=1, max_size=40), st.integers(0, 9))
def test_running_sums_equal_plain_sums(values, reach):
    window = grown(Window(np.array([1, 3, 8])), 1)
    for value in values:
        window.push(*np.array([[value], [value / 2], [1], [0]], dtype=float))
    expected = [sum(values[::-1][: min(length, reach)]) for length in (1, 3, 8)]
    assert window.sums(reach).observed[:, 0].tolist() == (2 * window.sums(reach).counts[:, 0]).tolist() == expected


def test_sparse_series_borrow_strength():
    counts = np.random.default_rng(0).poisson(0.03, (100, 500))
    rate = spatial(counts).usual()
    assert rate.min() > 0
    assert np.mean((rate - 0.03) ** 2) < 0.3 * np.mean((counts.mean(axis=0) - 0.03) ** 2)


def test_one_busy_series_is_not_pulled_toward_a_sparse_crowd():
    counts = np.random.default_rng(0).poisson(np.r_[2.0, np.full(3000, 0.02)], (100, 3001))
    assert spatial(counts).usual()[0] == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_shrinkage_equals_the_plain_mixture_posterior(seed):
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.5, 2, 40)
    estimates = rng.normal(0, np.sqrt(noise)) + rng.choice([0, 2, 10], 40, p=[0.7, 0.2, 0.1])
    prior = np.outer(noise, shrinkage._SCALES)
    likelihood = stats.norm.pdf(estimates[:, None], scale=np.sqrt(noise[:, None] + prior))
    shares = before = np.array([0.6, 0.1, 0.1, 0.1, 0.1])
    for _ in range(shrinkage._EM_STEPS + 1):
        belief = shares * likelihood / (likelihood @ shares)[:, None]
        shares = (belief.sum(axis=0) + 2 * before) / 42
    mean, _ = shrinkage.shrink(np.r_[estimates, 5.0], np.r_[noise, np.inf], np.inf, 0.6)
    np.testing.assert_allclose(
        mean[:-1], (belief * prior / (prior + noise[:, None])).sum(axis=1) * estimates, rtol=2e-3
    )
    assert mean[-1] == 0
