import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamscan.config.units import DAY, HOUR
from streamscan.web import closeup, incidents, view
from streamscan.web.live import ROUTES, ShardView
from streamscan.web.recorder import FIRST_STREAMS, Recorder
from tests.feeds import MONDAY, batch_of, monitor_of, panel_batch
from tests.web.monitors import outbreak, recorded

BURST = [{"kind": "burst", "window": "1d"}]


def test_charts_hold_the_feed_and_the_scores():
    charts = recorded().charts()
    observed, expected = charts.streams["flu"].T
    np.testing.assert_array_equal(observed, outbreak().sum(axis=1))
    assert np.isnan(expected[0])
    assert expected[-1] == pytest.approx(40, rel=0.15)
    score, threshold = charts.detectors["burst"].T
    assert np.flatnonzero(score > threshold).tolist() == [80, 100]


def test_a_story_agrees_with_its_alerts_and_shows_its_own_places():
    recorder = recorded()
    closings = [alert for alert in recorder.alerts if alert.status == "close"]
    for record, closing, (day, place) in zip(recorder.incidents(), closings, [(80, 0), (100, 1)], strict=True):
        assert (record.peak.incident, record.peak.score) == (closing.incident, closing.score)
        assert (record.start, record.detected, record.open) == (MONDAY + day * DAY, MONDAY + (day + 1) * DAY, False)
        days = (np.array(record.close_up.starts) - MONDAY) // DAY
        assert days[0] < day - 10 and day < days[-1]
        assert record.close_up.observed == outbreak()[days, place].tolist()


def test_an_incident_that_is_open_at_a_restart_is_still_shown():
    before = recorded(outbreak(101)).monitor
    monitor = monitor_of(before.geography, **before.settings.model_dump(mode="json", exclude_unset=True))
    monitor.restore(before.snapshot())
    (record,) = Recorder(monitor, recent=True).incidents()
    assert (record.peak.locations, record.open, record.detected) == (["b"], True, MONDAY + 101 * DAY)


@pytest.mark.parametrize(("recent", "kept"), [(False, "a"), (True, "b")])
def test_past_the_limit_the_weakest_or_the_oldest_gives_way(monkeypatch, recent, kept):
    monkeypatch.setattr(incidents, "MAX_INCIDENTS", 1)
    monkeypatch.setattr(incidents, "RECENT_INCIDENTS", 1)
    counts = outbreak()
    counts[80, 0] += 400
    recorder = recorded(counts, recent=recent)
    assert [record.peak.locations for record in recorder.incidents()] == [[kept]]
    assert recorder.incident_count() == 2


def test_slices_too_large_to_keep_give_no_close_up(monkeypatch):
    monkeypatch.setattr(closeup, "MAX_ROWS", 3)
    assert [record.close_up for record in recorded().incidents()] == [None, None]


def test_of_many_streams_the_first_few_the_total_and_those_in_trouble_are_charted():
    counts = np.random.default_rng(1).poisson(10, (90, 40, 1))
    counts[80, 39] += 200
    monitor = monitor_of(detectors=BURST, false_alarm_every="100y")
    recorder = Recorder(monitor)
    list(monitor.run([panel_batch(counts)]))
    streams = recorder.charts().streams
    assert len(streams) == FIRST_STREAMS + 2
    np.testing.assert_array_equal(streams[None][:, 0], counts.sum(axis=(1, 2)))
    assert streams["s39"][80, 0] == counts[80, 39, 0]


def test_times_are_on_the_monitors_own_clock_through_daylight_saving():
    monitor = monitor_of(detectors=BURST, timezone="America/New_York")
    recorder = Recorder(monitor)
    list(monitor.run([batch_of(MONDAY + 12 * HOUR + DAY * np.arange(100))]))
    assert view.detail(recorder)["starts"] == [MONDAY + day * DAY for day in range(100)]


def test_another_thread_always_reads_a_consistent_view():
    monitor = monitor_of(detectors=[{"kind": "burst", "window": "1h"}], slice="1h", baseline={"warmup": "2d"})
    shards = [ShardView("test", Recorder(monitor, recent=True), monitor.status())]
    counts = np.random.default_rng(2).poisson(10, 3000) + 100 * (np.arange(3000) % 200 == 199)
    with ThreadPoolExecutor(1) as pool:
        scanning = pool.submit(lambda: list(monitor.run([panel_batch(counts, step=HOUR)])))
        for _ in range(30):
            (seen,) = json.loads(ROUTES["/live.json"].render(shards, ""))["monitors"]
            assert all(len(stream["observed"]) == len(seen["starts"]) for stream in seen["streams"])
            assert seen["starts"] == sorted(set(seen["starts"]))
    assert shards[0].recorder.incident_count() == sum(alert.status == "open" for alert in scanning.result()) > 5


def test_the_map_of_a_grid_shows_every_cell_that_has_had_a_record():
    monitor = monitor_of(grid="1km", detectors=[{"kind": "burst", "by": ["location"]}])
    recorder = Recorder(monitor)
    list(monitor.run([batch_of(MONDAY + DAY * np.arange(3), lat=[41.8, 41.9, np.nan], lon=-87.6)]))
    assert view.detail(recorder)["map"]["y"] == pytest.approx([41.8, 41.9], abs=0.01)
