"""Periods that apply to some streams or locations only."""

import numpy as np
import pytest

from streamscan.config.units import DAY
from streamscan.ingest.geography import Geography
from streamscan.state import pack
from streamscan.timeline.calendar import iso
from tests.feeds import MONDAY, monitor_of, opened, panel_batch, slice_of

BY_CELL = {"by": ["stream", "location"]}
PLACES = Geography([f"p{place}" for place in range(6)], population=np.full(6, 1000.0))
DETECTORS = {
    "burst": {"detectors": [{"kind": "burst", "direction": "both", **BY_CELL}]},
    "subset": {"detectors": [{"kind": "subset"}]},
    "kulldorff": {"detectors": [{"kind": "subset", "score": "kulldorff"}]},
    "values": {"measure": "value", "detectors": [{"kind": "gpss"}]},
}


def steady():
    """Shaped (days, streams, places)."""
    return np.random.default_rng(0).poisson(50, (110, 2, 6)).astype(float)


def period(start=70, end=80, **keys):
    return {"start": iso(MONDAY + start * DAY), "end": iso(MONDAY + end * DAY), **keys}


def strict(*periods, **keys):
    return monitor_of(PLACES, false_alarm_every="1000y", periods=periods, **keys)


def openings(monitor, counts):
    batch = panel_batch(counts, value=counts)
    return [(slice_of(a), *a.streams, *a.locations) for a in opened(monitor.run([batch[batch.count > 0]]))]


@pytest.mark.parametrize("name", DETECTORS)
def test_a_muted_series_raises_and_teaches_nothing_while_the_others_are_scanned(name):
    counts = steady()
    counts[70:80, 0, 1] = 2000
    counts[74, 0, 2] = counts[95, 0, 1] = 200
    monitor = strict(period(locations=["p1"]), **DETECTORS[name])
    assert openings(monitor, counts) == [(74, "s0", "p2"), (95, "s0", "p1")]
    assert monitor.slicer.omitted == {("scan_series", "period"): 10}


@pytest.mark.parametrize("name", ["burst", "subset", "values"])
def test_a_launch_moves_the_level_of_its_own_series_only(name):
    counts = steady()
    counts[70:, 0, 1] += 100
    counts[100, 0, 1] = 500
    counts[79, 1, 1] = 200
    launch = period(streams=["s0"], locations=["p1"], learn=True)
    assert openings(strict(launch, **DETECTORS[name]), counts) == [(79, "s1", "p1"), (100, "s0", "p1")]


def test_later_windows_leave_out_a_period_that_was_learned_from():
    counts = steady()
    counts[78:80, 0, 1] = 0
    assert not openings(strict(period(78, 80, locations=["p1"], learn=True), **DETECTORS["burst"]), counts)


@pytest.mark.parametrize(("detector", "level"), [("burst", 500), ("gap", 0)])
def test_muting_closes_an_open_incident(detector, level):
    counts = steady()[:80]
    counts[67:, 0, 1] = level
    monitor = strict(period(locations=["p1"]), detectors=[{"kind": detector, **BY_CELL}])
    alerts = list(monitor.run([panel_batch(counts)]))
    assert [(a.status, slice_of(a) >= 70) for a in alerts if a.status != "update"] == [("open", False), ("close", True)]
    assert all(slice_of(alert) < 70 for alert in alerts[:-1])


@pytest.mark.parametrize(
    ("limit", "by", "streams", "muted"),
    [
        ({"streams": ["s0"]}, "stream", None, True),
        ({"streams": ["s1"]}, "stream", None, False),
        ({"locations": ["p1"]}, "stream", None, False),
        ({"streams": ["s0"]}, "location", None, False),
        ({"streams": ["s0"]}, "location", ["s0"], True),
    ],
)
def test_a_series_is_muted_only_if_all_of_its_records_are(limit, by, streams, muted):
    counts = steady()
    counts[75, 0, 1] = 2000
    monitor = strict(period(**limit), streams=streams, detectors=[{"kind": "burst", "by": [by]}])
    assert bool(openings(monitor, counts)) != muted


def test_muted_cases_stay_out_of_the_history():
    monitor = strict(period(5, 10, locations=["p1"]), detectors=[{"kind": "subgroup", "attributes": ["age"]}])
    list(monitor.run([panel_batch(steady()[:10])]))
    cases = monitor.runners[0].detector.cases
    assert set(cases.labels("location")[cases.age < 5].values()) == set(PLACES.names) - {"p1"}


def test_a_restart_anywhere_in_a_period_changes_nothing():
    counts = steady()
    counts[70:, 0, 1] += 100
    counts[72:76, 1, 3] = counts[100, 0, 1] = 500
    periods = period(locations=["p1"], learn=True), period(73, 75, streams=["s1"])
    batch, whole = panel_batch(counts), strict(*periods, **DETECTORS["burst"])
    resumed, alerts = strict(*periods, **DETECTORS["burst"]), []
    for part in np.split(np.arange(len(batch)), 12 * np.arange(69, 84)):
        snapshot, resumed = resumed.snapshot(), strict(*periods, **DETECTORS["burst"])
        resumed.restore(snapshot)
        alerts += resumed.feed(batch[part])
    assert alerts + resumed.finish() == list(whole.run([batch])) != []
    assert pack(resumed.runners[0].state()) == pack(whole.runners[0].state())
