"""The count detectors in a monitor."""

import numpy as np
import pytest
from pytest import approx

from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore
from streamscan.studies.scan import scan_feed
from tests.feeds import (
    MONDAY,
    batch_of,
    monitor_of,
    opened,
    panel_batch,
    quiet_counts,
    scattered,
    settings_of,
    slice_of,
)

SCORES = ("auto", "poisson", "gaussian", "kulldorff", "permutation")
ROW = Geography([f"p{i}" for i in range(10)], np.arange(10.0)[:, None] * [1, 0], population=np.full(10, 1000.0))
CHAIN = Geography(ROW.names, edges=[(f"p{i}", f"p{i + 1}") for i in range(9)])


def clusters(geography, counts, expected=10, **detector):
    settings = settings_of(baseline={"kind": "given"}, detectors=[{"score": "poisson", **detector}])
    found = scan_feed(settings, geography, [panel_batch([counts], expected=expected)], top=9, replicates=0)
    return [[int(name[1:]) for name in cluster["locations"]] for cluster in found.clusters]


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize(("kind", "direction"), [("circle", "high"), ("subset", "low"), ("graph", "both")])
def test_every_score_finds_a_change_and_resumes_from_a_snapshot(kind, direction, score):
    counts = np.random.default_rng(0).poisson(40, (50, 2, 10)).astype(float)
    counts[45:, 1, 3:5] = 120 if direction == "high" else 2
    counts[[20, 44], 0, 7] = np.nan
    keys = {
        "false_alarm_every": "50y",
        "detectors": [{"kind": kind, "score": score, "direction": direction, "window": "2d"}],
    }
    batch = panel_batch(counts)
    alerts = list(monitor_of(ROW, **keys).run([batch]))
    (alert,) = opened(alerts)
    assert (slice_of(alert), alert.locations, alert.streams) == (45, ["p3", "p4"], ["s1"])
    assert alert.direction == ("high" if direction == "high" else "low")
    first, second = monitor_of(ROW, **keys), monitor_of(ROW, **keys)
    early = first.feed(batch[:810])
    second.restore(first.snapshot())
    assert early + list(second.run([batch[810:]])) == alerts


@pytest.mark.parametrize(
    ("kind", "detector"),
    [
        ("correlated", {"kind": "circle"}),
        ("overdispersed", {"kind": "subset"}),
        ("poisson", {"kind": "circle", "score": "permutation"}),
    ],
)
def test_quiet_data_open_about_as_many_incidents_as_allowed(kind, detector):
    places = scattered(25)
    monitor = monitor_of(places, false_alarm_every="20d", detectors=[{**detector, "window": "3d"}])
    assert 25 <= len(opened(monitor.run([panel_batch(quiet_counts(kind, 1028, places))]))) <= 72


@pytest.mark.parametrize(
    ("detector", "wanted"),
    [
        ({"kind": "circle"}, [[1, 2, 3], [8]]),
        ({"kind": "circle", "max_share": 0.25}, [[1], [3], [8]]),
        ({"kind": "circle", "radius": 0.5}, [[1], [3], [8]]),
        ({"kind": "subset", "neighbors": 3}, [[1, 3], [8]]),
        ({"kind": "subset", "radius": 1}, [[1, 3], [8]]),
        ({"kind": "subset", "neighbors": None}, [[1, 3, 8]]),
        ({"kind": "graph"}, [[1, 2, 3], [8]]),
        ({"kind": "graph", "neighbors": 2}, [[1], [3], [8]]),
    ],
)
def test_limits_shape_the_clusters(detector, wanted):
    assert clusters(ROW, [9, 42, 10, 40, 5, 5, 5, 5, 30, 9], **detector) == wanted


def test_without_coordinates_neighbours_are_counted_along_edges():
    counts = [9, 42, 10, 40, 5, 5, 5, 5, 30, 9]
    assert clusters(CHAIN, counts, kind="graph", neighbors=3) == [[1, 2, 3], [8]]
    assert clusters(CHAIN, counts, kind="graph", neighbors=2) == [[1], [3], [8]]


def test_places_at_one_point_are_connected():
    assert clusters(Geography(["p0", "p1"], np.zeros((2, 2))), [30, 30], kind="graph") == [[0, 1]]


def test_a_search_that_runs_out_of_steps_says_so():
    places = scattered(150)
    settings = settings_of(detectors=[{"kind": "graph", "max_steps": 1000}])
    found = scan_feed(settings, places, [panel_batch(quiet_counts("poisson", 40, places))], top=1, replicates=0)
    assert found.clusters[0]["summary"].endswith("(not proven best)")


@pytest.mark.parametrize(
    ("geography", "detector", "message"),
    [
        (Geography(), {"kind": "graph"}, "needs `edges`"),
        (CHAIN, {"kind": "circle", "radius": 3}, "`radius` needs"),
        (ROW, {"kind": "circle", "radius": "3km"}, "does not fit"),
        (CHAIN, {"kind": "graph", "score": "kulldorff"}, "needs a population"),
    ],
)
def test_settings_that_do_not_fit_the_places_are_refused_at_once(geography, detector, message):
    with pytest.raises(InputError, match=message):
        monitor_of(geography, detectors=[detector])


def test_a_slight_excess_after_a_dead_season_is_no_incident():
    expected = np.where(np.arange(60)[:, None] < 50, 1e-6, np.full(10, 0.04))
    counts = np.zeros((60, 10))
    counts[55, :2] = 1
    monitor = monitor_of(ROW, baseline={"kind": "given"}, detectors=[{"kind": "circle"}])
    assert not list(monitor.run([panel_batch(counts, expected=expected)]))


def test_a_lasting_excess_over_population_is_not_learned_as_noise():
    counts = np.random.default_rng(2).poisson(20, (103, 10))
    counts[:, 2] *= 6
    counts[100:, 7] *= 6
    detectors = [{"kind": "graph", "neighbors": 2}]
    monitor = monitor_of(ROW, locations="row.csv", baseline={"kind": "population"}, detectors=detectors)
    incidents = opened(monitor.run([panel_batch(counts)]))
    assert [(slice_of(alert), alert.locations) for alert in incidents] == [(0, ["p2"]), (100, ["p7"])]


def study_after(batches, geography=ROW, **keys):
    detectors = [{"kind": "circle", "score": "permutation", "window": "2d"}]
    monitor = MonitorCore(settings_of(detectors=detectors, baseline={"bandwidth": "6d"}, **keys), geography)
    list(monitor.run(batches))
    return monitor.runners[0].detector.baseline.expectation()


def test_the_study_period_rolls_takes_late_records_and_leaves_out_holidays():
    counts = np.random.default_rng(1).poisson(9, (12, 10))
    late = batch_of([MONDAY + 10 * DAY], 50, stream="s0", location="p2")
    holiday = {"start": "2020-01-13T00:00", "end": "2020-01-14T00:00"}
    study = study_after([panel_batch(counts), late], periods=[holiday])
    counts[10, 2] += 50
    kept = counts[[5, 6, 8, 9, 10, 11]]
    assert study.counts[:, 0] == approx(counts[-2:])
    assert study.expected[:, 0] == approx(np.outer(kept.sum(axis=1), kept.sum(axis=0))[-2:] / kept.sum())


def test_missing_cells_and_newcomers_do_not_distort_the_permutation_baseline():
    counts = np.outer([1, 2, 3, 4, 5, 6], [10.0, 20, 30])
    counts[2, 0] = np.nan
    batch = panel_batch(counts)
    absent = (batch.labels["location"].codes == 2) & (batch.time < MONDAY + 3 * DAY)
    study = study_after([batch[~absent]], Geography())
    assert study.expected[:, 0] == approx(counts[-2:], rel=1e-4)
