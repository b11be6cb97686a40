"""One outage is one incident, and the next outage is another."""

import numpy as np
import pytest

from streamscan.alerts.detection import Detection
from streamscan.alerts.wording import describe
from streamscan.config.units import MINUTE
from tests.feeds import monitor_of, panel_batch, settings_of, slice_of

STEP, WARM = 5 * MINUTE, 400


def steps(spoil):
    """When incidents open and close, in slices after the warm-up."""
    counts = np.random.default_rng(0).poisson(6, (WARM + 200, 3))
    spoil(counts[WARM:])
    baseline = {"season": [], "warmup": "1d", "bandwidth": "1d"}
    monitor, batch = monitor_of(slice="5m", baseline=baseline, detectors=[{"kind": "gap"}]), panel_batch(counts, STEP)
    alerts = monitor.run([batch[batch.count > 0]])
    return [(alert.status, slice_of(alert, STEP) - WARM) for alert in alerts if alert.status != "update"]


def test_an_outage_that_spreads_stutters_and_ends_place_by_place():
    def spoil(counts):
        counts[10:100, 0] = counts[20:80] = 0
        counts[[30, 31, 32, 33, 60], 1] = 1

    (opening, began), (closing, ended) = steps(spoil)
    assert (opening, closing) == ("open", "close") and 10 <= began <= 13 and 100 <= ended <= 104


def test_a_host_that_died_long_ago_does_not_hide_the_outage_of_all():
    def spoil(counts):
        counts[10:, 0] = counts[100:150] = 0

    found = steps(spoil)
    assert [status for status, _ in found[:2]] == ["open", "open"] and 100 <= found[1][1] <= 102
    assert [status for status, _ in found[2:]] == ["close"]  # the host's own stays open throughout


def test_two_outages_with_a_recovery_between_are_two():
    def spoil(counts):
        counts[10:20] = counts[24:30] = 0

    assert [status for status, _ in steps(spoil)] == ["open", "close"] * 2


def test_a_feed_that_comes_back_smaller_for_good_ends_its_incident():
    def spoil(counts):
        counts[10:20], counts[20:] = 0, 1

    assert [status for status, _ in steps(spoil)] == ["open", "close"]


@pytest.mark.parametrize(
    ("observed", "streams", "measure", "wanted"),
    [
        (0, ["departed"], "count", "no “departed” events in"),
        (0, ["a", "b"], "count", "no “a” or “b” events in"),
        (1, ["GET /"], "count", "1 “GET /” event in"),
        (404, ["500"], "count", "404 “500” events in"),
        (9, [""], "count", "9 events in"),
        (9, list("abcdefg"), "count", "9 events of “a”, “b”, “c”, “d” and 3 more streams in"),
        (2.5, ["is hot"], "value", "“is hot” values averaged 2.5 in"),
    ],
)
def test_a_summary_is_english_whatever_a_stream_is_called(observed, streams, measure, wanted):
    found = Detection(score=9, sign=1, start=0, observed=observed, expected=3, members=(), streams=tuple(streams))
    assert describe(found, settings_of(slice="5m", measure=measure), "burst", STEP, 0.01)["summary"].startswith(wanted)
