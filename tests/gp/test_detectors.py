from concurrent.futures import Executor, Future

import numpy as np
import pytest

from streamscan.config.units import DAY
from streamscan.detectors.gp import refits, tiles
from streamscan.detectors.gp.model import Model
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.fitting import fit_executor
from tests.feeds import MONDAY, batch_of, monitor_of, opened, panel_batch, scattered, settings_of, slice_of
from tests.gp.fields import field, lattice, readings

MAP = Geography([f"p{i}" for i in range(36)], lattice(6))
SMOOTH = Model("rbf", 0.9, 2.0, 1.0)
RARE = {"false_alarm_every": "1000y"}


def counts(*shape):
    return np.random.default_rng(0).poisson(20, shape).astype(float)


def incidents(batch, geography=MAP, detector=None, **keys):
    detectors = [{"kind": "gpss", "neighbors": 5, **(detector or {})}]
    return opened(monitor_of(geography, detectors=detectors, **RARE, **keys).run([batch]))


@pytest.fixture
def known_model(monkeypatch):
    """Where learning is not under test, every fit gives the true model."""
    monkeypatch.setattr(refits, "fit_streams", lambda scores, *_: [SMOOTH] * scores.shape[1])


@pytest.fixture
def no_model(monkeypatch):
    monkeypatch.setattr(refits, "fit_streams", lambda scores, *_: [Model()] * scores.shape[1])


@pytest.mark.parametrize("search", ["auto", "beta_max", "grq", "stepwise", "exact"])
def test_disjoint_clusters_in_both_directions_are_all_reported(search, no_model):
    feed = counts(40, 36)
    feed[-1, [0, 1, 6]], feed[-1, [34, 35]], feed[-1, [4, 5]] = 60, 70, 0
    found = incidents(panel_batch(feed), detector={"search": search, "direction": "both", "window": "1d"})
    assert {(a.direction, *a.locations, a.observed) for a in found} == {
        ("high", "p0", "p1", "p6", 180),
        ("high", "p34", "p35", 140),
        ("low", "p4", "p5", 0),
    }


@pytest.mark.parametrize("detector", [{}, {"blocks": True}, {"kind": "gpns"}])
def test_the_alert_names_the_affected_streams(detector, no_model):
    feed = counts(40, 3, 36)
    feed[-1, ::2, [8, 13, 14, 15, 20]] = 70
    (alert,) = incidents(panel_batch(feed), detector=detector)
    assert (list(alert.streams), list(alert.locations)) == (["s0", "s2"], ["p13", "p14", "p15", "p20", "p8"])
    assert (alert.start, alert.observed) == ("2020-02-14T00:00:00Z", 700)


def test_a_shift_hidden_in_a_smooth_field_is_found_and_the_scales_are_shown():
    values = 100 + 10 * field(SMOOTH, MAP.coordinates, 120)
    values[-1, [14, 15]] += 28
    monitor = monitor_of(MAP, measure="value", **RARE)
    (alert,) = opened(monitor.run([readings(values)]))
    assert list(alert.locations) == ["p14", "p15"]
    assert alert.observed - alert.expected == pytest.approx(28, abs=7)
    facts = monitor.status().detectors[0].progress.model
    assert (facts["length_scale"], facts["time_scale_seconds"]) == pytest.approx((2, 86_400), rel=0.2)


@pytest.mark.parametrize(("direction", "wanted"), [("both", [("low", "p14")]), ("high", [])])
def test_an_outlier_casts_no_shadow_in_space_or_time(direction, wanted, known_model):
    values = field(SMOOTH, MAP.coordinates, 80)
    values[65, 14] -= 40
    found = incidents(readings(values), measure="value", detector={"direction": direction})
    assert [(a.direction, *a.locations) for a in found if slice_of(a) >= 65] == wanted


def test_missing_counts_are_not_zeros(no_model):
    feed = counts(50, 36)
    feed[40:, :8] = feed[44] = np.nan
    assert not incidents(panel_batch(feed), detector={"direction": "low"}, baseline={"season": []})
    assert incidents(panel_batch(np.nan_to_num(feed)), detector={"direction": "low"}, baseline={"season": []})


def test_a_single_series_needs_no_coordinates():
    feed = counts(60)
    feed[50] = 90
    assert [slice_of(alert) for alert in incidents(panel_batch(feed), None)] == [50]


def test_places_without_coordinates_come_and_go(known_model):
    values = np.random.default_rng(0).standard_normal((120, 8))
    values[40:, :3] = values[:60, 6:] = np.nan
    values[-1, 7] = 30
    monitor = monitor_of(measure="value", baseline={"expire": "10d"}, **RARE)
    assert [list(alert.locations) for alert in opened(monitor.run([readings(values)]))][-1] == ["p7"]
    assert monitor.runners[0].detector.cells.places.names == ["p3", "p4", "p5", "p6", "p7"]


def scattered_events():
    """Cells keep appearing. On the last day, two unseen ones on either side of the date line fill up."""
    rng = np.random.default_rng(0)
    day = np.sort(rng.integers(60, size=500))
    quiet = batch_of(MONDAY + DAY * day, lat=rng.uniform(-8, 8, 500), lon=rng.uniform(0, 16, 500))
    return Batch.concat([quiet, batch_of(np.full(12, MONDAY + 59 * DAY), lat=-17.0, lon=[179.9, -179.9] * 6)])


def test_new_grid_cells_are_scanned_at_once_across_the_date_line(no_model):
    (alert,) = incidents(scattered_events(), None, grid="100km")
    assert alert.observed >= 12 and slice_of(alert) == 59
    assert {round(float(name.split(",")[1]) / 180) for name in alert.locations} >= {-1, 1}


def test_local_tiles_find_what_the_exact_model_finds(known_model, monkeypatch):
    geography = Geography([f"p{i}" for i in range(400)], lattice(20))
    values = field(SMOOTH, geography.coordinates, 32)
    values[-1, [190, 210]] += 4  # on the borders of four tiles
    (exact,) = incidents(readings(values), geography, {"window": "1d"}, measure="value")
    monkeypatch.setattr(tiles, "MAX_EXACT_PLACES", 100)
    (tiled,) = incidents(readings(values), geography, {"window": "1d"}, measure="value")
    assert tiled.locations == exact.locations
    assert 0 < abs(tiled.score / exact.score - 1) < 0.02


def run_in_pieces(settings, geography, batch, days, executor=None):
    """Stop, save and restore before each of the days."""
    alerts, monitor, done = [], MonitorCore(settings, geography, executor=executor), 0
    for cut in np.searchsorted(batch.time, MONDAY + DAY * np.array(days)):
        alerts += monitor.feed(batch[done:cut])
        snapshot, done = monitor.snapshot(), cut
        monitor = MonitorCore(settings, geography, executor=executor)
        assert not monitor.restore(snapshot)
    return alerts + list(monitor.run([batch[done:]])), monitor.status()


def test_worker_fits_and_restarts_during_a_fit_change_no_alert():
    settings = settings_of(measure="value", false_alarm_every="5d")
    values = field(SMOOTH, MAP.coordinates, 90)
    values[50:53, 3] = np.nan
    whole = run_in_pieces(settings, MAP, readings(values), [])
    with fit_executor() as executor:
        assert run_in_pieces(settings, MAP, readings(values), [28, 29, 30, 52, 82], executor) == whole
    assert whole[0] and whole[1].detectors[0].progress.model["correlated_share"] > 0.7


def test_restarts_while_places_appear_change_no_alert(known_model):
    settings = settings_of(grid="100km", false_alarm_every="5d", detectors=[{"kind": "gpns", "window": "2d"}])
    whole = run_in_pieces(settings, None, scattered_events(), [])
    assert whole[0] and run_in_pieces(settings, None, scattered_events(), [35, 41, 47, 58]) == whole


def test_a_failed_fit_keeps_the_previous_model_and_says_so(known_model):
    class FailsAfterOnce(Executor):
        calls = 0

        def submit(self, job):
            self.calls, future = self.calls + 1, Future()
            future.set_result(job()) if self.calls == 1 else future.set_exception(ArithmeticError())
            return future

    monitor = MonitorCore(settings_of(measure="value"), MAP, executor=FailsAfterOnce())
    list(monitor.run([readings(field(SMOOTH, MAP.coordinates, 90))]))
    status = monitor.status()
    assert status.detectors[0].progress.model == {
        "fit_failures": 1, "correlated_share": 0.9, "length_scale": 2, "time_scale_seconds": 86_400,
    }  # fmt: skip
    assert "the previous model stays" in status.warnings[0]


def test_scanning_starts_with_a_fitted_model_when_the_warm_up_ends(known_model):
    monitor, states = monitor_of(MAP, detectors=[{"kind": "gpss"}], baseline={"warmup": "20d"}), []
    runner = monitor.runners[0]
    monitor.observers.append(lambda *_: states.append((runner.threshold is not None, runner.detector.refits.models[0])))
    list(monitor.run([panel_batch(counts(21, 36))]))
    assert states[-2:] == [(False, Model()), (True, SMOOTH)]


def test_one_analysis_fits_once_and_ranks_disjoint_clusters():
    values = field(SMOOTH, MAP.coordinates, 60)
    values[-1, 7] += 5
    monitor = MonitorCore(settings_of(measure="value"), MAP, once=True)
    assert not list(monitor.run([readings(values)]))
    detector = monitor.runners[0].detector
    assert detector.refits.models == [Model()]
    score, found = detector.scan(), detector.detections(0.0, 3)
    assert (len(found), found[0].locations, found[0].score) == (3, ("p7",), score)
    assert len({name for each in found for name in each.locations}) == sum(len(each.locations) for each in found)
    assert detector.replicates(99).max() < score


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        ({"search": "exact", "neighbors": 21}, "the limit is 20"),
        ({"search": "exact", "neighbors": 8, "window": "3d"}, "24 cells"),
        ({"window": "101d"}, "the limit is 100"),
        ({"neighbors": 30, "window": "90d"}, "too much memory"),
    ],
)
def test_what_is_too_large_is_refused_at_the_start(detector, message):
    with pytest.raises(InputError, match=message):
        monitor_of(scattered(30), detectors=[{"kind": "gpss", **detector}])


def test_streams_that_outgrow_the_exact_search_do_not_stop_the_monitor(no_model):
    monitor = monitor_of(MAP, detectors=[{"kind": "gpss", "search": "exact"}])
    list(monitor.run([panel_batch(counts(30, 3, 36))]))
    assert monitor.runners[0].score > 0
    assert "too many for `exact`" in monitor.status().warnings[0]
