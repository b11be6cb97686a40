"""Zeros, closures and outages neither blind a series nor make its return a burst."""

import numpy as np
import pytest

from streamscan.config.units import DAY, HOUR, MINUTE
from tests.baselines.following import follow
from tests.feeds import MONDAY, batch_of, daily_curve, monitor_of, opened, panel_batch, slice_of


def told(counts, step=DAY, **keys):
    alerts = opened(monitor_of(**keys).run([panel_batch(counts, step)]))
    return [(slice_of(alert, step), alert.detector, alert.direction) for alert in alerts]


@pytest.mark.parametrize("quiet", [40, 230, 700])
def test_a_burst_is_found_in_a_series_that_has_always_been_zero(quiet):
    assert told([0] * quiet + [500]) == [(quiet, "burst", "high")]


def test_so_is_one_after_a_series_has_expired_for_want_of_rows():
    monitor = monitor_of()
    alerts = monitor.run([batch_of(MONDAY + DAY * np.array([0, 3, 9, 400]), [1, 1, 1, 500])])
    assert [(slice_of(alert), alert.observed) for alert in opened(alerts)] == [(400, 500)]


def test_a_feed_that_is_closed_at_weekends_shows_its_rises():
    rng, doubled = np.random.default_rng(0), [71, 205, 402]
    counts = rng.poisson(300 * rng.lognormal(0, 0.07, 450)) * (np.arange(450) % 7 < 5)
    counts[doubled] = 600
    assert told(counts, false_alarm_every="20y") == [(day, "burst", "high") for day in doubled]


@pytest.mark.parametrize("weekends", [1, 3, 10])
def test_closed_weekends_are_told_a_few_times_and_their_return_not_at_all(weekends):
    day = np.arange(330)
    counts = np.random.default_rng(1).poisson(np.where(day % 7 < 5, 4000, 1500))
    counts[(day % 7 >= 5) & (day >= 140) & (day < 140 + 7 * weekends)] = 0
    counts[327] *= 2
    *closures, rise = told(counts, false_alarm_every="20y")
    assert rise == (327, "burst", "high")
    assert 1 <= len(closures) <= 6 and {alert[1] for alert in closures} == {"gap"}


@pytest.mark.parametrize("days", [1, 10, 70])
def test_an_outage_is_one_gap_and_leaves_the_power_as_it_was(days):
    mean, back = 500 * daily_curve(24 * (44 + days), HOUR), 24 * (40 + days)
    mean[24 * 40 : back] = 0
    mean[back + 84 :][:3] *= 1.5
    alerts = told(np.random.default_rng(2).poisson(mean), HOUR, slice="1h", false_alarm_every="20y")
    assert alerts == [(24 * 40, "gap", "low"), (back + 84, "burst", "high")]


@pytest.mark.parametrize("left", [0.05, 0.3, 0.6])
def test_an_outage_that_begins_and_ends_within_a_slice_is_told_once(left):
    mean = np.full(288 * 6, 400.0)
    mean[1500:1531], mean[[1500, 1530]] = 0, 400 * left
    alerts = told(np.random.default_rng(3).poisson(mean), 5 * MINUTE, slice="5m", false_alarm_every="20y")
    assert alerts == [(1501, "gap", "low")]


@pytest.mark.parametrize(("slice_", "step", "delay"), [("1d", DAY, 0), ("1h", HOUR, 1)])
@pytest.mark.parametrize(
    ("left", "lasts", "news"), [(0.5, 1, True), (0.5, 30, True), (0.01, 3, True), (0.85, 30, False)]
)
def test_by_default_a_large_drop_is_news(slice_, step, delay, left, lasts, news):
    mean = np.full(700, 2000.0)
    mean[650 : 650 + lasts] *= left
    counts, keys = np.random.default_rng(9).poisson(mean), {"slice": slice_, "false_alarm_every": "50y"}
    assert told(counts, step, **keys) == [(650 + delay, "burst", "low")] * news
    assert told(counts, step, detectors=[{"kind": "burst"}], **keys) == []


def test_without_gap_a_burst_in_both_directions_tells_of_a_silence():
    counts = np.random.default_rng(5).poisson(100, 100) * (np.arange(100) < 90)
    assert told(counts, false_alarm_every="20y", detectors=[{"kind": "burst", "direction": "both"}]) == [
        (90, "burst", "low")
    ]


def test_a_silence_expects_no_more_than_the_level_that_it_began_with():
    day = np.arange(900)
    counts = np.random.default_rng(6).poisson(20 * np.exp(2 * np.cos(2 * np.pi * day / 365.25)) * (day < 550))
    alerts = monitor_of(detectors=[{"kind": "gap"}]).run([panel_batch(counts)])
    last = [alert for alert in alerts if alert.status != "close"][-1]
    assert slice_of(last) > 580
    assert last.expected < 2 * counts[520:550].mean() * (slice_of(last) - 549)


def test_a_listed_shutdown_that_spans_weekends_is_no_news_and_hides_no_rise():
    dates = np.datetime64(MONDAY, "ms").astype("M8[D]") + np.arange(1400)
    shut = np.array(["08-01" <= str(date)[5:] <= "08-21" for date in dates])
    counts = np.random.default_rng(7).poisson(np.where(shut | (np.arange(1400) % 7 >= 5), 200, 1000))
    counts[rise := np.flatnonzero(shut)[-5]] *= 2
    alerts = told(counts, holidays=list(map(str, dates[shut])), false_alarm_every="50y")
    assert [alert for alert in alerts if alert[0] > 600] == [(rise, "burst", "high")]


@pytest.mark.parametrize(("shift", "sunday"), [(1, 62), (-1, 300)])
def test_a_change_of_the_users_clocks_is_followed_within_two_days(shift, sunday):
    hour = np.arange(24 * (sunday + 10))
    mean = np.where((hour + shift * (hour >= 24 * sunday + 7)) % 24 // 8 == 1, 3000.0, 1000.0)[:, None]
    monitor, _, expected = follow(np.random.default_rng(8).poisson(mean), HOUR, slice="1h")
    np.testing.assert_allclose(expected[24 * (sunday + 2) + 7 :], mean[24 * (sunday + 2) + 7 :], rtol=0.1)
    assert any("clocks" in warning for warning in monitor.status().warnings)
