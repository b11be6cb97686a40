import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from streamscan.scans.cases.shuffle import deal, stocked
from streamscan.scans.cases.table import poisson_equivalent, weigh
from streamscan.scans.scores import Rule, deviance
from tests.cases.plain import brute_force, dense, objective, random_problem, search, table_of

seeds, signs = st.integers(0, 10**6), st.sampled_from([1, -1])
shapes = st.lists(st.integers(1, 4), min_size=3, max_size=4).map(lambda sizes: (3, *sizes))


@given(shapes, signs, seeds)
def test_the_score_is_that_of_the_subgroup_on_the_dense_tensor(sizes, sign, seed):
    table, weights = random_problem(sizes, sign, seed)
    rule = Rule(sign, 2.0)
    found = search(table, weights, rule)
    assert found.score <= brute_force(table, weights, rule) + 1e-9
    if found.score:
        masks = [mask[None].astype(int) for mask in np.split(found.chosen, np.cumsum(sizes)[:-1])]
        assert found.score == pytest.approx(objective(table, weights, rule, masks).item())


@given(signs, seeds)
def test_places_alone_are_searched_exactly(sign, seed):
    problem, rule = random_problem((11, 1, 1), sign, seed), Rule(sign)
    assert search(*problem, rule).score == pytest.approx(brute_force(*problem, rule))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_search_is_close_to_the_optimum(sign):
    problems = [random_problem((4, 2, 4, 3), sign, seed) for seed in range(60)]
    found, best = np.array([(search(*p, Rule(sign)).score, brute_force(*p, Rule(sign))) for p in problems]).T
    assert np.mean(found[best > 3] / best[best > 3]) > 0.98


@pytest.mark.parametrize("values", [3, 40])
def test_a_cell_shares_out_exactly_its_expectation(values):
    """Forty values by forty overflow the pool, which is then thinned."""
    rng = np.random.default_rng(0)
    total = rng.poisson(1, (4, 2, values, values))
    total[0] = 0
    table, expected = table_of(total), rng.gamma(2, 2, (4, 2))
    weights = weigh(table, rng.binomial(total[total > 0], 0.2).astype(float), expected, np.zeros((4, 2)), 1.0)
    assert dense(table, weights)[1].sum(axis=(2, 3)) == pytest.approx(expected)
    assert len(table.pool) <= 512


@given(st.integers(0, 500), st.floats(0.001, 300), st.floats(0.01, 10))
def test_the_equivalent_mean_gives_the_negative_binomial_likelihood_ratio(count, mean, dispersion):
    def likelihood(mean):
        return stats.nbinom.logpmf(count, 1 / dispersion, 1 / (1 + dispersion * mean))

    ratio = deviance(float(count), poisson_equivalent(float(count), mean, dispersion))
    assert ratio == pytest.approx(likelihood(count) - likelihood(mean), rel=0.01, abs=1e-3)


@pytest.mark.parametrize(("stock", "wanted"), [([1, 1, 3], 2), ([30, 5, 60], 80), ([4000, 9000, 50], 3000)])
def test_dealing_is_hypergeometric(stock, wanted):
    rng, codes = np.random.default_rng(0), np.zeros((3, 2), dtype=np.int64)
    hands = np.array([deal(codes, np.array(stock, float), np.full((1, 1), float(wanted)), rng) for _ in range(3000)])
    exact = stats.multivariate_hypergeom(stock, wanted)
    assert (hands.sum(axis=1) == wanted).all() and (hands <= stock).all()
    assert (abs(hands.mean(axis=0) - exact.mean()) < 0.08 * np.sqrt(exact.var())).all()
    assert hands.var(axis=0) == pytest.approx(exact.var(), rel=0.1)


def test_a_cell_that_is_short_of_cases_is_stocked_from_its_own_stream():
    total = np.zeros((2, 2, 2), dtype=int)
    total[1, 0, 0] = total[1, 1, 1] = 5
    table = stocked(table_of(total), np.array([[3.0, 2.0], [7.0, 1.0]]), np.random.default_rng(0))
    after = np.zeros(total.shape)
    np.add.at(after, tuple(table.codes.T), table.total)
    assert after.tolist() == [[[3, 0], [0, 2]], [[7, 0], [0, 5]]]
    assert table.codes[table.pool, 1:].tolist() == [[0, 0], [1, 1]]
