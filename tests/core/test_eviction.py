"""More series than a detector can follow."""

import numpy as np
import pytest

from streamscan.config.units import DAY
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.timeline import cells, places, series
from tests.feeds import MONDAY, batch_of, monitor_of, opened, panel_batch, slice_of

BURST, GAP = ({"kind": kind, "by": ["location"]} for kind in ("burst", "gap"))
KINDS = [(BURST, "count"), ({"kind": "subset"}, "count"), ({"kind": "gpss"}, "value")]


@pytest.fixture(autouse=True)
def limit_of_four(monkeypatch):
    monkeypatch.setattr(series, "MAX_SERIES", 4)
    for module in (cells, places):
        monkeypatch.setattr(module, "MAX_PLACES", 4)


def feed(p1_ends=50, p2_ends=40):
    """p4 comes on day 70, when there is no room, and has a spike on day 110."""
    counts = np.random.default_rng(0).poisson(50, (120, 5)).astype(float)
    counts[p1_ends:, 1] = counts[p2_ends:, 2] = counts[:70, 4] = 0
    counts[110, 4] = 400
    batch = panel_batch(counts, value=counts)
    return batch[batch.count > 0]


def strict(detector, geography=None, **keys):
    return monitor_of(geography, false_alarm_every="100y", detectors=[detector], **keys)


def followed(monitor):
    baseline = monitor.runners[0].detector.baseline
    return baseline.cells.places.names if hasattr(baseline, "cells") else baseline.layout.keys.names


@pytest.mark.parametrize(("detector", "measure"), KINDS)
def test_the_idlest_series_makes_room_and_that_is_said(detector, measure):
    monitor = strict(detector, measure=measure)
    alerts = opened(monitor.run([feed()]))
    assert followed(monitor) == ["p0", "p1", "p3", "p4"]
    assert (110, ["p4"]) in [(slice_of(alert), alert.locations) for alert in alerts]
    assert "evicted 1 of the idlest" in monitor.status().warnings[0]
    assert monitor.slicer.omitted == {("scan_series", "series_limit"): 1}


def test_a_listed_series_stays():
    monitor = strict(BURST, Geography(["p2"]))
    list(monitor.run([feed()]))
    assert followed(monitor) == ["p0", "p2", "p3", "p4"]


@pytest.mark.parametrize("ends", [60, 70])
def test_a_series_in_an_incident_or_about_to_be_stays(ends):
    monitor = strict(GAP)
    alerts = list(monitor.run([feed(p1_ends=120, p2_ends=ends)]))
    assert followed(monitor) == ["p0", "p1", "p2", "p3"]
    assert alerts[0].locations == ["p2"] and alerts[-1].status != "close"
    assert monitor.status().warnings[0].startswith("left out 50 of the records")
    assert monitor.slicer.omitted == {("scan_series", "series_limit"): 50}


def test_a_series_whose_records_are_all_late_gets_room():
    monitor, early = strict(BURST), feed()
    monitor.feed(early[early.time <= MONDAY + 65 * DAY])
    monitor.feed(batch_of([MONDAY + 64 * DAY, MONDAY + 66 * DAY], location=["late", "p0"]))
    assert followed(monitor) == ["p0", "p1", "p3", "late"]


def test_evictions_depend_on_neither_order_nor_restarts():
    rng = np.random.default_rng(1)
    days = np.repeat(np.arange(100), 3)
    names = [f"p{day // 5 + rng.integers(4)}" for day in days]
    batch = batch_of(MONDAY + days * DAY, rng.choice([5, 500], len(days), p=[0.95, 0.05]), location=names)
    whole, resumed, alerts = strict(BURST), strict(BURST), []
    expected = list(whole.run([batch]))
    for day in range(100):
        snapshot, resumed = resumed.snapshot(), strict(BURST)
        resumed.restore(snapshot)
        alerts += resumed.feed(Batch.concat([batch[np.array([row])] for row in 3 * day + rng.permutation(3)]))
    assert alerts + resumed.finish() == expected != []
    assert followed(resumed) == followed(whole) and "evicted" in whole.status().warnings[0]


@pytest.mark.parametrize(("detector", "measure"), KINDS)
def test_all_series_can_go_at_once(detector, measure):
    counts = np.zeros((70, 8))
    counts[:60, :4] = counts[63:, 4:] = 5
    batch, monitor = panel_batch(counts, value=counts), strict(detector, measure=measure)
    list(monitor.run([batch[batch.count > 0]]))
    assert followed(monitor) == ["p4", "p5", "p6", "p7"]
