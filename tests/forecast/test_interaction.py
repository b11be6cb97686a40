import numpy as np
import pytest

from streamscan.scans.interaction import _residuals, interaction, leads_p_value
from streamscan.studies.forecast.nearness import Surroundings
from streamscan.timeline.places import Places
from tests.feeds import scattered
from tests.forecast.cities import city

PLACES = scattered(100)
KERNEL = Surroundings(Places(PLACES, on_grid=False), 10).kernel


def p_value(leading, following, seed=0):
    return leads_p_value(leading, following, KERNEL, 4, np.random.default_rng(seed))


def test_the_statistic_is_the_plain_sum_over_pairs_with_the_indicator_first():
    rng = np.random.default_rng(0)
    (a, b), kernel = rng.poisson(2, (2, 9, 5)).astype(float), rng.random((5, 5))
    first, second = _residuals(a), _residuals(b)
    plain = sum(
        (1 - (u - t - 1) / 3) * kernel[j, i] * first[t, i] * second[u, j]
        for t, u, i, j in np.ndindex(9, 9, 5, 5)
        if 1 <= u - t <= 3
    )
    assert np.trace(interaction(a, b, kernel, 3)) == pytest.approx(plain)


def test_a_product_of_margins_leaves_nothing_even_with_cells_missing():
    counts = np.outer([1.0, 5, 2, 0], [3.0, 1, 4])
    counts[1] = np.nan
    np.testing.assert_allclose(_residuals(counts), 0, atol=1e-9)


@pytest.mark.parametrize(("lasting", "rate"), [(2, 0.6), (2, 0.05), (12, 0.6)])
def test_only_a_true_indicator_passes(lasting, rate):
    cities = (city(PLACES, 80, seed, lasting, rate) for seed in range(40))
    p = np.array([[p_value(counts[:, stream], counts[:, 0]) for stream in range(1, 5)] for counts in cities])
    assert (p[:, 0] < 0.01).mean() >= 0.9
    assert ((p[:, 1:] < 0.01).sum(axis=0) <= 2).all()  # the same map, the same calendar, and both
    assert 0.35 < p[:, 1:].mean() < 0.65


def test_a_stream_that_follows_is_no_indicator():
    counts = city(PLACES, 100)
    assert p_value(counts[:, 1], counts[:, 0]) < 1e-4 < 0.05 < p_value(counts[:, 0], counts[:, 1])


@pytest.mark.parametrize("fill", [0.0, 3.0, np.nan])
def test_a_blank_stream_is_no_indicator(fill):
    assert p_value(np.full((60, 100), fill), city(PLACES, 60)[:, 0]) == 1
