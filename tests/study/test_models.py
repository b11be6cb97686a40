"""Each model's search against its likelihood written out, and its p-values on data with nothing in them."""

import math
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from scipy.special import xlogy

from streamscan.scans.scores import Rule
from streamscan.scans.study import models, zones
from streamscan.scans.study.analysis import CylinderScan, Direction, windows_of
from streamscan.significance.monte_carlo import Maxima, simulate

SLICES, PLACES, CYCLE = 4, 5, 2
NAMES = ("poisson", "stratified", "permutation", "bernoulli", "multinomial", "ordinal", "normal", "exponential")


def shares_likelihood(counts):
    return xlogy(counts, counts / max(counts.sum(), 1)).sum()


def kulldorff(counts, expected, inside, sign):
    c, e, total = counts[inside].sum(), expected[inside].sum(), counts.sum()
    if sign * (c - e) < 1e-9:
        return 0.0
    return xlogy(c, c / e) + xlogy(total - c, (total - c) / (total - e))


def null_data(name, rng, scale):
    """A model, and its score as a function of the cells (slices, places) inside and of the direction."""
    people = rng.integers(1, 4, (SLICES, 2, PLACES)) * scale
    if name in ("poisson", "stratified"):
        counts = rng.poisson(people * np.array([[0.3], [1]])).astype(float)
        expected = sum(people[:, s] * counts[:, s].sum() / people[:, s].sum() for s in range(2))
        if name == "poisson":
            return models.Poisson(counts, people * 1.0), lambda *cylinder: kulldorff(counts.sum(1), expected, *cylinder)
        expected *= (counts.sum(axis=(1, 2)) / expected.sum(axis=1))[:, None]

        def within_window(inside, sign):
            window = inside.any(axis=1)
            return kulldorff(counts.sum(axis=1)[window], expected[window], inside[window], sign)

        return models.TimeStratified(counts, people * 1.0), within_window
    if name == "permutation":
        counts = rng.poisson(people[:, :, :1] * people[np.arange(SLICES) % CYCLE] / scale / 3).astype(float)
        expected = np.zeros((SLICES, PLACES))
        for slot, stratum in np.ndindex(SLICES, 2):
            alike = counts[slot % CYCLE :: CYCLE, stratum]
            expected[slot] += counts[slot, stratum].sum() * alike.sum(axis=0) / max(alike.sum(), 1)
        return models.Permutation(counts, CYCLE), lambda *cylinder: kulldorff(counts.sum(axis=1), expected, *cylinder)
    if name in ("normal", "exponential"):
        cells = np.repeat(np.arange(SLICES * PLACES), people[:, 0].ravel())
        values, events = rng.exponential(3, len(cells)), 1.0 * (rng.random(len(cells)) < 0.7)
        individuals = models.Individuals(cells, SLICES, PLACES)
        if name == "exponential":
            expected = values * events.sum() / values.sum()
            model = models.Exponential(individuals, values, events)
            return model, lambda inside, sign: kulldorff(events, expected, inside.ravel()[cells], sign)

        def normal(inside, sign):
            ins, outs = values[inside.ravel()[cells]], values[~inside.ravel()[cells]]
            pooled = (len(ins) * ins.var() + len(outs) * outs.var()) / len(values)
            return len(values) / 2 * math.log(values.var() / pooled) * (sign * (ins.mean() - outs.mean()) > 0)

        return models.Normal(individuals, values), normal
    shares = [0.8, 0.2] if name == "bernoulli" else [0.4, 0.3, 0.2, 0.1]
    counts = rng.multinomial(people[:, 0], shares).astype(float)

    def of_categories(inside, sign):
        ins, outs, best = counts[inside].sum(axis=0), counts[~inside].sum(axis=0), 0.0
        # The ordinal score is the best of all ways to merge neighbours that leave the shares in order.
        for cuts in product((False, True) if name == "ordinal" else (True,), repeat=len(shares) - 1):
            a, b = (np.add.reduceat(side, np.flatnonzero([True, *cuts])) for side in (ins, outs))
            rising = (sign if name == "ordinal" else -sign) * a[a + b > 0] / (a + b)[a + b > 0]
            if name == "multinomial" or all(low <= high for low, high in pairwise(rising)):
                best = max(best, shares_likelihood(a) + shares_likelihood(b) - shares_likelihood(a + b))
        return best

    if name == "bernoulli":
        return models.Bernoulli(counts[:, None, :, 0], 1.0 * people[:, :1]), of_categories
    return (models.Ordinal if name == "ordinal" else models.Multinomial)(counts.swapaxes(1, 2)), of_categories


def scan_of(fitted, rng, sign, prospective, ellipses=()):
    points = rng.random((PLACES, 2))
    within = zones.around(points, points, zones.Limits(3), ellipses, 0.5)
    return CylinderScan(fitted, within, windows_of(SLICES, 1, 3, prospective), [Direction(Rule(sign))])


def brute_force(scan, scores, sign):
    rings, best = scan.zones.rings, 0.0
    for ring, penalty in zip(rings.members, rings.penalties, strict=True):
        for size, (start, end) in product((1, 2, 3), scan.windows):
            inside = np.zeros((SLICES, PLACES), dtype=bool)
            inside[start:end, ring[:size]] = True
            best = max(best, penalty * sum(score(inside, sign) for score in scores))
    return best


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1, -1]), st.booleans(), st.integers(1, 2), st.sampled_from([1, 4, 100]))
def test_the_search_agrees_with_brute_force(name, seed, sign, prospective, data_sets, scale):
    rng = np.random.default_rng(seed)
    fitted, scores = zip(*(null_data(name, rng, scale) for _ in range(data_sets)), strict=True)
    scan = scan_of(fitted, rng, sign, prospective, [(3.0, 2)] * prospective)
    wanted = brute_force(scan, scores, sign)
    assert scan.top_score() == approx(wanted, abs=1e-8)
    assert next((cluster.score for cluster in scan.clusters()), 0) == approx(wanted, abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_replicates_scanned_together_score_as_they_do_alone(name):
    """Sixty-four copies of nine windows fill the lanes more than once."""
    rng = np.random.default_rng(1)
    model = null_data(name, rng, 4)[0]
    scan = scan_of([model], rng, 1, prospective=False)
    together = scan.replicates(np.random.default_rng(2), scan.batch)[:, 0]
    counts, expected = model.replicate(np.random.default_rng(2), SLICES, scan.batch)
    for run, score in enumerate(together):
        model.observed, model.expected = counts[..., run], expected[..., min(run, expected.shape[3] - 1)]
        alone = CylinderScan([model], scan.zones, scan.windows, scan.directions)
        assert next(alone.clusters()).score == approx(score)


@pytest.mark.parametrize("name", NAMES)
def test_p_values_are_uniform_on_null_data(name):
    rng, ranks = np.random.default_rng(3), []
    for trial in range(300):
        scan = scan_of([null_data(name, rng, 4)[0]], rng, (1, -1)[trial % 2], prospective=trial % 4 < 2)
        ranks.append(Maxima(scan.replicates(rng, 19)[:, 0]).p_value(scan.top_score()))
    # Each of the 20 possible values stands for the interval below it.
    assert stats.kstest(np.array(ranks) - rng.random(len(ranks)) / 20, "uniform").pvalue > 0.003


def test_weekdays_and_a_trend_under_poisson():
    weights = np.ones((21, 1, 2)) * [1, 3]
    weekly, growing = (weights * factor[:, None, None] for factor in (1 + np.arange(21) % 7, 1.1 ** np.arange(21)))
    assert models.Poisson(weekly, weights, cycle=models.WEEK).expected == approx(weekly)
    assert models.Poisson(growing, weights, fit_trend=True).expected == approx(growing)


def test_a_centre_whose_best_circle_overlaps_offers_no_other():
    model = models.Poisson(np.array([[[30.0, 9, 9]]]), np.array([[[2, 100, 15.0]]]))
    for third, wanted in (([2], [[0], [2]]), ([2, 0], [[0]])):
        within = zones.listed([[0], [1], third], 3, zones.Limits())
        scan = CylinderScan([model], within, windows_of(1, 1, 1, True), [Direction(Rule())])
        assert [cluster.places.tolist() for cluster in scan.clusters()] == wanted


def test_a_simulation_stops_at_the_same_replicate_whatever_the_threads():
    scores, told = np.random.default_rng(4).gumbel(5, 2, 9999), []

    def draw(first, size):
        return scores[first : first + size]

    for threads in (1, 3):
        maxima = simulate(draw, 999, 16, threads, stop=(8.0, 50), progress=lambda done, _: told.append(done))
        assert len(maxima.scores) == np.flatnonzero(scores >= 8)[49] + 1
        assert maxima.p_value(8.0) == 50 / len(maxima.scores)
    assert told[:2] == [16, 32]
    whole = simulate(draw, 9999, 64, stop=(99.0, 50))
    assert whole.p_value(99.0) == 1e-4
    assert whole.p_value(25.0, gumbel=True) == approx(stats.gumbel_r.sf(25, 5, 2), rel=0.3)
