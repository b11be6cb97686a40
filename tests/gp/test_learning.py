from dataclasses import replace

import numpy as np
import pytest

from streamscan.detectors.gp.fitting import learn
from streamscan.detectors.gp.model import Model
from tests.gp.fields import posterior_of


def data(model, places, slices, missing=0.0):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 100, (places, 2))
    scores = posterior_of(model, points).draw(rng, 1, slices)[0] + model.mean(points)
    return np.where(rng.random(scores.shape) < missing, np.nan, scores), points


@pytest.mark.parametrize(
    ("kernel", "places", "slices", "missing"),
    [("rbf", 40, 128, 0), ("matern", 250, 32, 0), ("rbf", 60, 20, 0.5), ("rbf", 420, 20, 0.6)],
    ids=["kronecker", "patches", "dense", "interpolated"],
)
def test_hyperparameters_are_recovered(kernel, places, slices, missing):
    truth = Model(kernel, 0.7, 20.0, 2.0)
    model = learn(*data(truth, places, slices, missing), kernel, "constant")
    assert (model.noise, model.length_scale, model.time_scale) == pytest.approx((0.3, 20, 2), rel=0.25)


def test_a_linear_mean_is_recovered_and_white_noise_stays_white():
    truth = Model(intercept=-1.0, slopes=(0.02, -0.01))
    scores, points = data(truth, 40, 256)
    model = learn(scores, points, "rbf", "linear")
    assert model.share == 0
    np.testing.assert_allclose(model.mean(points), truth.mean(points), atol=0.1)


def test_a_single_series_has_a_time_scale():
    scores, _ = data(Model("rbf", 0.8, 1.0, 4.0), 1, 256)
    assert learn(scores, np.zeros((1, 0)), "rbf", "linear").time_scale == pytest.approx(4, rel=0.25)


def test_noise_makes_up_a_low_variance_and_fits_repeat_exactly():
    scores, points = data(replace(Model("rbf", 0.7, 20.0, 2.0), variance=0.3), 40, 128)
    first, second = (learn(scores, points, "rbf", "constant", least_variance=1.0) for _ in range(2))
    assert first == second
    assert (first.variance, first.signal) == pytest.approx((1, 0.21), rel=0.3)


@pytest.mark.parametrize(("intercept", "fitted"), [(0.0, 0.0), (1.0, pytest.approx(1, abs=0.4))])
def test_a_few_scores_move_the_mean_only_if_chance_cannot_explain_them(intercept, fitted):
    assert learn(*data(Model(intercept=intercept), 1, 30), "rbf", "constant").intercept == fitted
