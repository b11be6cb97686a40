import numpy as np
import pytest
from scipy import stats

from streamscan.baselines.tail import TailCorrection
from streamscan.scans.tails import count_at, log_mass, normal_score, normal_scores
from tests.baselines.following import follow, grown, spatial
from tests.feeds import monitor_of, opened, panel_batch, scattered, slice_of

BY_PLACE = [{"kind": "burst", "by": ["location"]}]


def test_dispersion_tells_fresh_noise_from_lasting_noise():
    rng = np.random.default_rng(1)
    fresh = spatial(rng.poisson(30 * rng.gamma(5, 0.2, (600, 30))), window=4).expectation()
    assert fresh.dispersion.mean() == pytest.approx(0.2, rel=0.15)
    assert fresh.drift.mean() < 0.015
    lasting = np.repeat(rng.gamma(20, 0.05, (40, 30)), 15, axis=0)
    slow = spatial(rng.poisson(100 * lasting), window=4).expectation()
    assert slow.drift.mean() > 2 * slow.dispersion.mean()


def test_a_feed_that_calms_down_is_not_blind_for_long():
    rng = np.random.default_rng(2)
    counts = rng.poisson(1e5 * rng.lognormal(0, np.where(np.arange(900) < 600, 0.3, 0.01)))[:, None]
    counts[880] += 20_000
    assert 880 in map(slice_of, opened(follow(counts)[1]))


def test_the_common_factor_follows_a_storm_but_not_an_outbreak():
    quiet, geography = np.random.default_rng(5).poisson(0.5, (80, 100)), scattered(100)
    storm, outbreak = quiet.copy(), quiet.copy()
    storm[-1] = np.random.default_rng(6).poisson(10, 100)
    outbreak[-1, np.argsort(geography.coordinates.sum(axis=1))[:12]] = 80
    assert spatial(storm).expectation().expected.mean() == pytest.approx(10, rel=0.15)
    assert spatial(outbreak).expectation().expected.mean() < 1.2


def test_null_draws_have_the_stated_mean_and_variance():
    rng = np.random.default_rng(7)
    expectation = spatial(rng.poisson(10 * rng.gamma(4, 0.25, (200, 3))), window=2).expectation()
    counts, expected = expectation.draw(rng, 20_000, 2)
    spread = expectation.dispersion + expectation.drift
    np.testing.assert_allclose(counts.mean(axis=0), expected, rtol=0.02)
    np.testing.assert_allclose(counts.var(axis=0), expected + spread * expected**2, rtol=0.07)
    assert expectation.normal_scores(counts).std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("mean", "dispersion"), [(0.05, 0), (3, 0.5), (40, 0), (1e6, 1e-3), (20, 3)])
def test_count_at_inverts_the_normal_score_and_masses_are_scipys(mean, dispersion):
    for z in (2.5, 4, 9, -2):
        count = count_at(z, mean, dispersion)
        assert normal_score(count, mean, dispersion) == pytest.approx(z, abs=0.05) or (z < 0 and count == 0)
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)) if dispersion else stats.poisson(mean)
    assert log_mass(int(mean) + 2, mean, dispersion) == pytest.approx(law.logpmf(int(mean) + 2))


@pytest.mark.parametrize(("law", "changed"), [("gamma", False), ("sparse", False), ("lognormal", True)])
def test_corrected_counts_have_the_models_tail(law, changed):
    rng, series = np.random.default_rng(0), 500
    mean, spread = np.full(series, 0.05 if law == "sparse" else 50.0), np.full(series, 0.4)
    sigma = np.sqrt(np.log1p(0.4))
    tail, raw, corrected = grown(TailCorrection(1, 1e-3), series), [], []
    for index in range(1200):
        noise = rng.lognormal(-(sigma**2) / 2, sigma, series) if changed else rng.gamma(2.5, 0.4, series)
        counts = rng.poisson(mean * noise).astype(float)
        raw.append(counts), corrected.append(tail.correct(0, counts, mean, spread))
        tail.learn(0, np.ones(series, dtype=bool))
        if index % 50 == 0:
            tail.fit(4.0, 0.02 if law == "sparse" else 0.95)
    before, after = (np.array([normal_scores(row, mean, spread) for row in rows[200:]]) for rows in (raw, corrected))
    rates = [(scores > 3.7).mean() / stats.norm.sf(3.7) for scores in (before, after)]
    if changed:
        assert rates[0] > 5 and 0.6 < rates[1] < 1.6
    else:
        assert np.abs(before - after).max() < 0.25


def noise_of(law, rng, shape):
    z = rng.standard_normal(shape)
    if law == "autocorrelated":
        for day in range(1, len(z)):
            z[day] = 0.8 * z[day - 1] + 0.6 * z[day]
    if law == "zero-inflated":
        return 5.0 * (rng.random(shape) > 0.15)
    return np.exp((0.3 if law == "autocorrelated" else 0.7) * z)


@pytest.mark.parametrize("law", ["log-normal", "autocorrelated", "zero-inflated"])
def test_a_strict_budget_holds_on_other_noise_and_a_clear_rise_is_still_found(law):
    rng = np.random.default_rng(3)
    counts = rng.poisson(8 * noise_of(law, rng, (4000, 60)))
    plants = range(1000, 4000, 300)
    for place, day in enumerate(plants):
        counts[day : day + 4, place] += round(7 * counts.std())
    alerts = opened(monitor_of(false_alarm_every="120d", detectors=BY_PLACE).run([panel_batch(counts)]))
    found = [
        a for a in alerts if any(0 <= slice_of(a) - day < 4 and f"p{n}" in a.locations for n, day in enumerate(plants))
    ]
    assert len(found) >= 9
    assert len(alerts) - len(found) <= 1.6 * 4000 / 120


def test_dropouts_are_no_gaps_but_an_outage_is():
    rng = np.random.default_rng(4)
    counts = rng.poisson(40 * (rng.random((1200, 10)) > 0.15))
    counts[1000:1012, 3] = 0
    alerts = opened(monitor_of(detectors=[{"kind": "gap", "by": ["location"]}]).run([panel_batch(counts)]))
    assert any(a.locations == ["p3"] and 1000 <= slice_of(a) < 1012 for a in alerts)
    assert len(alerts) <= 8


def test_a_young_clumpy_feed_keeps_to_its_budget():
    rng = np.random.default_rng(5)
    feeds = (rng.negative_binomial(2, 2 / 22, (180, 20, 1)) for _ in range(12))
    incidents = sum(len(opened(monitor_of().run([panel_batch(counts)]))) for counts in feeds)
    assert incidents <= 2 * 12 * 152 / 365


def test_under_history_an_early_incident_is_found_and_hides_no_later_one():
    rng = np.random.default_rng(6)
    counts = rng.poisson(50 * rng.lognormal(0, 0.3, 12 * 288))
    counts[5 * 288 :][:12] *= 30
    counts[10 * 288 :][:12] *= 5
    monitor = monitor_of(slice="5m", calibration="history", false_alarm_every="90d", detectors=[{"kind": "burst"}])
    days = [slice_of(alert, 300_000) / 288 for alert in opened(monitor.run([panel_batch(counts, 300_000)]))]
    assert days == pytest.approx([5, 10], abs=0.02)


@pytest.mark.parametrize(("clumps", "low", "high"), [(True, 0.7, 1), (False, 0, 0.3)])
def test_clumps_are_told_from_a_wavering_rate(clumps, low, high):
    rng = np.random.default_rng(3)
    mean = np.tile([40, 40, 40, 40, 40, 4, 4], 60)[:, None] * np.ones(20)
    counts = rng.negative_binomial(mean / 4, 1 / 5) if clumps else rng.poisson(mean * rng.gamma(5, 0.2, mean.shape))
    assert low <= spatial(counts).dispersion.clumping.share <= high
