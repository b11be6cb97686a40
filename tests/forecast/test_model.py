import numpy as np
import pytest
from scipy import optimize, stats

from streamscan.detectors.gp.model import Model
from streamscan.studies.forecast.backtest import BackTest
from streamscan.studies.forecast.model import _SHAPE, CANDIDATES, RiskModel, laplace_update
from streamscan.studies.forecast.past import Past


def test_the_update_reaches_the_mode_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    design, mean, covariance = rng.normal(size=(60, 3)), np.array([1.0, 0, 0]), np.diag([0.3, 0.2, 0.5])
    counts = rng.poisson(np.exp(design @ [0.5, -0.7, 0.2] + 1)).astype(float)

    def cost(state):
        expected = np.exp(design @ state[:3] + state[3])
        fit = stats.nbinom.logpmf(counts, _SHAPE, _SHAPE / (_SHAPE + expected)).sum()
        return -fit - stats.multivariate_normal.logpdf(state[:3], mean, covariance)

    best, steps = optimize.minimize(cost, np.zeros(4)).x, 1e-3 * np.eye(4)
    curvature = [[cost(best + a + b) - cost(best + a) - cost(best + b) + cost(best) for a in steps] for b in steps]
    mode, spread = laplace_update(mean, covariance, design, counts)
    np.testing.assert_allclose(mode, best[:3], atol=5e-3)
    np.testing.assert_allclose(spread, np.linalg.inv(np.array(curvature) / 1e-6)[:3, :3], atol=3e-4)


@pytest.mark.parametrize(("places", "error"), [(30, 1e-6), (400, 0.1)])
def test_the_basis_reproduces_the_dense_kernel(places, error):
    points = np.random.default_rng(1).uniform(0, 100, (places, 2))
    model = RiskModel(1, points)
    for basis, (length, _, _) in zip(model._basis(points), CANDIDATES, strict=True):
        dense = Model(kernel="matern", length_scale=length * model.spacing).in_space(points)
        assert np.linalg.norm(basis @ basis.T - dense) < error * np.linalg.norm(dense)


def test_the_process_learns_a_smooth_field_that_no_feature_shows():
    rng = np.random.default_rng(2)
    points, blank = rng.uniform(0, 100, (300, 2)), np.zeros((300, 1))
    field = np.sin(points[:, 0] / 15) * np.cos(points[:, 1] / 20)
    model = RiskModel(1, points)
    for _ in range(20):
        model.learn(blank, points, rng.poisson(0.2 * np.exp(field)).astype(float))
    assert np.corrcoef(np.log(model.predict(blank, points)[0]), field)[0, 1] > 0.9


def test_the_back_test_counts_what_each_ranking_caught():
    backtest, places = BackTest(), np.arange(100.0)
    backtest.predict(forecast=-places, long_run=places, last_period=(places == 50).astype(float))
    counts = np.zeros(101)
    counts[[0, 4, 50, 99, 100]] = 1, 2, 3, 4, 10  # the last place was unknown beforehand
    backtest.score(counts)
    caught = [(row.places, row.forecast, row.long_run, row.last_period) for row in backtest.result().caught]
    assert caught == [(1, 0.05, 0.2, 0.15), (5, 0.15, 0.2, 0.35), (10, 0.15, 0.2, 0.35)]


def test_the_past_is_bounded_and_loses_no_event():
    past = Past(most=3, least=2)
    for places in range(1, 7):
        past.add(np.ones((1, places)), np.zeros((1, places)))
    assert past.places() == [4, 5, 6]
    assert (past.earlier[0] + past.of(0, past.counts).sum(axis=0)).tolist() == [6, 5, 4, 3, 2, 1]
