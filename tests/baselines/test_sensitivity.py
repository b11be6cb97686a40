"""A monitor says what it can find, and when its baseline is costing it power."""

import numpy as np
import pytest

from benchmarks import stated_sensitivity
from tests.baselines.following import follow, spatial
from tests.feeds import monitor_of, panel_batch, scattered, slice_of


@pytest.mark.parametrize(
    "keys",
    [
        {"detectors": [{"kind": "burst", "by": ["location"], "window": "4d"}]},
        {"detectors": [{"kind": "burst", "by": ["location"], "window": "4d", "direction": "low"}]},
        {"detectors": [{"kind": "burst", "by": ["location"], "window": "4d"}], "calibration": "history"},
        {"detectors": [{"kind": "circle", "window": "4d", "neighbors": 1}]},
    ],
    ids=["burst", "drop", "history", "circle"],
)
def test_a_change_of_the_detectable_ratio_is_found_about_half_the_time(keys):
    rng = np.random.default_rng(0)

    def draw(mean):
        return rng.poisson(mean * rng.gamma(50, 0.02, mean.shape))

    past, trained = panel_batch(draw(np.full((500, 8), 60.0))), monitor_of(scattered(8), **keys)
    trained.feed(past)
    sensitivity, snapshot, found = trained.status().detectors[0].sensitivity, trained.snapshot(), []
    assert sensitivity.slices == 4
    for trial in range(60):
        mean, monitor = np.full((4, 8), 60.0), monitor_of(scattered(8), **keys)
        mean[:, trial % 8] *= sensitivity.ratio
        monitor.restore(snapshot)
        alerts = monitor.run([panel_batch(draw(mean), start=past.time[-1] + 86_400_000)])
        found.append(any(f"p{trial % 8}" in alert.locations and slice_of(alert) >= 500 for alert in alerts))
    assert 0.3 <= np.mean(found) <= 0.75


def test_each_detector_says_in_a_sentence_what_it_can_find():
    monitor = monitor_of()
    assert [runner.can_find for runner in monitor.status().detectors] == ["", ""]
    monitor.feed(panel_batch(np.random.default_rng(0).poisson(2, 300)))
    burst, gap = (runner.can_find for runner in monitor.status().detectors)
    assert burst.startswith("burst can find, half the time, a rise to 2.") and "over 4 days" in burst
    assert gap in {f"gap can find a silence of {days} days in its median series" for days in (4, 5)}


@pytest.mark.parametrize(
    ("shape", "keys", "warning"),
    [
        (np.ones(300), {}, None),
        (np.where(np.arange(300) % 7 < 5, 1, 0.5), {}, None),
        (np.where(np.arange(300) % 7 < 5, 1, 0.5), {"season": []}, "errors repeat every 7 days"),
        (np.where(np.arange(300) % 10 < 3, 2, 1), {}, "errors repeat every 10 days"),
        (np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.04, 300))), {"bandwidth": "1y"}, None),
    ],
)
def test_structure_left_in_the_errors_is_warned_of(shape, keys, warning):
    monitor, _, _ = follow(np.random.default_rng(1).poisson(np.outer(300 * shape, np.ones(3))), baseline=keys)
    assert [text[: len(warning or "")] for text in monitor.status().warnings] == ([warning] if warning else [])


def test_a_spatial_scan_has_no_short_term_state_and_warns_of_a_wandering_level():
    level = 300 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.04, 300)))
    baseline = spatial(np.random.default_rng(1).poisson(np.outer(level, np.ones(3))), baseline={"bandwidth": "1y"})
    assert baseline.warnings()[0].startswith("errors carry over")


@pytest.mark.parametrize("age", ["warm-up", "month", "year"])
@pytest.mark.parametrize("feed", stated_sensitivity.FEEDS)
def test_the_stated_size_is_found_about_half_the_time_at_any_age(feed, age):
    seeds = 12 if (feed, age) == ("spiky", "year") else 4  # it lies near the limit, so it takes all the benchmark's
    assert 0.3 <= stated_sensitivity.share_found(feed, age, seeds) <= 0.7
