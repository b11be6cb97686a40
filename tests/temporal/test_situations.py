"""What users of monitoring tools run into, and what must happen."""

import numpy as np
import pytest

from streamscan.config.units import DAY, HOUR, MINUTE
from streamscan.ingest.batch import Batch
from streamscan.timeline import series
from tests.feeds import MONDAY, batch_of, monitor_of, opened, panel_batch, scattered, slice_of

BOTH = [{"kind": "burst", "by": ["location"], "direction": "both"}, {"kind": "gap", "by": ["location"]}]
STRICT = {"false_alarm_every": "100y", "detectors": BOTH}


def steady(days, places=3, mean=50, seed=0):
    return np.random.default_rng(seed).poisson(mean, (days, places)).astype(float)


def without_zeros(counts):
    batch = panel_batch(counts)
    return batch[batch.count != 0]


def run(counts, **keys):
    return list(monitor_of(**STRICT | keys).run([without_zeros(counts)]))


def date(day):
    return str(np.datetime64(MONDAY + day * DAY, "ms"))[:10]


def test_a_gap_is_reported_while_it_lasts_and_a_night_is_none():
    minute = np.arange(20 * 288) * 5
    counts = np.random.default_rng(0).poisson(np.where(minute % 1440 < 360, 0, 4))
    outage = 18 * 288 + 144
    counts[outage : outage + 36] = 0
    monitor = monitor_of(slice="5m", baseline={"season": ["day"]}, detectors=[{"kind": "gap"}])
    batch = panel_batch(counts, 5 * MINUTE)
    alerts = list(monitor.run([batch[batch.count > 0]]))
    steps = [(alert.status, slice_of(alert, 5 * MINUTE) - outage) for alert in alerts]
    assert [status for status, _ in steps if status != "update"] == ["open", "close"]
    assert 1 <= steps[0][1] <= 4
    assert 36 <= steps[-1][1] <= 38
    assert alerts[0].start == f"{date(18)}T12:00:00Z"


@pytest.mark.parametrize("hourly", [True, False], ids=["round the clock", "working hours"])
def test_days_of_23_and_25_hours_raise_nothing(hourly):
    monitor = monitor_of(timezone="Europe/Berlin", **STRICT)
    first = monitor.calendar.index(MONDAY)
    starts = np.array([monitor.calendar.start(first + day) for day in range(331)])
    hours = np.diff(starts) / HOUR
    assert {23, 25} < set(hours)
    counts = np.random.default_rng(0).poisson(10_000 * (hours if hourly else 24 + 0 * hours))
    assert not list(monitor.run([batch_of(starts[:-1], counts)]))


def test_zero_against_a_zero_baseline_raises_nothing():
    assert not list(monitor_of(**STRICT).run([panel_batch(np.zeros((200, 3)))]))


def test_a_large_new_series_is_told_once_and_then_judged_by_its_own_level():
    counts = steady(140, places=20, mean=2)
    counts[:, 0] = np.r_[np.zeros(80), steady(60, 1, 500)[:, 0]]
    counts[130, 0] = 1500
    assert [(slice_of(a), a.locations) for a in opened(run(counts))] == [(80, ["p0"]), (130, ["p0"])]


def test_a_listed_place_was_watched_before_its_first_case():
    counts = steady(100, places=20, mean=0.2)
    counts[:, 0] = np.r_[np.zeros(99), 15]
    (alert,) = monitor_of(scattered(20), **STRICT).run([without_zeros(counts)])
    assert alert.locations == ["p0"]


def test_warm_up_shows_its_progress_and_cause():
    monitor = monitor_of(baseline={"warmup": "39d"}, detectors=[{"kind": "topic"}])
    batch = panel_batch(steady(200, places=1))
    seen = []
    for begin, end in ((0, 11), (11, 30), (30, 200)):
        monitor.feed(batch[begin:end])
        progress = monitor.status().detectors[0].progress
        seen.append((round(progress.warmup, 2), progress.waiting_for))
    assert seen == [(0.25, "history to learn from"), (0.28, "past scores to calibrate against"), (1, "")]
    monitor = monitor_of(baseline={"warmup": "39d"}, detectors=[{"kind": "burst"}])
    monitor.feed(batch[:11])
    assert monitor.status().detectors[0].progress.waiting_for == "30 more slices"


def test_missing_is_left_out_and_zero_is_data():
    counts = steady(100)
    counts[60:90, 0] = np.nan
    assert not run(counts)
    counts[60:90, 0] = 0
    assert {(alert.detector, slice_of(alert)) for alert in opened(run(counts))} == {("gap", 60)}


@pytest.mark.parametrize("detector", [BOTH[0], {"kind": "circle"}], ids=["burst", "circle"])
def test_places_with_their_own_weekends_raise_nothing(detector):
    geography = scattered(30)
    weekend = np.where(geography.coordinates[:, 0] < 25, 3.0, 0.4)
    mean = 40 * np.where(np.arange(300)[:, None] % 7 >= 5, weekend, 1)
    monitor = monitor_of(geography, false_alarm_every="20y", detectors=[detector])
    assert not list(monitor.run([panel_batch(np.random.default_rng(0).poisson(mean))]))


def test_a_long_spike_does_not_become_its_own_baseline():
    counts = steady(200, places=1)
    counts[100:130] = steady(30, 1, 500)
    alerts = run(counts)
    assert [alert.status for alert in alerts if alert.status != "update"] == ["open", "close"]
    assert slice_of(alerts[-1]) >= 130


@pytest.mark.parametrize("new_mean", [5, 5000])
def test_a_lasting_shift_is_adopted_and_the_next_spike_is_seen(new_mean):
    counts = np.concatenate([steady(100, 1, 200), steady(300, 1, new_mean)])
    counts[300] = 2 * new_mean + 30
    steps = [(a.status, slice_of(a)) for a in run(counts, detectors=BOTH[:1]) if a.status != "update"]
    assert [status for status, _ in steps] == ["open", "close", "open", "close"]
    assert steps[0][1] == 100
    assert 128 < steps[1][1] < 190
    assert steps[2][1] == 300


def test_a_retired_series_expires_and_frees_its_place(monkeypatch):
    monkeypatch.setattr(series, "MAX_SERIES", 3)
    counts = steady(200, places=4)
    counts[60:, 0] = counts[:70, 3] = 0
    monitor = monitor_of(**STRICT | {"detectors": BOTH[1:], "baseline": {"expire": "30d"}})
    alerts = list(monitor.run([without_zeros(counts)]))
    assert alerts[-1].status == "close"
    assert 90 <= slice_of(alerts[-1]) <= 102
    assert monitor.runners[0].detector.series.keys.names == ["p1", "p2", "p3"]
    assert "at most 3 series" in monitor.status().warnings[0]


@pytest.mark.parametrize(("mute", "learn"), [(True, False), (True, True), (False, False)])
@pytest.mark.parametrize("during", [0, 400])
def test_periods_mute_alerts_or_skip_learning(mute, learn, during):
    counts = steady(100, places=1)
    counts[60:64] = during
    period = {"start": date(60), "end": date(64), "mute": mute, "learn": learn}
    monitor = monitor_of(periods=[period], **STRICT)
    alerts = list(monitor.run([panel_batch(counts)]))
    assert any(slice_of(alert) < 64 for alert in alerts) != mute
    if mute:  # a level that was to be learned is the baseline afterwards, unless it was an outage
        assert [alert.direction for alert in opened(alerts)] == (["low"] if learn and during else [])
    assert learn or monitor.runners[0].detector.baseline.learned[0] == 100 - 8 - 4


def test_an_excused_hole_is_no_gap():
    counts = steady(100)
    counts[60:70] = 0
    monitor = monitor_of(**STRICT)
    monitor.excuse(MONDAY + 60 * DAY, MONDAY + 70 * DAY)
    assert not list(monitor.run([without_zeros(counts)]))


def test_hundreds_of_series_failing_together_are_one_bounded_incident():
    counts = steady(60, places=1000)
    counts[50:, :800] = 0
    (alert,) = opened(run(counts, detectors=BOTH[1:]))
    assert len(alert.locations) == 500
    assert "and 796 more" in alert.summary
    assert len(alert.to_json()) < 10_000


def test_separate_failures_are_separate_incidents_with_stable_ids():
    counts = steady(120)
    counts[60:80, 0] *= 4
    counts[65, 0] /= 4  # a lull is not the end
    counts[70:75, 1] *= 4
    alerts = run(counts)
    by_incident = {}
    for alert in alerts:
        by_incident.setdefault(alert.incident, []).append((alert.status, *alert.locations))
    assert [(steps[0], steps[-1]) for steps in by_incident.values()] == [
        (("open", "p0"), ("close", "p0")),
        (("open", "p1"), ("close", "p1")),
    ]
    assert len({alert.id for alert in alerts}) == len(alerts)


def test_a_late_record_counts_inside_the_window_and_is_dropped_beyond_it():
    monitor = monitor_of(**STRICT)
    batch = panel_batch(steady(62))
    assert not monitor.feed(batch[batch.time <= MONDAY + 60 * DAY])
    late = batch_of([MONDAY + 58 * DAY, MONDAY + 20 * DAY], 300, stream="s0", location="p1")
    (alert,) = monitor.feed(Batch.concat([late, batch[batch.time > MONDAY + 60 * DAY]]))
    assert (alert.locations, alert.start) == (["p1"], f"{date(57)}T00:00:00Z")
    assert (monitor.status().late, monitor.status().dropped) == (1, 1)


def test_a_feed_that_ends_part_way_through_a_slice_is_no_drop():
    times = np.sort(np.random.default_rng(0).integers(MONDAY, MONDAY + 60 * DAY + 2 * HOUR, 30_000))
    assert not list(monitor_of(**STRICT).run([batch_of(times)]))


def noisy(shape, mean, spread, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(mean * rng.lognormal(0, spread, shape)).astype(float)


@pytest.mark.parametrize("seed", range(4))
def test_huge_counts_are_judged_by_their_own_noise(seed):
    counts = np.column_stack([noisy(200, 1e6, 0.05, seed), steady(200, places=9, mean=3, seed=seed)])
    assert not run(counts[:, :1])
    assert not run(counts)


def test_a_new_stream_has_a_warm_up_of_its_own():
    hour = np.arange(24 * 40)
    counts = noisy((len(hour), 2, 1), 500 * (1.1 + np.sin(hour / 24 * 2 * np.pi))[:, None, None], 0.05)
    counts[: 24 * 20, 1] = 0
    batch = panel_batch(counts, HOUR)
    monitor = monitor_of(slice="1h", false_alarm_every="10y", detectors=[{"kind": "burst"}])
    assert not list(monitor.run([batch[batch.count > 0]]))


def test_what_is_left_of_a_window_after_a_hole_is_no_alarm():
    counts = noisy((2500, 1), 200, 0.4)
    for start in range(500, 2400, 150):
        counts[start : start + 70] = np.nan
    monitor = monitor_of(slice="1h", baseline={"season": []}, false_alarm_every="20y", detectors=BOTH[:1])
    assert not list(monitor.run([panel_batch(counts, HOUR)]))


def test_a_drop_after_a_spike_is_reported():
    counts = steady(100, places=1, mean=100)
    counts[80], counts[90:93] = 5000, 20
    assert any(a.direction == "low" and slice_of(a) == 90 for a in run(counts, detectors=BOTH[:1]))


def test_a_closing_alert_spans_the_incident_and_no_more():
    counts = steady(120, places=1)
    counts[80:82] = 200
    closing = run(counts, detectors=BOTH[:1])[-1]
    assert (closing.status, closing.start[:10], closing.end[:10]) == ("close", date(80), date(82))


def test_a_series_that_returns_from_a_long_outage_is_no_burst():
    counts = steady(300, places=1, mean=100)
    counts[60:160] = 0
    assert {alert.direction for alert in run(counts)} == {"low"}


def test_a_host_that_only_reports_zeros_is_no_gap():
    counts = steady(500, places=10, mean=100)
    counts[:, 0] = 0
    assert not list(monitor_of(**STRICT | {"detectors": BOTH[1:]}).run([panel_batch(counts)]))


def test_a_warm_up_inside_a_period_waits_for_its_end():
    counts = steady(150, places=1)
    counts[140] = 500
    keys = {"periods": [{"start": date(0), "end": date(50)}], "baseline": {"kind": "fixed"}}
    assert [slice_of(alert) for alert in opened(run(counts, **keys))] == [140]


def test_a_series_whose_records_always_come_late_is_watched():
    counts = steady(100, places=2)
    counts[90, 1] = 5000
    batch = panel_batch(counts)
    arrival = batch.time + 1.5 * DAY * batch.labels["location"].codes
    monitor = monitor_of(**STRICT | {"detectors": [{"kind": "burst", "by": ["location"]}]})
    assert [(a.locations, slice_of(a)) for a in opened(monitor.run([batch[np.argsort(arrival)]]))] == [(["p1"], 91)]


def test_quarters_have_their_own_seasonal_factors():
    monitor = monitor_of(slice="3mo", baseline={"season": ["year"]})
    starts = [monitor.calendar.start(quarter) for quarter in range(41)]
    list(monitor.run([batch_of(starts, np.resize([2000, 500, 500, 1000], 41))]))
    assert monitor.runners[0].detector.totals()[""][1] == pytest.approx(2000, rel=0.1)
