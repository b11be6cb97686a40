import numpy as np
import pytest

from streamscan.baselines.spatial import Expectation
from streamscan.config.units import DAY, HOUR
from streamscan.detectors.gp.margins import CountMargins
from streamscan.errors import InputError
from tests.feeds import MONDAY, batch_of, monitor_of, scattered
from tests.gp.fields import readings


def follow(batch, places, **keys):
    """The baseline, and the newest normal scores after each slice."""
    monitor = monitor_of(scattered(places), measure="value", **keys)
    baseline, scores = monitor.runners[0].detector.baseline, []
    monitor.add(batch)
    for slice_ in monitor.slicer.finish():
        baseline.observe(slice_)
        scores.append(baseline.readings().normal_scores[-1, 0])
    return baseline, np.array(scores)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_scores_are_roughly_standard_whatever_the_level_scale_and_gaps():
    values = noise(400, 30) * np.geomspace(1e-3, 1e3, 30) + np.linspace(-1e4, 1e4, 30)
    values[noise(30, 400).T > 1] = np.nan
    _, scores = follow(readings(values), 30)
    assert (np.isnan(scores[40:]) == np.isnan(values[40:])).all()
    assert 0.7 < np.nanstd(scores[28:100]) < 1  # narrower while the scales are in doubt
    # A known limit: beside far noisier series of their stream, the quietest are judged up to half wrong.
    np.testing.assert_allclose(np.nanstd(scores[100:], axis=0), 1, atol=0.5)
    np.testing.assert_allclose(np.nanstd(scores[100:, 20:], axis=0), 1, atol=0.15)


def test_daily_and_weekly_patterns_of_each_place_are_learned():
    hour = np.arange(24 * 42)[:, None]
    pattern = np.arange(6) * np.sin(hour * np.pi / 12) + 4 * (hour // 24 % 7 >= 5)
    baseline, scores = follow(readings(50 + pattern + noise(len(hour), 6), step=HOUR), 6, slice="1h")
    np.testing.assert_allclose(baseline.readings().scale[-1, 0], 1.15, atol=0.2)
    assert np.abs(scores[-168:].reshape(7, -1).mean(axis=1)).max() < 0.4


@pytest.mark.parametrize(("kind", "adopted"), [("kie", True), ("fixed", False)])
def test_a_shift_stands_out_for_a_bandwidth_before_it_is_adopted(kind, adopted):
    values = noise(220, 6)
    values[100:, 0] += 50
    _, scores = follow(readings(values), 6, baseline={"kind": kind})
    assert scores[100:150, 0].min() > 6
    assert (np.abs(scores[-30:, 0]).max() < 4) == adopted


def test_given_expectations_are_used_as_they_are():
    expected = np.arange(60.0)[:, None] ** 2 + np.zeros(6)
    baseline, scores = follow(readings(expected + noise(60, 6), expected=expected), 6, baseline={"kind": "given"})
    assert scores[20:].std() == pytest.approx(1, abs=0.15)
    assert baseline.totals()["s0"][1] == pytest.approx(59**2)


def test_constant_and_enormous_values_give_finite_scores():
    values = np.tile([0.0, 5.0, 1e308], (50, 1))
    values[-1] = 1, 6, -1e308
    _, scores = follow(readings(values), 3)
    assert np.abs(scores[20:-1]).max() < 1e-3
    assert np.isfinite(scores[-1]).all() and (np.abs(scores[-1]) > 10).all()


def test_records_of_a_cell_are_averaged_late_ones_included():
    monitor = monitor_of(measure="value")
    monitor.feed(batch_of(MONDAY + DAY * np.array([0, 0, 1, 0, 2]), value=[1.0, 2.0, 7.0, 6.0, 0.0]))
    assert monitor.runners[0].detector.baseline.measurements.means(np.array([0, 1])).ravel().tolist() == [3, 7]


def test_a_population_baseline_is_refused():
    with pytest.raises(InputError, match="population"):
        monitor_of(scattered(3), measure="value", locations="places.csv", baseline={"kind": "population"})


def test_simulated_counts_follow_the_count_model_and_score_as_real_ones():
    expected = np.array([[[0.05, 3.0, 30.0]]])
    cells = Expectation(0 * expected, 0 * expected, expected, np.array([[0.0, 0.2, 0.4]]), np.full((1, 3), 0.1))
    scores, sizes = CountMargins(cells).quiet(noise(20_000, 1, 3), 0, np.arange(3))
    counts, mean = sizes[1][:, 0], expected.ravel()
    np.testing.assert_allclose(counts.mean(axis=0), mean, rtol=0.07)
    np.testing.assert_allclose(counts.var(axis=0), mean + np.array([0.1, 0.3, 0.5]) * mean**2, rtol=0.07)
    np.testing.assert_allclose(scores[:, 0], cells.normal_scores(counts[:, None, None])[:, 0, 0], atol=0.01)
