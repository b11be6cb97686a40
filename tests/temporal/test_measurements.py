"""`burst` on series of measurements."""

import numpy as np
import pytest

from streamscan.config.units import DAY, MINUTE
from streamscan.state import pack
from tests.feeds import MONDAY, batch_of, daily_curve, monitor_of, opened, panel_batch, slice_of, wandering

STEP, SLICES, ONSET = 5 * MINUTE, 288 * 12, 288 * 11 + 100
KEYS = {"measure": "value", "detectors": [{"kind": "burst", "direction": "both"}]}
GAUGES = {
    "skewed": (lambda rng: 80 * wandering(rng, SLICES, 0.99, 0.1) + rng.exponential(4, SLICES), 120),
    "flat": (lambda _: np.full(SLICES, 100.0), -1),
    "always zero": (lambda _: np.zeros(SLICES), 0.002),
    "stepped": (lambda rng: np.rint(rng.normal(7, 0.3, SLICES)), 5),
    "bounded": (lambda rng: np.minimum(rng.normal(99.8, 0.3, SLICES), 100), -5),
    "around zero": (lambda rng: 10 * daily_curve(SLICES, STEP) - 12 + rng.normal(0, 0.5, SLICES), -6),
    "tiny beside its size": (lambda rng: 1e9 + rng.normal(0, 2, SLICES), 25),
}


def run(values, step=STEP, **keys):
    monitor = monitor_of(**{"slice": "5m"} | KEYS | keys)
    return list(monitor.run([panel_batch(np.ones(np.shape(values)), step, value=values)]))


@pytest.mark.parametrize("gauge", GAUGES)
def test_a_clear_change_is_found_and_little_else(gauge):
    values, change = GAUGES[gauge][0](np.random.default_rng(0)), GAUGES[gauge][1]
    values[ONSET : ONSET + 6] += change
    *others, alert = opened(run(values))
    assert (slice_of(alert, STEP), alert.direction) == (ONSET, "high" if change > 0 else "low") and len(others) <= 1
    slices = (np.datetime64(alert.end[:-1]) - np.datetime64(alert.start[:-1])) // np.timedelta64(5, "m")
    assert alert.observed == pytest.approx(values[ONSET + 1 - slices : ONSET + 1].mean())
    assert alert.observed - alert.expected == pytest.approx(change / slices, rel=0.35, abs=10 * (gauge[:4] == "tiny"))
    assert sum(alert.baseline.values()) == pytest.approx(alert.expected, rel=1e-3, abs=abs(change) / 100)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e12, 0), (1, -1e4)])
def test_the_unit_and_the_origin_change_nothing(scale, offset):
    values = np.random.default_rng(1).normal(50, 2, 600)
    values[[300, 450]] += 14, -14
    plain, other = (opened(run(v, DAY, slice="1d", false_alarm_every="1y")) for v in (values, scale * values + offset))
    assert [alert.time for alert in other] == [alert.time for alert in plain]
    assert {300, 450} <= set(map(slice_of, plain))


def test_false_alarms_come_at_the_rate_set_and_a_rise_is_found():
    values, days = np.random.default_rng(2).normal(50, 2, (2028, 10)), range(100, 2000, 40)
    keys = {"slice": "1d", "false_alarm_every": "20d", "detectors": [{"kind": "burst", "by": ["location"]}]}
    assert 65 <= len(opened(run(values, DAY, **keys))) <= 130
    for n, day in enumerate(days):
        values[day, n % 10] += 8
    assert len(set(days) & set(map(slice_of, run(values, DAY, **keys)))) >= 0.75 * len(days)


def test_a_late_measurement_fills_its_missing_slice():
    day = np.r_[0:80, 81, 82, 80, 83]
    values = np.random.default_rng(3).normal(50, 1, 84) + 40 * (day == 80)
    monitor = monitor_of(**KEYS, false_alarm_every="50y")
    (alert,) = opened(monitor.run([batch_of(MONDAY + day * DAY, value=values)]))
    assert (slice_of(alert), alert.observed) == (82, pytest.approx(values[79:83].mean()))


def test_a_tiny_first_change_and_a_large_size_spoil_nothing():
    values = np.random.default_rng(6).normal(1e6, 1, 600)
    values[1], values[400:499], values[499:502] = values[0] + 1e-9, np.nan, 1e6 + 20
    alerts = run(values, DAY, slice="1d", false_alarm_every="20y")
    assert alerts[0].summary == "“s0” values averaged 1000020 in 1 day, 1000000 expected"
    assert [(a.start[:10], a.end[:10]) for a in alerts if a.status == "close"] == [("2021-05-19", "2021-05-22")]


def test_stated_expectations_and_a_least_ratio():
    expected = 100 + 50 * np.sin(np.arange(200))
    values = expected + np.random.default_rng(4).normal(0, 1, 200)
    values[[120, 170]] = expected[[120, 170]] * [1.2, 2]
    keys = KEYS | {"baseline": {"kind": "given"}, "detectors": [{"kind": "burst", "min_ratio": 1.5}]}
    (alert,) = opened(monitor_of(**keys).run([panel_batch(np.ones(200), value=values, expected=expected)]))
    assert (slice_of(alert), alert.expected) == (170, pytest.approx(expected[170]))


def test_a_backlog_and_a_restart_give_the_same_bytes():
    rng = np.random.default_rng(5)
    time = np.sort(MONDAY + rng.integers(0, 1500 * STEP, 4000))
    feed = batch_of(time, value=rng.lognormal(0, 0.3, 4000) * (1 + 4 * (time // STEP % 600 == 0)))
    keys = KEYS | {"slice": "5m", "false_alarm_every": "1d"}
    plain, before, after = (monitor_of(**keys) for _ in range(3))
    plain.observers.append(lambda *_: None)
    alerts = before.feed(feed[:3000])
    assert after.restore(before.snapshot()) == []
    assert alerts + list(after.run([feed[3000:]])) == list(plain.run([feed])) != []
    assert pack(after.runners[0].state()) == pack(plain.runners[0].state())
