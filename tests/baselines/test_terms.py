"""Each term is learned, costs little where it is absent, and shows in the alert that it explains."""

import math

import numpy as np
import pytest

from streamscan.config.units import DAY, HOUR, MINUTE
from streamscan.errors import InputError
from tests.baselines.following import error, follow, spatial
from tests.feeds import MONDAY, monitor_of, opened, panel_batch, scattered, settings_of, slice_of

DAYS = np.arange(3 * 365 + 45)
DATES = np.datetime64(MONDAY, "ms").astype("M8[D]") + DAYS
THANKSGIVINGS = np.isin(DATES, np.array(["2020-11-26", "2021-11-25", "2022-11-24"], "M8[D]"))
DAILY = {
    "none": np.ones(len(DAYS)),
    "trend": np.exp(0.7 * DAYS / 365),
    "year": np.exp(0.7 * np.cos(2 * np.pi * (DAYS - 20) / 365.25)),
    "month": np.where(DATES.astype("M8[M]") != (DATES + 1).astype("M8[M]"), 2.0, 1.0),
    "week": np.where(DAYS % 7 >= 5, 0.5, 1.2),
}
STRICT = {"false_alarm_every": "100y"}


@pytest.mark.parametrize("level", [0.05, 100, 1e5])
@pytest.mark.parametrize("term", DAILY)
def test_the_mean_is_followed_to_within_a_fraction_of_the_noise(term, level):
    mean = np.outer(level * DAILY[term], np.ones(6))
    rng, dispersion = np.random.default_rng(0), 1e-3
    _, _, expected = follow(rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape)))
    noise = np.sqrt(mean * (1 + dispersion * mean))
    assert np.sqrt(np.mean(((expected - mean) / noise)[800:] ** 2)) < (0.15 if term == "none" else 0.35)


@pytest.mark.parametrize("term", ["trend", "year", "month", "week"])
def test_an_alert_names_the_term_that_explains_its_expectation(term):
    counts, day = np.random.default_rng(1).poisson(200 * DAILY[term][:, None]), 1121  # the last of January
    counts[day] *= 2
    (alert,) = (a for a in opened(follow(counts, **STRICT)[1]) if slice_of(a) > 800)
    assert math.prod(alert.baseline.values()) == pytest.approx(alert.expected, rel=1e-3)
    assert alert.expected == pytest.approx(200 * DAILY[term][day], rel=0.05)
    terms = {name: factor for name, factor in alert.baseline.items() if name != "level"}
    assert max(terms, key=lambda name: abs(math.log(terms[name]))) == term


@pytest.mark.parametrize("term", ["trend", "year", "month", "week"])
def test_measurements_get_the_same_terms(term):
    mean = 1e6 + 50 * np.log(DAILY[term])
    values = mean[:, None] + np.random.default_rng(2).normal(0, 2, (len(DAYS), 4))
    monitor = monitor_of(scattered(4), measure="value")
    baseline, errors = monitor.runners[0].detector.baseline, []
    monitor.once = True  # no fits and no scans
    monitor.observers.append(lambda *_: errors.append(baseline.readings().expected[-1, 0] - mean[len(errors)]))
    list(monitor.run([panel_batch(np.ones(values.shape), value=values)]))
    assert np.sqrt(np.mean(np.square(errors[800:]))) < 0.7
    assert baseline.readings().scale.mean() == pytest.approx(2, rel=0.15)


def test_a_holiday_and_the_day_after_are_no_news_but_a_rise_on_one_is():
    mean = 300 * np.where(THANKSGIVINGS, 0.3, np.where(np.roll(THANKSGIVINGS, 1), 1.7, 1))[:, None]
    counts = np.random.default_rng(3).poisson(mean)
    keys = STRICT | {"detectors": [{"kind": "burst", "direction": "both"}]}
    assert len(opened(follow(counts, **keys)[1])) == 3
    assert not follow(counts, holidays="US", **keys)[1]
    counts[last := np.flatnonzero(THANKSGIVINGS)[-1]] = 300
    (alert,) = opened(follow(counts, holidays=["us", "2020-03-02"], **keys)[1])
    assert (slice_of(alert), alert.direction) == (last, "high")
    assert alert.baseline["holiday"] == pytest.approx(0.3, rel=0.2)


def test_listed_dates_share_one_effect_and_survive_a_restart():
    dates = [40, 70, 100, 130]
    mean = np.where(np.isin(np.arange(140), dates), 60, 300)[:, None]
    batch = panel_batch(np.random.default_rng(4).poisson(mean))
    keys = {"holidays": [str(DATES[day]) for day in dates]}
    before, after = monitor_of(**keys), monitor_of(**keys)
    before.feed(batch[:120])
    assert after.restore(before.snapshot()) == []
    after.feed(batch[120:132])
    assert after.runners[0].detector.totals()["s0"][1] == pytest.approx(60, rel=0.2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"holidays": "Narnia"}, "not a country code"),
        ({"holidays": "XX"}, "not a country code"),
        ({"holidays": ["DE-QQ"]}, "use one of .*DE-BY"),
        ({"holidays": ["2024-13-01"]}, "not a date"),
        ({"holidays": "US", "slice": "1mo"}, "cannot show a holiday"),
        ({"holidays": "US", "baseline": {"kind": "given"}}, "learns no calendar"),
        ({"baseline": {"season": ["hour"]}}, "cannot show an hour"),
    ],
)
def test_a_calendar_that_cannot_be_used_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        settings_of(**keys)


def test_a_smooth_day_and_a_job_on_the_hour_are_learned_at_high_counts():
    minute = 5 * np.arange(16 * 288)
    shape = np.exp(0.8 * np.cos(2 * np.pi * minute / 1440)) * np.where(minute // 1440 % 7 >= 5, 0.6, 1)
    mean = np.outer(3000 * shape * np.where(minute % 60, 1, 2), np.ones(2))
    counts = np.random.default_rng(5).poisson(mean)
    counts[-12] += 3000
    _, alerts, expected = follow(counts, 5 * MINUTE, slice="5m", **STRICT)
    assert error(expected[-500:], mean[-500:]) < 0.4
    (alert,) = opened(alerts)
    assert alert.baseline["hour"] == pytest.approx(2 / (13 / 12), rel=0.1)


def test_single_minutes_of_the_hour_are_learned_without_a_day():
    mean = np.where(np.arange(1500) % 60 == 7, 220.0, 20.0)[:, None]
    _, _, expected = follow(np.random.default_rng(6).poisson(mean), MINUTE, slice="1m", baseline={"season": ["hour"]})
    assert error(expected[-300:], mean[-300:]) < 0.25


def test_day_and_week_follow_local_time():
    hour = np.arange(24 * 7 * 8) - 5  # January in New York
    shape = np.where((hour % 24 >= 9) & (hour % 24 < 17) & (hour // 24 % 7 < 5), 5, 1)
    counts = np.random.default_rng(2).poisson(100 * shape)[:, None]
    baseline = spatial(counts, HOUR, window=96, slice="1h", timezone="America/New_York")
    np.testing.assert_allclose(baseline.expectation().expected.ravel(), 100 * shape[-96:], rtol=0.15)


def test_the_first_weekend_is_no_alarm():
    slices = np.arange(10 * 288)
    mean = np.where(slices // 288 % 7 >= 5, 400, 1000)[:, None]
    both = [{"kind": "burst", "direction": "both"}]
    assert not follow(np.random.default_rng(7).poisson(mean), 5 * MINUTE, slice="5m", detectors=both, **STRICT)[1]


def test_a_new_weekly_pattern_is_learned_within_five_weeks():
    day = np.arange(260)
    mean = np.where(day < 140, 100, np.array([300, 100, 100, 100, 100, 0, 0])[day % 7])[:, None]
    _, alerts, expected = follow(np.random.default_rng(8).poisson(mean), **STRICT)
    assert alerts and slice_of(alerts[-1]) < 140 + 42
    np.testing.assert_allclose(expected[140 + 42 :], mean[140 + 42 :], rtol=0.2, atol=3)


@pytest.mark.parametrize("first", [30, 200])
def test_one_spike_is_not_learned_as_a_season(first):
    counts = np.random.default_rng(4).poisson(20, (24 * 28, 1))
    counts[first] = 2000
    assert follow(counts, HOUR, slice="1h")[2][first + 8 * 24 :].max() < 30


def test_sparse_series_borrow_their_streams_week_and_a_new_one_starts_with_it():
    week = np.where(np.arange(200) % 7 >= 5, 0.4, 1.24)
    counts = np.random.default_rng(9).poisson(np.outer(0.1 * week, np.ones(300))).astype(float)
    batch = panel_batch(counts)
    monitor = monitor_of(detectors=[{"kind": "burst", "by": ["location"]}])
    batch.count[-300] = 1
    list(monitor.run([batch[(batch.labels["location"].codes != 0) | (batch.time > MONDAY + 197 * DAY)]]))
    terms = monitor.runners[0].detector.baseline.learner.model.terms(MONDAY + 201 * DAY, np.arange(300))
    newest = monitor.runners[0].detector.series.keys.names.index("p0")
    assert np.exp(np.quantile(terms["week"], [0.05, 0.95])) == pytest.approx(0.4, rel=0.35)
    assert np.exp(terms["week"][newest]) == pytest.approx(0.4, rel=0.2)


def test_a_district_that_grows_beside_one_that_shrinks_is_no_cluster():
    geography, rng = scattered(12), np.random.default_rng(10)
    mean = 100 * np.exp(np.outer(np.arange(500) / 365, np.where(geography.coordinates[:, 0] < 50, 0.6, -0.6)))
    counts = rng.poisson(mean)
    counts[480:483, 0] += rng.poisson(4 * np.sqrt(mean[480:483, 0]))
    monitor = monitor_of(geography, false_alarm_every="10y", detectors=[{"kind": "circle", "neighbors": 4}])
    late = [alert for alert in opened(monitor.run([panel_batch(counts)])) if slice_of(alert) > 200]
    assert [(480 <= slice_of(alert) < 483, "p0" in alert.locations) for alert in late] == [(True, True)]


def test_the_first_day_and_weekend_leave_no_error_behind():
    minute = 15 * np.arange(17 * 96)
    shape = np.exp(0.8 * np.cos(2 * np.pi * (minute / 1440 - 0.58))) * np.where(minute // 1440 % 7 >= 5, 0.6, 1)
    mean = np.outer(20_000 * shape, np.ones(2))
    _, alerts, expected = follow(np.random.default_rng(6).poisson(mean), 15 * MINUTE, slice="15m", **STRICT)
    bias = (expected / mean - 1).reshape(17, -1).mean(axis=1)
    assert np.abs(bias[[3, 4, *range(7, 17)]]).max() < 0.01
    assert not alerts


@pytest.mark.parametrize(("growth", "swing"), [(0.4, 0), (1.1, 0), (0, 0.5)])
def test_a_first_year_of_growth_or_of_seasons_keeps_to_the_budget_and_finds_a_rise(growth, swing):
    days, false_alarms, found = DAYS[:240], 0, 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mean = 100 * np.exp(growth * days / 365 + swing * np.cos(2 * np.pi * (days / 365 + rng.random())))
        counts = rng.poisson(mean * np.where(days == days[-1], 2.2, 1))
        alerts = follow(counts[:, None], false_alarm_every="100d")[1]
        false_alarms += sum(slice_of(alert) < days[-1] for alert in opened(alerts))
        found += any(slice_of(alert) == days[-1] and alert.status != "close" for alert in alerts)
        assert not any("year" in alert.baseline for alert in alerts)  # it cannot be told from the trend yet
    assert false_alarms <= 1.5 * 10 * (240 - 28) / 100
    assert found >= 9


@pytest.mark.parametrize(
    ("first", "length", "factor"), [(3, 1, 20_000), (32, 1, 20_000), (32, 4, 20_000), (40, 20, 10), (40, 20, 0)]
)
def test_an_early_incident_leaves_no_pattern_behind(first, length, factor):
    mean = 50 * DAILY["week"][:260, None]
    counts = np.random.default_rng(0).poisson(mean)
    counts[first : first + length] *= factor
    monitor, _, expected = follow(counts)
    assert error(expected[160:], mean[160:]) < 0.5
    assert monitor.status().detectors[0].sensitivity.ratio < 1.5
