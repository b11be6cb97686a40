"""Each exact search against brute force, and each heuristic against an exact search."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from streamscan.detectors.counts.graph import adjacency
from streamscan.scans.counts import streams as multistream
from streamscan.scans.counts.circles import Circles
from streamscan.scans.counts.cylinders import _bound
from streamscan.scans.counts.evidence import Evidence
from streamscan.scans.counts.graphs import ConnectedSets
from streamscan.scans.counts.local import gather
from streamscan.scans.counts.steiner import heaviest
from streamscan.scans.counts.subsets import Subsets
from streamscan.scans.ltss import ltss
from streamscan.scans.scores import Rule, deviance, discount, log_ratio
from tests.counts import plain

seeds, signs, families = st.integers(0, 10**6), st.sampled_from([1, -1]), st.sampled_from(plain.FAMILIES)
STEPS = 10**8


def random_edges(seed, places, degree):
    pairs = np.random.default_rng(seed).integers(places, size=(int(places * degree / 2), 2))
    return pairs, adjacency(pairs, places)


def one_stream(counts, means):
    counts, means = (np.array(values, dtype=float).reshape(1, 1, -1, 1) for values in (counts, means))
    return Evidence(counts, means, counts, np.array([np.inf]))


def check_clusters(search, evidence, rule, zones, separate=False):
    """Each cluster is the best of the zones that avoid the clusters before it, and has the score it claims."""
    taken = set()
    for cluster in search.clusters(evidence, rule, 1e-6):
        free = [zone for zone in zones if not taken & set(zone)]
        assert sorted(cluster.places) in [sorted(zone) for zone in free]
        assert cluster.proven
        assert cluster.score == approx(plain.best_of(evidence, rule, free, separate))
        claimed = plain.score_of(evidence, rule, cluster.duration, cluster.places, separate, streams=cluster.streams)
        assert cluster.score == approx(claimed)
        taken |= set(cluster.places)
    assert plain.best_of(evidence, rule, [zone for zone in zones if not taken & set(zone)], separate) <= 1e-6


@given(seeds, families, signs)
def test_ltss_finds_the_best_of_all_subsets(seed, family, sign):
    evidence, rule = plain.problem(seed, family, sign, streams=1, places=8, durations=1)
    value, _ = ltss(*gather(evidence, 0, 0, np.arange(8))[:, 0], rule)
    assert value == approx(plain.best_of(evidence, rule, plain.subsets(range(8))))


@given(seeds, families, signs)
def test_ltss_of_many_members_is_the_best_top_ranked_set(seed, family, sign):
    evidence, rule = plain.problem(seed, family, sign, streams=1, places=80, durations=1)
    counts, means, sizes = gather(evidence, 0, 0, np.arange(80))[:, 0]
    order = np.argsort(-sign * counts / np.maximum(means, 1e-300))
    best = plain.best_of(evidence, rule, [order[:size] for size in range(1, 81)])
    assert ltss(counts, means, sizes, rule)[0] == approx(best)


@given(seeds, families, signs, st.integers(1, 3), st.booleans())
def test_circles(seed, family, sign, streams, separate):
    evidence, rule = plain.problem(seed, family, sign, streams, places=7, copies=9)
    members, sizes = plain.rings(seed, 7, 4)
    zones = [list(ring[:size]) for ring in members for size in range(1, 5)]
    search = Circles(members, sizes, separate, route=np.random.default_rng(seed).permutation(7))
    wanted = [plain.best_of(evidence, rule, zones, separate, copy) for copy in range(9)]
    assert search.top_scores(evidence, rule) == approx(wanted)
    check_clusters(search, evidence, rule, zones, separate)


def test_circle_bound_holds_for_billions_with_a_slight_excess():
    evidence = one_stream([4e9 + 2e5, 4e9 + 3e5], [4e9, 4e9])
    found = Circles(np.array([[0, 1], [1, 0]]), np.array([2, 2])).top_scores(evidence, Rule())
    assert found == approx([5e5**2 / (2 * 8e9)], rel=1e-4)


def test_of_tied_circles_the_smaller_wins():
    search = Circles(np.array([[0, 1], [1, 0]]), np.full(2, 2))
    assert next(search.clusters(one_stream([0, 9], [0, 1]), Rule(), 0.0)).places.tolist() == [1]


@given(seeds, families, signs, st.sampled_from([(1, 5), (2, 4), (3, 3), (5, 2)]), st.booleans())
def test_subsets(seed, family, sign, shape, separate):
    streams, size = shape
    evidence, rule = plain.problem(seed, family, sign, streams, places=6)
    members, sizes = plain.rings(seed, 6, size)
    zones = [zone for ring in members for zone in plain.subsets(ring)]
    check_clusters(Subsets(members, sizes, separate), evidence, rule, zones, separate)


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_alternating_searches_come_close(separate, sign):
    ratios = []
    for seed in range(30):
        evidence, rule = plain.problem(seed, plain.FAMILIES[seed % 3], sign, streams=12, places=11, durations=1)
        block, totals = gather(evidence, 0, 0, np.arange(11)), evidence.totals
        exact = multistream.every_row_set(multistream.transposed(block), totals, rule, separate)[0]
        if separate:
            value, streams, places = multistream.alternate_separate(block, totals, rule, 0.0)
        else:
            value, streams, places = multistream.alternate_pooled(block, rule, 0.0)
        assert value == approx(plain.score_of(evidence, rule, 0, places, separate, streams=streams))
        ratios.append(value / exact)
    assert 0.98 <= np.mean(ratios) <= max(ratios) <= 1 + 1e-9


@settings(max_examples=60)
@given(seeds, families, signs, st.integers(1, 2), st.sampled_from([1.5, 2.5, 4]), st.sampled_from([4, 8]))
def test_connected_sets(seed, family, sign, streams, degree, size):
    evidence, rule = plain.problem(seed, family, sign, streams, places=8)
    edges, graph = random_edges(seed, 8, degree)
    members, sizes = plain.rings(seed, 8, size) if size < 8 else plain.whole(8)
    zones = [zone for ring in members for zone in plain.subsets(ring) if plain.is_connected(zone, edges.tolist())]
    check_clusters(ConnectedSets(members, sizes, graph, STEPS), evidence, rule, zones)


@pytest.mark.parametrize("seed", range(4))
def test_heaviest_connected_set_where_bridges_are_shared(seed):
    """Islands that never touch, with bridges that serve several, make the search branch."""
    rng, size = np.random.default_rng(seed), 16
    edges = np.array([(i, j) for i in range(8) for j in rng.choice(np.arange(8, size), 3, replace=False)])
    graph, masks = adjacency(edges, size), np.arange(1, 2**size)
    reached = masks & -masks
    for a, b in edges.tolist() * size:
        pair = 1 << a | 1 << b
        reached = np.where(reached & pair, reached | masks & pair, reached)
    sets = (masks[reached == masks, None] >> np.arange(size) & 1).astype(float)
    for _ in range(100):
        weights = np.concatenate([rng.uniform(0.5, 1.5, 8), -rng.uniform(0.8, 1.2, 8) * rng.uniform(0.5, 2)])
        nodes = heaviest(graph, weights, 0.0, np.array([STEPS]))
        assert plain.is_connected(nodes.tolist(), edges.tolist())
        assert weights[nodes].sum() == approx((sets @ weights).max())


def test_graph_search_out_of_steps_is_marked_and_still_connected():
    evidence, rule = plain.problem(1, "poisson", 1, streams=1, places=60)
    edges, graph = random_edges(1, 60, 3)
    exact, hurried = (
        next(ConnectedSets(*plain.whole(60), graph, steps).clusters(evidence, rule, 0.0)) for steps in (STEPS, 100)
    )
    assert exact.proven
    assert not hurried.proven
    assert plain.is_connected(hurried.places.tolist(), edges.tolist())
    assert 0.7 * exact.score < hurried.score <= exact.score * (1 + 1e-9)


PATH = adjacency(np.array([[0, 1], [1, 2], [2, 3], [3, 4]]), 5)
SEARCHES = {
    "circle": Circles(np.argsort(abs(np.arange(5) - np.arange(5)[:, None]), axis=1, kind="stable"), np.full(5, 5)),
    "subset": Subsets(np.array([[0, 1, 2], [2, 3, 4]]), np.full(2, 3)),
    "graph": ConnectedSets(*plain.whole(5), PATH, STEPS),
}


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_a_lone_case_does_not_hide_a_cluster_that_meets_min_count(search):
    evidence = one_stream([1, 0, 0, 3, 3], [1e-6, 20, 20, 1, 1])
    assert sorted(next(search.clusters(evidence, Rule(min_count=2.0), 0.0)).places) == [3, 4]


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_min_ratio_finds_the_hot_core_of_a_mild_cluster(search):
    evidence = one_stream([1500, 1500, 20, 1500, 1500], [1000, 1000, 4, 1000, 1000])
    assert [cluster.places.tolist() for cluster in search.clusters(evidence, Rule(min_ratio=3.0), 0.0)] == [[2]]


@given(st.integers(0, 500), st.floats(0.01, 100), st.floats(0.01, 10))
def test_discounted_cells_have_the_negative_binomial_likelihood_ratio(count, mean, dispersion):
    def likelihood(mu):
        return stats.nbinom.logpmf(count, 1 / dispersion, 1 / (1 + dispersion * mu))

    weight = discount(float(count), mean, dispersion)
    wanted = likelihood(count) - likelihood(mean)
    assert deviance(weight * count, weight * mean) == approx(wanted, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(("sign", "total", "gaussian"), list(product((1, -1), (np.inf, 30.0, 1e7), (False, True))))
def test_the_circles_bound_is_never_below_the_score(sign, total, gaussian):
    rule, single = Rule(sign, 0.0, 1.0, total, gaussian), np.float32
    for mean, ratio in product(np.geomspace(1e-9, 1e12, 43), (0, 0.01, 0.5, 0.99, 1.01, 2, 30, 1e6)):
        if max(mean, ratio * mean) < total:
            bound = _bound(single((ratio - 1) * mean), single(mean), single(1 / total), single(sign), gaussian)
            assert 1.01 * bound >= log_ratio(ratio * mean, mean, total, rule) - 1e-8
