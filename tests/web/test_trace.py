import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamscan.web.trace import Trace


def filled(values, capacity, recent, read_every):
    trace = Trace(capacity, recent)
    for index, pair in enumerate(values.tolist()):
        trace.add(1000 * index, {"key": pair})
        if index % read_every == 0:
            trace.starts()
    return trace


@pytest.mark.filterwarnings("ignore:(Mean of empty|All-NaN) slice")
@given(st.integers(1, 700), st.sampled_from([2, 8, 64]), st.integers(1, 400))
def test_merged_points_are_the_means_and_maxima_of_their_slices(slices, capacity, read_every):
    rng = np.random.default_rng(slices)
    values = np.where(rng.random((slices, 2)) < 0.3, np.nan, rng.normal(size=(slices, 2)))
    trace = filled(values, capacity, False, read_every)
    means, maxima = trace.read("key")
    groups = [values[first : first + trace.stride] for first in range(0, slices, trace.stride)]
    assert min(slices, capacity // 2) <= len(groups) <= capacity
    assert trace.starts().tolist() == list(range(0, 1000 * slices, 1000 * trace.stride))
    np.testing.assert_allclose(means, [np.nanmean(group, axis=0) for group in groups], atol=1e-12)
    np.testing.assert_array_equal(maxima, [np.nanmax(group, axis=0) for group in groups])


@given(st.integers(1, 700), st.integers(1, 400))
def test_a_recent_trace_keeps_the_newest_slices_whole(slices, read_every):
    values = np.arange(2.0 * slices).reshape(slices, 2)
    trace = filled(values, 16, True, read_every)
    means = trace.read("key")[0]
    assert min(slices, 8) <= len(means) <= 16
    np.testing.assert_array_equal(means, values[-len(means) :])
    assert trace.starts()[-1] == 1000 * (slices - 1)


def test_a_key_is_unknown_before_it_first_comes():
    trace = Trace(8, recent=False)
    trace.add(0, {"old": (1, None)})
    trace.add(1, {"new": (2, 3)})
    np.testing.assert_array_equal(trace.read("new")[0], [[np.nan, np.nan], [2, 3]])
