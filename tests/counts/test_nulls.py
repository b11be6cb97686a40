"""Quiet copies have the distributions that they claim, and windows are weighed as the formulas say."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from streamscan.baselines.spatial import Expectation
from streamscan.detectors.counts.analysis import Analysis
from streamscan.detectors.counts.settings import SubsetSettings
from streamscan.scans.counts import draws
from streamscan.scans.counts.evidence import DISCOUNTED, GAUSSIAN, durations_up_to, weigh
from streamscan.scans.counts.subsets import Subsets
from streamscan.scans.scores import discount
from streamscan.significance.correlation import CorrelatedExpectation, Correlation
from streamscan.timeline.places import Places
from tests.counts.plain import whole
from tests.feeds import quiet_counts, scattered

RUNS = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_follows(sample, distribution):
    values = np.unique(sample)
    ours = np.searchsorted(np.sort(sample), values, side="right") / len(sample)
    assert abs(ours - distribution.cdf(values)).max() < 2 / np.sqrt(len(sample))


def test_poisson(rng):
    means = np.array([[0, 0.02, 2], [15, 39.9, 900]])
    counts = draws.poisson(rng, means, RUNS)
    for cell, mean in np.ndenumerate(means):
        assert_follows(counts[cell], stats.poisson(mean))


@pytest.mark.parametrize("total", [12, 300, 100_000])
def test_multinomial(rng, total):
    shares = np.array([[0.5, 0], [0.1, 0.3]])
    counts = draws.multinomial(rng, total * shares, total, RUNS)
    assert_follows(counts.sum(axis=(0, 1)), stats.binom(total, 0.9))
    for cell, share in np.ndenumerate(shares):
        assert_follows(counts[cell], stats.binom(total, share))


@pytest.mark.parametrize("scale", [1, 50])
def test_permutation_by_cases_and_by_cells(rng, scale):
    by_place, by_slice = scale * np.array([12, 0, 5, 3]), scale * np.array([6, 9])
    counts = draws.permutation(rng, by_place, by_slice, RUNS).swapaxes(0, 1)
    assert (by_slice == counts.sum(axis=0).T).all()
    assert_follows(counts[0, 1], stats.hypergeom(20 * scale, 12 * scale, 9 * scale))
    assert_follows(counts[2].sum(axis=0), stats.hypergeom(20 * scale, 5 * scale, 15 * scale))


@pytest.mark.parametrize("scale", [DISCOUNTED, GAUSSIAN])
def test_weigh(rng, scale):
    expected, durations = rng.gamma(2, 3, (2, 6)), np.array([1, 2, 4])
    counts = rng.poisson(expected[:, :, None], (2, 6, 5)).astype(float)
    dispersion, drift, sums = np.array([0.0, 0.4]), np.array([0.0, 0.1]), np.empty((4, 3, 2, 15))
    weigh(counts, expected, dispersion, drift, durations, scale, sums)
    for w, cell, window, run in np.ndindex(3, 2, 3, 5):
        span = slice(window + 4 - durations[w], window + 4)
        c, b = counts[cell, span, run], expected[cell, span]
        if scale == GAUSSIAN:
            variance = b + (dispersion[cell] + drift[cell]) * b**2
            wanted = [(c * b / variance).sum(), (b * b / variance).sum()]
        else:
            weight = discount(c.sum(), b.sum(), dispersion[cell] * (b @ b) / b.sum() ** 2 + drift[cell])
            wanted = [weight * c.sum(), weight * b.sum()]
        assert sums[:, w, cell, window * 5 + run] == approx([*wanted, c.sum(), b.sum()])


def test_long_windows_get_ever_fewer_durations():
    durations = durations_up_to(10_000)
    assert durations[:64].tolist() == list(range(1, 65))
    assert durations[-1] == 10_000
    assert len(durations) < 120
    assert (durations[64:] / durations[63:-1]).max() < 1.11


@pytest.mark.parametrize("length", [5, 70])
def test_a_simulated_run_is_scored_like_consecutive_observed_slices(rng, length):
    counts, zero = rng.poisson(3, (3, length + 2, 2, 4)).astype(float), np.zeros((2, 4))
    runs = iter(counts)

    class Recorded(Expectation):
        def draw(self, rng, count, length):
            return np.array([next(runs) for _ in range(count)]), np.full((length, 2, 4), 3.0)

    def analysis(window):
        expectation = Recorded(window, window, np.full_like(window, 3), zero + 0.1, zero)
        return Analysis(SubsetSettings(kind="subset"), Subsets(*whole(4)), expectation, (1, -1))

    wanted = [[analysis(run[end : end + 3]).top_score() for end in range(length)] for run in counts]
    assert analysis(counts[0, :3]).simulate(rng, 3, length) == approx(np.array(wanted))


def test_correlated_copies_keep_their_margins(rng):
    means, dispersion = np.full((1, 2, 3), 50.0), np.array([[0.05, 0.05, 3.0]] * 2)
    points = np.array([[0.0, 0], [1, 0], [50, 0]])
    expectation = CorrelatedExpectation(means, means, means, dispersion, 0 * dispersion, points, 0.8, 0.5)
    counts = np.concatenate([expectation.draw(rng, RUNS // 20, 1)[0][:, 0] for _ in range(20)])
    for place, variance in enumerate(dispersion[0]):
        assert_follows(counts[:, 0, place], stats.nbinom(1 / variance, 1 / (1 + 50 * variance)))
    found, loading = np.corrcoef(counts.reshape(RUNS, -1).T)[0], 2.5 / 3.5
    assert found[1:4] == approx([loading * 0.8 * np.exp(-0.5), 0, loading * 0.5], abs=0.06)


@pytest.mark.parametrize(("kind", "variance", "wanted"), [("correlated", 0.094, 1), ("overdispersed", 0.3, 0)])
def test_correlation_is_learned_only_where_there_is_some(kind, variance, wanted):
    geography, correlation = scattered(40), Correlation(centred=False)
    correlation.locate(Places(geography, on_grid=False))
    counts = quiet_counts(kind, 300, geography)[:, None].astype(float)
    for row in counts:
        expectation = Expectation(
            row[None], row[None], counts.mean(axis=0)[None], np.full((1, 40), variance), np.zeros((1, 40))
        )
        correlation.learn(expectation)
    assert getattr(correlation.applied_to(expectation), "between_places", 0) == approx(wanted, abs=0.15)
