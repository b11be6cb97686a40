"""The short-term state: it equals a plain filter, finds a feed's wander, and lets a sudden step stand out."""

import numpy as np
import pytest

from streamscan.baselines.short_term import ShortTerm
from streamscan.config.units import MINUTE
from tests.baselines.following import follow, grown
from tests.feeds import daily_curve, monitor_of, opened, panel_batch, slice_of, wandering

STEP = 5 * MINUTE


def plain_filter(counts, mean, wander, persistence, day, noise, in_a_day):
    """The textbook's Kalman filter on the equations of `short_term.py`. Returns its predictions of the counts."""
    total, shift, variance, predictions = wander + day, 0.0, wander + day, []
    for t, count in enumerate(counts):
        kept = (persistence * wander + day * (t % in_a_day > 0)) / total
        shift, variance = kept * shift, total - kept**2 * (total - variance)
        predictions.append(expected := mean * (1 + shift))
        gain = variance / (variance + noise + 1 / expected)
        shift, variance = (1 + shift) * (1 + gain * (count / expected - 1)) - 1, (1 - gain) * variance
    return predictions


@pytest.mark.parametrize(("wander", "persistence", "day"), [(0.01, 0.9, 0), (0, 0, 0.01), (0.004, 0.6, 0.02)])
def test_the_state_is_that_of_a_plain_kalman_filter(wander, persistence, day):
    counts, state = (
        np.random.default_rng(0).poisson(np.full(60, 520.0)),
        grown(ShortTerm(np.array([1]), 100, np.float64), 1),
    )
    state.wander[:], state.persistence[:], state.carried[:], state.day[:] = wander, persistence, 1, day
    predictions = []
    for t, count in enumerate(counts):
        means, errors = np.array([500.0]), np.zeros(1)
        state.predict(0, np.array([day], float), t % 24 > 0)
        state.condition(0, 0, 1.0, means, errors)
        predictions.append(means[0])
        state.update(np.array([count], float), means, np.array([0.002]), np.ones(1, bool), np.zeros(1, int), t % 24 + 1)
    np.testing.assert_allclose(predictions, plain_filter(counts, 500, wander, persistence, day, 0.002, 24), rtol=1e-9)


@pytest.mark.parametrize("persistence", [0, 0.6, 0.9])
def test_the_wander_of_a_feed_is_found_and_none_where_there_is_none(persistence):
    rng = np.random.default_rng(1)
    level = np.transpose([wandering(rng, 1500, persistence, 0.1) for _ in range(8)])
    monitor = follow(rng.poisson(400 * level), baseline={"season": [], "bandwidth": "1y"})[0]
    state = monitor.runners[0].detector.baseline.laws.short_term
    if persistence:
        assert np.median(state.persistence) == pytest.approx(persistence, abs=0.12)
        assert np.median(state.wander) == pytest.approx(0.01, rel=0.35)
    else:
        assert np.median(state.wander) == 0
    assert monitor.status().warnings == []


@pytest.mark.parametrize("day", [2, 5, 9])
def test_a_days_own_slices_resolve_the_doubt_about_it(day):
    mean, noon = 5000 * daily_curve(288 * day + 150, STEP), 288 * day + 144
    mean[noon:] *= 1.15
    monitor = monitor_of(slice="5m", baseline={"warmup": "2d"})
    alerts = opened(monitor.run([panel_batch(np.random.default_rng(day).poisson(mean), STEP)]))
    assert [slice_of(alert, STEP) for alert in alerts] == [noon]


def test_a_step_stands_out_from_a_level_that_wanders_further():
    found = strays = 0
    for rng in map(np.random.default_rng, range(6)):
        mean = 20_000 * daily_curve(288 * 16, STEP) * wandering(rng, 288 * 16, 0.999, 0.2)
        mean[-3:] *= 1.3
        alerts = opened(monitor_of(slice="5m").run([panel_batch(rng.poisson(mean), STEP)]))
        steps = [alert for alert in alerts if slice_of(alert, STEP) >= len(mean) - 3]
        found, strays = found + len(steps), strays + len(alerts) - len(steps)
        assert all(np.prod(list(a.baseline.values())) == pytest.approx(a.expected, rel=1e-3) for a in steps)
    assert found >= 5 and strays <= 3  # which is well above the budget, for feeds as young as these


def test_a_wandering_feed_keeps_to_its_budget_and_a_rise_is_found():
    rng = np.random.default_rng(2)
    counts = rng.poisson(50 * np.transpose([wandering(rng, 3000, 0.8, 0.3) for _ in range(10)]))
    assert 0.4 <= len(opened(follow(counts, false_alarm_every="60d")[1])) / 50 <= 1.3
    days = range(300, 3000, 100)
    for n, day in enumerate(days):
        counts[day, n % 10] *= 3
    assert len(set(days) & set(map(slice_of, follow(counts, false_alarm_every="60d")[1]))) >= 0.7 * len(days)


@pytest.mark.parametrize(("slices", "wanders"), [(3, False), (30, True)])
def test_a_few_slices_that_many_series_share_are_no_wander(slices, wanders):
    state, means = grown(ShortTerm(np.array([1]), 100, np.float64), 100), np.full(100, 500.0)
    group, noise = np.zeros(100, int), np.full(100, 0.02)
    for t in range(slices):
        state.update(means * (1 + 0.2 * np.cos(t / 5)), means, noise, np.ones(100, bool), group, 1)
    state.estimate(group, means, noise)
    assert state.wander.any() == wanders
