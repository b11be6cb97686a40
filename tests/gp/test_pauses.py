"""The slow work of a new model is done by the fit's job. These tests count what is left to the scanning process."""

import pickle
from collections import Counter
from concurrent.futures import Executor, Future

import numpy as np
import pytest

from streamscan import state
from streamscan.config.units import DAY
from streamscan.detectors.gp import detector, refits, tiles
from streamscan.detectors.gp.model import Model
from streamscan.detectors.gp.posterior import Posterior
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore
from tests.core import saved_states
from tests.feeds import MONDAY, batch_of, panel_batch, settings_of
from tests.gp.fields import field, lattice, readings
from tests.gp.test_detectors import MAP, SMOOTH, counts, run_in_pieces

ROUGH = Model("rbf", 0.3, 2.0, 1.0)
FIRST_FIT, SECOND_FIT = 28, 82  # the slices at which they take effect


class Elsewhere(Executor):
    """Runs a job at once, on copies as another process would, and counts the work that is done outside jobs."""

    def __init__(self, monkeypatch):
        self.factorised, self.runs = Counter(), Counter()
        self.slice, self._in_job = 0, False
        in_space, draw = Model.in_space, Posterior.draw

        def counted_in_space(model, points):
            self.factorised += {self.slice: len(points) * (not self._in_job)}
            return in_space(model, points)

        def counted_draw(posterior, rng, runs, slices):
            self.runs += {self.slice: runs * (not self._in_job)}
            return draw(posterior, rng, runs, slices)

        monkeypatch.setattr(Model, "in_space", counted_in_space)
        monkeypatch.setattr(Posterior, "draw", counted_draw)

    def submit(self, job):
        self._in_job, future = True, Future()
        future.set_result(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(job))())))
        self._in_job = False
        return future

    def run(self, settings, geography, batch):
        """Returns the null's signature after each slice."""
        monitor, signatures = MonitorCore(settings, geography, executor=self), []

        def note(*_):
            signatures.append(monitor.runners[0].detector.simulated.signature)
            self.slice += 1

        monitor.observers.append(note)
        list(monitor.run([batch]))
        return signatures


def rough_then_smooth(scores, *_):
    return [SMOOTH if len(scores) > 50 else ROUGH] * scores.shape[1]


@pytest.fixture(autouse=True)
def two_unlike_fits(monkeypatch):
    monkeypatch.setattr(refits, "fit_streams", rough_then_smooth)


def feed_of(measure, slices):
    return readings(field(SMOOTH, MAP.coordinates, slices)) if measure == "value" else panel_batch(counts(slices, 36))


def settings_for(measure, **keys):
    return settings_of(measure=measure, detectors=[{"kind": "gpss", "neighbors": 4}], **keys)


@pytest.mark.parametrize("measure", ["value", "count"])
def test_neither_the_first_scan_nor_a_refit_factorises_or_simulates(measure, monkeypatch):
    feed, work = feed_of(measure, 90), Elsewhere(monkeypatch)
    signatures = work.run(settings_for(measure), MAP, feed)
    assert [day for day in range(1, 90) if signatures[day] != signatures[day - 1]] == [FIRST_FIT, SECOND_FIT]
    assert not work.factorised and not work.runs


def test_a_like_model_keeps_the_null(monkeypatch):
    monkeypatch.setattr(refits, "fit_streams", lambda *_: [SMOOTH])
    monitor = MonitorCore(settings_for("value"), MAP)
    list(monitor.run([feed_of("value", 90)]))
    null = monitor.runners[0].detector.simulated
    assert null.refreshed == MONDAY // DAY + FIRST_FIT


def test_a_large_map_renews_its_null_in_small_steps_at_the_same_pace(monkeypatch):
    monkeypatch.setattr(detector, "_RENEWED_AT_ONCE", 36 * 12 * 2)
    feed, work = feed_of("value", FIRST_FIT + 49), Elsewhere(monkeypatch)
    work.run(settings_for("value"), MAP, feed)
    assert set(work.runs.values()) == {2}
    assert work.runs.total() == pytest.approx(43 * 48 / 64, abs=2)  # an eighth of the null every 64 slices


def test_places_and_streams_that_come_during_a_fit_do_not_waste_its_factors(monkeypatch):
    monkeypatch.setattr(tiles, "_CHEAP_TO_REBUILD", 0)
    lat, lon = np.tile(lattice(6).T * 2 + 0.3, 60)
    known = batch_of(MONDAY + DAY * (np.arange(len(lat)) // 36), lat=lat, lon=lon)
    newcomer = batch_of(np.array([MONDAY + FIRST_FIT * DAY]), lat=20.0, lon=20.0, stream="late")
    feed, work = Batch.concat([known[: 36 * FIRST_FIT], newcomer]), Elsewhere(monkeypatch)
    work.run(settings_for("count", grid="100km"), None, feed)
    assert work.factorised == {FIRST_FIT: 4}  # the newcomer and its neighbours


def test_no_null_is_simulated_ahead_from_an_empty_window(monkeypatch):
    values = field(SMOOTH, MAP.coordinates, 30)
    values[FIRST_FIT - 4 : FIRST_FIT - 1, 2:] = np.nan
    work = Elsewhere(monkeypatch)
    work.run(settings_for("value"), MAP, readings(values))
    assert list(work.runs) == [FIRST_FIT]


def test_a_very_large_map_gets_only_its_null_from_the_job(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_EXACT_PLACES", 20)
    feed, work = feed_of("value", 30), Elsewhere(monkeypatch)
    work.run(settings_for("value"), MAP, feed)
    assert list(work.factorised) == [FIRST_FIT] and not work.runs


def test_a_map_that_has_outgrown_the_limit_is_refused_before_a_job_builds_it(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_PRECISION_ENTRIES", 36 * 12**2)
    work = Elsewhere(monkeypatch)
    with pytest.raises(InputError, match="too much memory"):
        work.run(settings_for("count"), MAP, panel_batch(counts(30, 2, 36)))
    assert work.slice == FIRST_FIT - 2


@pytest.mark.parametrize("measure", ["value", "count"])
def test_restarts_around_a_job_and_between_renewals_change_no_alert(measure, monkeypatch):
    monkeypatch.setattr(detector, "_RENEWED_AT_ONCE", 0)
    geography = Geography(MAP.names[:16], lattice(4))
    values = field(SMOOTH, geography.coordinates, 90)
    values[[24, 25, 79], 3] = np.nan
    feed = readings(values) if measure == "value" else panel_batch(np.round(8 + 3 * values).clip(0))
    settings = settings_for(measure, false_alarm_every="3d")
    whole = run_in_pieces(settings, geography, feed, [])
    days = [28, 29, 30, 41, 82, 83, 84]
    assert whole[0] and run_in_pieces(settings, geography, feed, days, Elsewhere(monkeypatch)) == whole


def test_a_fit_that_was_under_way_in_format_1_takes_effect(monkeypatch):
    monitor, feed = saved_states.monitor(), saved_states.feed()
    (runner,) = (runner for runner in monitor.runners if runner.name == "gpss")
    old = state.unpack((saved_states.FIXTURES / "format-1.snapshot").read_bytes())
    (saved,) = (entry["state"]["detector"]["refits"] for entry in old["watches"] if entry["name"] == "gpss")
    saved |= {"job": [np.ones((60, 1, 8)), runner.detector.process.points()], "due": saved["age"] + 1}
    monkeypatch.setattr(state, "FORMAT", 1)
    assert monitor.restore(state.pack(old)) == []
    monitor.feed(feed[(feed.time > saved_states.SAVED_AT) & (feed.time <= saved_states.SAVED_AT + 2 * DAY)])
    assert runner.detector.refits.models == [SMOOTH] and runner.threshold
