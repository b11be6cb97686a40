import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, eigh
from scipy.stats import multivariate_normal

from streamscan.detectors.gp.model import Model
from streamscan.scans.gp.subsets import METHODS, best_subset
from tests.gp.fields import best_cluster, covariance, held_out, lattice, posterior_of, search_of

SEEDS = st.integers(0, 10**6)


def problem(seed, streams=2, m=4):
    rng = np.random.default_rng(seed)
    models = [Model("rbf", rng.uniform(0, 0.98), rng.uniform(0.2, 2)) for _ in range(streams)]
    blocks = np.array([np.linalg.inv(covariance(model, rng.random((m, 2)), 1)) for model in models])
    dense = block_diag(*blocks)
    return dense @ rng.normal(0.5, 1, len(dense)), blocks, dense


def llr(chosen, pull, dense):
    w = np.asarray(chosen, dtype=float)
    return max(w @ pull, 0) ** 2 / (2 * w @ dense @ w) if w.any() else 0.0


def search(name, pull, blocks):
    return best_subset(pull, blocks, METHODS.index(name))


@given(SEEDS)
def test_exact_equals_enumeration_and_bounds_every_heuristic(seed):
    pull, blocks, dense = problem(seed)
    optimum = max(llr(w, pull, dense) for w in itertools.product((0, 1), repeat=len(pull)))
    scores = {}
    for name in METHODS:
        scores[name], chosen = search(name, pull, blocks)
        assert scores[name] == pytest.approx(llr(chosen, pull, dense))
    assert scores["exact"] == pytest.approx(optimum)
    assert max(scores["beta_max"], scores["grq"], scores["stepwise"]) <= scores["auto"] + 1e-9 <= optimum + 2e-9


@given(SEEDS)
def test_grq_follows_the_eigenvector_of_the_rayleigh_quotient(seed):
    pull, blocks, dense = problem(seed)
    vector = eigh(np.outer(pull, pull), 2 * dense)[1][:, -1]
    vector *= np.sign(vector @ pull)
    assert search("grq", pull, blocks)[0] == pytest.approx(max(llr(vector >= v, pull, dense) for v in vector))


@given(SEEDS)
def test_stepwise_adds_the_best_cell_until_none_helps(seed):
    pull, blocks, dense = problem(seed)
    chosen = np.zeros(len(pull), dtype=bool)
    while True:
        better = max((chosen | cell for cell in np.eye(len(pull), dtype=bool)), key=lambda w: llr(w, pull, dense))
        if llr(better, pull, dense) <= llr(chosen, pull, dense):
            break
        chosen = better
    assert (search("stepwise", pull, blocks)[1] == chosen).all()


@given(SEEDS, st.sampled_from((8, 150)))
def test_beta_max_is_optimal_for_independent_cells(seed, cells):
    rng = np.random.default_rng(seed)
    pull, precision = rng.normal(size=cells), np.diag(rng.uniform(0.3, 3, cells))
    shifts = pull / np.diag(precision)
    optimum = max(llr(shifts >= shift, pull, precision) for shift in shifts)
    assert search("beta_max", pull, precision[None])[0] == pytest.approx(optimum)


@given(SEEDS)
def test_round_clusters_take_the_best_radius_and_streams(seed):
    pull, blocks, dense = problem(seed, streams=3)
    shapes = itertools.product(itertools.product((0, 1), repeat=3), range(4))
    optimum = max(llr(np.outer(streams, np.arange(4) <= j).ravel(), pull, dense) for streams, j in shapes)
    assert search("round", pull, blocks)[0] == pytest.approx(optimum)


@pytest.mark.parametrize("name", METHODS)
def test_missing_cells_are_never_chosen(name):
    pull, precision = np.array([3.0, 0.0, 3.0]), np.diag([1.0, 0.0, 1.0])
    assert search(name, pull, precision[None])[1].tolist() == [True, False, True]


@pytest.mark.parametrize("share", [0.0, 0.3, 0.95])
def test_the_scan_is_algorithm_2(share):
    model, points = Model("rbf", share, 1.5), lattice(6)
    posterior, joint = posterior_of(model, points, neighbors=6), covariance(model, points, 1)
    for history in posterior.draw(np.random.default_rng(0), 5, 1):
        inferred = [held_out(joint, history[0], inside) for inside in posterior.members]
        optimum = max(search("exact", e @ residual, e[None])[0] for residual, e in inferred)
        for method in ("exact", "auto"):
            cluster = best_cluster(posterior, search_of(posterior, 1, method), history)
            assert cluster.score == pytest.approx(optimum)
        shifted = history[0] - cluster.shift * np.isin(np.arange(36), cluster.place)
        density = multivariate_normal(cov=joint).logpdf
        assert density(shifted) - density(history[0]) == pytest.approx(cluster.score)


def test_blocks_are_the_best_places_over_the_best_recent_span():
    model, points = Model("matern", 0.6, 1.5, 2.0), lattice(2)
    posterior = posterior_of(model, points, neighbors=4, window=3)
    dense = np.linalg.inv(covariance(model, points, 3))
    for history in posterior.draw(np.random.default_rng(1), 10, 3) + 0.7:
        shapes = itertools.product(range(3), itertools.product((0, 1), repeat=4))
        boxes = [np.outer(np.arange(3) >= first, places) for first, places in shapes]
        best = max(boxes, key=lambda box: llr(box.ravel(), dense @ history.ravel(), dense))
        cluster = best_cluster(posterior, search_of(posterior, 3, "exact", blocks=True), history)
        assert sorted(zip(cluster.time, cluster.place, strict=True)) == list(map(tuple, np.argwhere(best)))
