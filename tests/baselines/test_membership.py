"""Series and places that come, go and move to a new level."""

import numpy as np
import pytest

from streamscan.config.units import DAY
from tests.feeds import MONDAY, monitor_of, opened, panel_batch, scattered, slice_of

STRICT = {"false_alarm_every": "100y"}


def run(counts, geography=None, **keys):
    batch = panel_batch(counts)
    return list(monitor_of(geography, **STRICT | keys).run([batch[batch.count > 0]]))


def steady(*shape, mean=40):
    return np.random.default_rng(0).poisson(mean, shape)


@pytest.mark.parametrize(("factor", "incidents"), [(15, 1), (2, 0), (0.1, 0)])
@pytest.mark.parametrize("key", ["stream", "location"])
def test_a_new_key_is_judged_by_its_siblings(key, factor, incidents):
    counts = steady(150, 12)
    counts[:, 0] = np.r_[np.zeros(100), steady(50, mean=40 * factor)]
    detectors = [{"kind": "burst", "by": [key], "direction": "both"}]
    alerts = run(counts[:, :, None] if key == "stream" else counts, detectors=detectors)
    assert [slice_of(alert) for alert in opened(alerts)] == [100] * incidents
    assert all(alert.expected == pytest.approx(40, rel=0.1) for alert in opened(alerts))
    assert max(map(slice_of, alerts), default=0) < 115


@pytest.mark.parametrize("detector", [{"kind": "subset"}, {"kind": "burst", "by": ["location"]}])
def test_a_listed_place_that_starts_to_report_is_no_outbreak_and_is_watched_soon(detector):
    counts = steady(150, 12)
    counts[:100, 0], counts[140, 0] = 0, 120
    assert [(slice_of(a), a.locations) for a in opened(run(counts, scattered(12), detectors=[detector]))] == [
        (140, ["p0"])
    ]


def test_by_default_one_silent_place_is_a_gap_that_names_it():
    counts = steady(120, 12)
    counts[100:, 3] = 0
    assert [(a.detector, slice_of(a), a.locations) for a in opened(run(counts))] == [("gap", 100, ["p3"])]
    assert not run(counts, detectors=[{"kind": "gap", "by": ["stream"]}])


def test_a_silent_stream_is_one_gap_and_not_one_for_each_place():
    counts = steady(120, 12)
    counts[100:105] = 0
    alerts = run(counts)
    assert {(alert.incident, *alert.locations) for alert in alerts} == {(alerts[0].incident,)}
    assert alerts[0].expected == pytest.approx(480, rel=0.1)


@pytest.mark.parametrize("days", [3, 28])
@pytest.mark.parametrize("mean", [20, 200])
def test_the_level_of_a_period_that_is_learned_from_stays(days, mean):
    counts = np.r_[steady(100, mean=100), steady(80, mean=mean)]
    counts[100 + days + 3] = 3 * mean
    start, end = (str(np.datetime64(MONDAY + day * DAY, "ms")) for day in (100, 100 + days))
    alerts = run(
        counts,
        periods=[{"start": start, "end": end, "learn": True}],
        detectors=[{"kind": "burst", "direction": "both"}],
    )
    assert [(slice_of(alert), alert.direction) for alert in opened(alerts)] == [(100 + days + 3, "high")]


def test_so_does_that_of_measurements():
    values = np.random.default_rng(1).normal(np.where(np.arange(140) < 100, 10, 30)[:, None] * [1, 0, 0, 0], 1)
    start, end = (str(np.datetime64(MONDAY + day * DAY, "ms")) for day in (100, 110))
    monitor = monitor_of(scattered(4), measure="value", periods=[{"start": start, "end": end, "learn": True}], **STRICT)
    assert not list(monitor.run([panel_batch(np.ones(values.shape), value=values)]))
