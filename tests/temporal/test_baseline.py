import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from streamscan.baselines.level import Level
from streamscan.baselines.profile import fit_profile
from streamscan.baselines.seasons import Cycle, Profile

from streamscan.baselines.spatial import SpatialBaseline
from streamscan.baselines.window import Window
from streamscan.config.baseline import Learning
from streamscan.config.units import DAY, HOUR
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.slicer import Slicer
from tests.feeds import panel_batch, scattered, settings_of


def learned(counts, step=DAY, window=1, geography=None, **keys):
    settings = settings_of(**keys)
    calendar = Calendar(settings.slice, settings.timezone)
    baseline = SpatialBaseline(settings, geography or scattered(counts.shape[1]), calendar, window)
    slicer = Slicer(settings, calendar, ("stream", "location"), window)
    slicer.add(panel_batch(counts, step))
    for slice_ in slicer.finish():
        baseline.observe(slice_)
    return baseline


def grown(part, series):
    part.rearrange(np.full(series, -1), np.full(series, -1))
    return part


KERNELS = {
    "exponential": lambda age: np.exp(-age / 10),
    "boxcar": lambda age: age < 10,
    "mixed": lambda age: sum(np.exp(-age / (10 * scale)) / scale for scale in (0.25, 1, 4)),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("slices", [1, 4, 50])
def test_the_level_is_the_edge_corrected_kernel_estimate(kernel, slices):
    rng = np.random.default_rng(slices)
    counts, season = rng.uniform(1e6, 3e6, slices), rng.uniform(0.5, 2, slices)
    level = grown(Level(Learning("kie", kernel, 10, 0, 100, (), None)), 1)
    for count, exposure in zip(counts, season, strict=True):
        level.learn(np.array([count]), np.array([exposure]))
    level.estimate(np.zeros(1, int), np.zeros(1))
    weight = KERNELS[kernel](np.arange(slices)[::-1])
    assert level.rate[0] == pytest.approx(weight @ counts / (weight @ season), rel=1e-5)
    assert level.uncertainty[0] == pytest.approx(weight**2 @ season / (weight @ season) / (weight @ counts), rel=0.35)


@given(st.lists(st.integers(0, 50), min_size=1, max_size=40), st.integers(0, 9))
def test_running_sums_equal_plain_sums(values, reach):
    window = grown(Window(np.array([1, 3, 8])), 1)
    for value in values:
        window.push(np.array([float(value)]), np.ones(1))
    expected = [sum(values[::-1][: min(length, reach)]) for length in (1, 3, 8)]
    assert window.sums(reach)[0][:, 0].tolist() == expected


def test_sparse_series_borrow_strength():
    counts = np.random.default_rng(0).poisson(0.03, (100, 500))
    rate = learned(counts).level.rate
    assert rate.min() > 0
    assert np.mean((rate - 0.03) ** 2) < 0.3 * np.mean((counts.mean(axis=0) - 0.03) ** 2)


def test_one_busy_series_is_not_pulled_toward_a_sparse_crowd():
    counts = np.random.default_rng(0).poisson(np.r_[2.0, np.full(3000, 0.02)], (100, 3001))
    assert learned(counts).level.rate[0] == pytest.approx(2, rel=0.25)


def test_dispersion_tells_fresh_noise_from_lasting_noise():
    rng = np.random.default_rng(1)
    fresh = learned(rng.poisson(30 * rng.gamma(5, 0.2, (600, 30))), window=4).expectation()
    assert fresh.dispersion.mean() == pytest.approx(0.2, rel=0.15)
    assert fresh.drift.mean() < 0.015
    lasting = np.repeat(rng.gamma(20, 0.05, (40, 30)), 15, axis=0)
    slow = learned(rng.poisson(100 * lasting), window=4).expectation()
    assert slow.drift.mean() > 3 * slow.dispersion.mean()


def test_day_and_week_profiles_follow_local_time():
    hour = np.arange(24 * 7 * 8) - 5  # January in New York
    shape = np.where((hour % 24 >= 9) & (hour % 24 < 17), 5, 1) * np.where(hour // 24 % 7 >= 5, 0.4, 1)
    counts = np.random.default_rng(2).poisson(100 * shape)[:, None]
    baseline = learned(counts, HOUR, window=24, slice="1h", timezone="America/New_York")
    np.testing.assert_allclose(baseline.expectation().expected.ravel(), 100 * shape[-24:], rtol=0.15)
    day, week = (profile.factor[:, 0] for profile in baseline.profiles)
    assert day[9] / day[8] == pytest.approx(5, rel=0.1)
    assert week[5 * 24 + 12] / week[12] == pytest.approx(0.4, rel=0.1)


def test_a_yearly_season_is_expected_before_it_comes():
    day = np.arange(4 * 365 + 100)
    mean = 200 * (1 + 0.6 * np.sin(2 * np.pi * day / 365.25))
    counts = np.random.default_rng(3).poisson(mean)[:, None]
    errors = [
        abs(learned(counts, baseline={"season": season}).expectation().expected.item() / mean[-1] - 1)
        for season in (["year"], [])
    ]
    assert errors[0] < 0.05 < 0.1 < errors[1]


def test_one_spike_is_not_learned_as_a_season():
    counts = np.random.default_rng(4).poisson(20, (24 * 6, 1))
    counts[30] = 2000
    assert learned(counts, HOUR, slice="1h", baseline={"season": ["day"]}).profiles[0].factor.max() < 1.5


def test_the_common_factor_follows_a_storm_but_not_an_outbreak():
    quiet, geography = np.random.default_rng(5).poisson(0.5, (80, 100)), scattered(100)
    storm, outbreak = quiet.copy(), quiet.copy()
    storm[-1] = np.random.default_rng(6).poisson(10, 100)
    outbreak[-1, np.argsort(geography.coordinates.sum(axis=1))[:12]] = 80
    assert learned(storm).expectation().expected.mean() == pytest.approx(10, rel=0.15)
    assert learned(outbreak).expectation().expected.mean() < 1.2


def test_null_draws_have_the_stated_mean_and_variance():
    rng = np.random.default_rng(7)
    expectation = learned(rng.poisson(10 * rng.gamma(4, 0.25, (200, 3))), window=2).expectation()
    counts, expected = expectation.draw(rng, 20_000, 2)
    spread = expectation.dispersion + expectation.drift
    np.testing.assert_allclose(counts.mean(axis=0), expected, rtol=0.02)
    np.testing.assert_allclose(counts.var(axis=0), expected + spread * expected**2, rtol=0.07)
    assert expectation.normal_scores(counts).std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("season", "step"), [("day", HOUR), ("week", HOUR), ("week", DAY)])
def test_streams_fitted_together_get_the_profiles_that_each_gets_alone(season, step):
    rng, cycle = np.random.default_rng(0), Cycle(season, step, step < DAY)
    group = rng.integers(0, 30, 70)
    flat = np.ones((2, cycle.bins, 70)) * rng.gamma(1, 10, 70)
    flat[1][:, group % 3 == 0] = 0  # these have seen a single cycle
    counts = rng.poisson(flat * rng.gamma(5, 0.2, (cycle.bins, 1))).astype(float)
    together = fit_profile(counts, flat, group, cycle.smoothers, cycle.nuisance)
    assert together.std() > 0.05
    for own in (group == stream for stream in np.unique(group)):
        alone = fit_profile(counts[..., own], flat[..., own], 0 * group[own], cycle.smoothers, cycle.nuisance)
        np.testing.assert_allclose(together[:, own], alone)


def test_a_new_series_starts_with_the_profile_of_its_own_stream():
    profile = grown(Profile(Cycle("week", DAY, False), 0.9), 6)
    profile.factor[:, :3] = [2, 5, 4]
    profile.lend(np.array([3, 4, 5]), group=np.array([0, 1, 0, 1, 2, 0]))
    assert (profile.factor == [2, 5, 4, 5, 1, 3]).all()
