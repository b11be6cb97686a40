import numpy as np
import pytest
from msgspec.structs import astuple
from scipy import optimize, stats

from streamscan.detectors.gp.model import Model
from streamscan.studies.forecast.backtest import BackTest
from streamscan.studies.forecast.endemic import EndemicEpidemic
from streamscan.studies.forecast.features import SOURCES
from streamscan.studies.forecast.laplace import SHAPE, laplace_update
from streamscan.studies.forecast.past import Past
from streamscan.studies.forecast.process import CANDIDATES, ShareProcess


def test_the_update_reaches_the_mode_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    design, mean, covariance = rng.normal(size=(60, 3)), np.array([1.0, 0, 0]), np.diag([0.3, 0.2, 0.5])
    counts = rng.poisson(np.exp(design @ [0.5, -0.7, 0.2])).astype(float)

    def cost(state):
        expected = np.exp(design @ state)
        fit = stats.nbinom.logpmf(counts, SHAPE, SHAPE / (SHAPE + expected)).sum()
        return -fit - stats.multivariate_normal.logpdf(state, mean, covariance)

    best, steps = optimize.minimize(cost, np.zeros(3)).x, 1e-3 * np.eye(3)
    curvature = [[cost(best + a + b) - cost(best + a) - cost(best + b) + cost(best) for a in steps] for b in steps]
    mode, spread = laplace_update(mean, np.linalg.inv(covariance), lambda state: (design @ state, design), counts)
    np.testing.assert_allclose(mode, best, atol=5e-3)
    np.testing.assert_allclose(spread, np.linalg.inv(np.array(curvature) / 1e-6), atol=3e-4)


@pytest.mark.parametrize(("places", "error"), [(30, 1e-6), (400, 0.1)])
def test_the_basis_reproduces_the_dense_kernel(places, error):
    points = np.random.default_rng(1).uniform(0, 100, (places, 2))
    model = ShareProcess(1, points)
    for basis, (length, _, _) in zip(model._basis(points), CANDIDATES, strict=True):
        dense = Model(kernel="matern", length_scale=length * model.spacing).in_space(points)
        assert np.linalg.norm(basis @ basis.T - dense) < error * np.linalg.norm(dense)


def test_the_process_learns_a_smooth_field_that_no_feature_shows():
    rng = np.random.default_rng(2)
    points, blank = rng.uniform(0, 100, (300, 2)), np.zeros((300, 1))
    field = np.sin(points[:, 0] / 15) * np.cos(points[:, 1] / 20)
    model = ShareProcess(1, points)
    for _ in range(20):
        model.learn(blank, points, rng.poisson(0.2 * np.exp(field)).astype(float))
    assert np.corrcoef(np.log(model.predict(blank, points)[0]), field)[0, 1] > 0.9


def test_the_back_test_counts_what_each_ranking_caught():
    backtest, places = BackTest(), np.arange(100.0)
    backtest.predict(np.array([-places, places, places == 50]), np.full((2, 100), 0.5), places >= 0)
    counts = np.zeros(101)
    counts[[0, 4, 50, 99, 100]] = 1, 2, 3, 4, 10  # the last place was unknown beforehand
    backtest.score(counts)
    caught = [(row.places, row.forecast, row.long_run, row.last_period) for row in backtest.result().caught]
    assert caught == [(1, 0.05, 0.2, 0.15), (5, 0.15, 0.2, 0.35), (10, 0.15, 0.2, 0.35)]


def test_the_back_test_scores_quiet_places_and_probabilities():
    backtest, places = BackTest(), np.arange(50.0)
    probabilities = np.array([np.where(places < 10, 0.8, 0.05), np.full(50, 0.25)])
    backtest.predict(np.array([-places, places, places]), probabilities, places >= 10)
    counts = np.zeros(51)
    counts[[0, 1, 10, 11, 12, 49, 50]] = 3  # two were not quiet, and the last was unknown beforehand
    counts[2] = np.nan
    backtest.score(counts)
    result = backtest.result()
    assert astuple(result.newly_affected) == (5, 0.4, 0.2)
    scores = -np.array([[2, 7, 4, 36] @ np.log([0.8, 0.2, 0.05, 0.95]), [6, 43] @ np.log([0.25, 0.75])]) / 49
    assert astuple(result.log_score) == pytest.approx((49, *scores), rel=1e-3)
    assert [astuple(band) for band in result.calibration] == [(40, 0.05, 0.1), (9, 0.8, 0.2222)]


@pytest.mark.parametrize("seed", range(3))
def test_the_endemic_epidemic_model_learns_its_sources_and_season(seed):
    rng, model = np.random.default_rng(seed), EndemicEpidemic()
    truth = np.array([0.3, 0.6, 0, 0, 0.1, 0, 0])

    def period(week):
        sources, angle = rng.gamma(0.5, 4, (100, SOURCES)), 2 * np.pi * week / 52
        rates = truth * np.exp(0.4 * np.sin(angle) * (np.arange(SOURCES) > 0))
        return sources, np.array([np.sin(angle), np.cos(angle)]), sources @ rates

    for week in range(104):
        sources, season, means = period(week)
        model.learn(sources, season, np.where(rng.random(100) < 0.1, np.nan, rng.poisson(means)))
    for week in (13, 39):
        sources, season, means = period(week)
        assert np.abs(model.predict(sources, season) - means).sum() < 0.15 * means.sum()


def test_the_past_is_bounded_and_loses_no_event():
    past = Past(most=3, least=2)
    for places in range(1, 7):
        past.add(np.ones((1, places)), np.zeros((1, places)))
    assert past.places() == [4, 5, 6]
    assert (past.earlier[0] + past.of(0, past.counts).sum(axis=0)).tolist() == [6, 5, 4, 3, 2, 1]
