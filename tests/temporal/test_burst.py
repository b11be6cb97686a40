import math

import numpy as np
import pytest
from scipy import stats

from streamscan.scans.bursts import AlertLimits, OwnPast, Prediction, burst_margins, critical_table, onset_rate
from streamscan.scans.tails import log_normal_tail, normal_score
from tests.feeds import MONDAY, batch_of, monitor_of, opened, panel_batch, quiet_counts, scattered, slice_of

BY_PLACE = {"kind": "burst", "by": ["location"]}


def run(counts, **keys):
    return list(monitor_of(**keys).run([panel_batch(counts)]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_screening_loses_no_series(seed, sign):
    rng, lengths, series = np.random.default_rng(seed), (1, 4, 16), 400
    rate, exposure = np.exp(rng.uniform(-5, 7, series)), np.outer(lengths, np.ones(series))
    dispersion = rng.choice([0, 0.01, 0.5, 5], (3, series))
    counts = rng.poisson(rate * exposure * np.exp(rng.normal(0, 1, (3, series)))).astype(float)
    tables = np.stack([critical_table(length, 1e-5, True) for length in lengths])
    plain = np.full(series, -np.inf)
    for (w, i), count in np.ndenumerate(counts):
        mean, spread = rate[i] * exposure[w, i], dispersion[w, i]
        if sign * (count - mean) > 0 and max(count, mean) >= 2:
            level = np.interp(math.log(mean / (1 + spread * mean)), *tables[w]) if sign > 0 else tables[w, 1, -1]
            plain[i] = max(plain[i], level - log_normal_tail(sign * normal_score(count, mean, spread)))
    sums, own = Prediction(counts, counts, rate * exposure, dispersion, rate * exposure), OwnPast.unknown(series)
    arguments = (
        sums,
        np.array(lengths),
        np.outer([0, 3], np.ones(series, int)),
        tables,
        own,
        sign,
        AlertLimits(2.0, 1.0),
    )
    np.testing.assert_allclose(burst_margins(*arguments, -5.0, False)[0], np.where(plain > -5, plain, -np.inf))
    assert burst_margins(*arguments, -5.0, True)[0].max() == pytest.approx(plain.max())


@pytest.mark.parametrize(("k", "mean", "slices"), [(12, 4.0, 1), (6, 1.0, 8), (75, 50.0, 4), (75, 50.0, 32)])
def test_onset_rate_matches_a_stepping_window(k, mean, slices):
    total = np.cumsum(np.random.default_rng(0).poisson(mean / slices, 4_000_000))
    over = np.flatnonzero(total[slices:] - total[:-slices] >= k)
    onsets = (np.diff(over) > max(2, slices // 2)).sum()
    assert onsets / len(total) == pytest.approx(onset_rate(k, mean, slices, False), rel=0.25)


def test_the_table_holds_the_largest_mean_at_which_each_count_is_critical():
    for k, log_mean in enumerate(critical_table(8, 1e-6, False)[0, :40], start=1):
        assert (
            onset_rate(k, math.exp(log_mean), 8, False)
            <= 1.000001e-6
            < onset_rate(k, math.exp(log_mean) * 1.001, 8, False)
        )


@pytest.mark.parametrize("kind", ["poisson", "overdispersed", "seasonal"])
def test_false_alarms_come_at_the_rate_set(kind):
    alerts = run(quiet_counts(kind, 2028, scattered(30)), false_alarm_every="20d", detectors=[BY_PLACE])
    assert 65 <= len(opened(alerts)) <= 130


@pytest.mark.parametrize("kind", ["poisson", "overdispersed", "seasonal"])
def test_false_gaps_come_at_the_rate_set(kind):
    detectors = [{"kind": "gap", "by": ["location"]}]
    alerts = run(quiet_counts(kind, 2028, scattered(30)), false_alarm_every="20d", detectors=detectors)
    assert 65 <= len(opened(alerts)) <= 130


def test_detectors_and_directions_share_one_budget():
    detectors = [{**BY_PLACE, "direction": "both"}, {"kind": "gap", "by": ["location"]}, {"kind": "burst"}]
    alerts = run(quiet_counts("poisson", 2028, scattered(30)), false_alarm_every="20d", detectors=detectors)
    assert 55 <= len(opened(alerts)) <= 125


def test_history_holds_the_rate_where_the_model_cannot():
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 * (1 + rng.pareto(1.5, 12_000) * (rng.random(12_000) < 0.1)))
    keys = {"false_alarm_every": "300d", "detectors": [{"kind": "burst"}]}
    assert len(opened(run(counts, **keys))) > 80
    assert 25 <= len(opened(run(counts, calibration="history", **keys))) <= 55


@pytest.mark.parametrize("first", [40, 500], ids=["before it is ready", "later"])
def test_a_huge_incident_does_not_blind_history_to_the_next(first):
    counts = np.random.default_rng(1).poisson(50, 900)
    counts[first : first + 10], counts[700] = 1_000_000, 200
    alerts = run(counts, calibration="history", false_alarm_every="1y", detectors=[{"kind": "burst"}])
    assert 700 in {slice_of(alert) for alert in opened(alerts)}


def test_a_drop_short_of_silence():
    counts = np.random.default_rng(2).poisson(100, 120)
    counts[100:] = 55
    assert not run(counts, false_alarm_every="10y", detectors=[{"kind": "burst"}, {"kind": "gap"}])
    (alert,) = opened(run(counts, false_alarm_every="10y", detectors=[{"kind": "burst", "direction": "low"}]))
    assert (alert.direction, alert.observed, slice_of(alert)) == ("low", 55, 100)


def test_increase_picks_a_longer_window_for_a_slower_series():
    counts = np.random.default_rng(3).poisson([2, 200], (500, 2))
    counts[450:] *= 2
    alerts = run(
        counts, false_alarm_every="20y", baseline={"bandwidth": "200d"}, detectors=[{**BY_PLACE, "increase": 2}]
    )
    days = {
        a.locations[0]: (np.datetime64(a.end[:10]) - np.datetime64(a.start[:10])).astype(int) for a in opened(alerts)
    }
    assert days["p1"] == 1
    assert 10 <= days["p0"] <= 32


def test_an_increase_that_needs_too_long_a_window_says_so():
    monitor = monitor_of(detectors=[{"kind": "burst", "increase": 1.1}])
    list(monitor.run([panel_batch(np.ones(80))]))
    assert "longer `bandwidth`" in monitor.status().warnings[0]


def test_a_fixed_baseline_never_adopts_a_shift():
    counts = np.random.default_rng(4).poisson(np.where(np.arange(600) < 100, 50, 100))
    alerts = run(
        counts, baseline={"kind": "fixed", "warmup": "60d"}, false_alarm_every="10y", detectors=[{"kind": "burst"}]
    )
    assert [alert.status for alert in alerts if alert.status != "update"] == ["open"]


def test_the_confidence_bound_keeps_the_chance_of_any_alarm_below_alpha_plus_beta():
    series, days, alpha, beta = 2000, 200, 0.05, 0.05
    counts = np.random.default_rng(5).poisson(3, (20 + days, series))
    keys = {"false_alarm_every": f"{days / alpha / series}d", "detectors": [{**BY_PLACE, "window": "5d"}]}
    monitor = monitor_of(baseline={"kind": "fixed", "warmup": "20d", "confidence": 1 - beta}, **keys)
    alarmed = {place for alert in monitor.run([panel_batch(counts)]) for place in alert.locations}
    assert 0 < len(alarmed) / series <= alpha + beta
    level, total = monitor.runners[0].detector.baseline.learner.model.level, counts[:20, 0].sum()
    assert stats.poisson.cdf(total, 20 * level.confidence_bound(0.95, 1)[0]) == pytest.approx(0.05)
    assert stats.poisson.sf(total - 1, 20 * level.confidence_bound(0.95, -1)[0]) == pytest.approx(0.05)


def test_given_expectations_need_no_warm_up():
    monitor = monitor_of(baseline={"kind": "given"}, detectors=[{"kind": "burst"}])
    (alert,) = monitor.run([panel_batch([30], expected=[4.5])])
    assert (alert.observed, alert.expected) == (30, 4.5)


def test_population_shares_set_the_expectation():
    geography = scattered(4, population=np.array([100.0, 100, 100, 700]))
    monitor = monitor_of(geography, locations="unused.csv", baseline={"kind": "population"}, detectors=[BY_PLACE])
    (alert,) = monitor.run([panel_batch([[50, 5, 5, 40]])])
    assert (alert.locations, alert.observed, alert.expected) == (["p0"], 50, 10)


def test_series_split_by_any_fields():
    day, host, zone = (axis.ravel() for axis in np.meshgrid(np.arange(60), ["a", "b\x1f"], ["east", "west"]))
    count = np.where((day == 59) & (host == "a") & (zone == "west"), 90, 20)
    monitor = monitor_of(detectors=[{"kind": "burst", "by": ["host", "zone"]}])
    (alert,) = monitor.run([batch_of(MONDAY + day * 86_400_000, count, host=host, zone=zone)[np.argsort(day)]])
    assert alert.attributes == {"host": ["a"], "zone": ["west"]}
    assert alert.summary == "90 events with host a; zone west in 1 day, 20 expected"
