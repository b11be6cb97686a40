import json
from dataclasses import replace

import numpy as np
import pytest

import streamscan
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import OCCURRED
from streamscan.ingest.feed import Feed
from streamscan.ingest.messages import MessageDecoder
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.runtime.replay import Replay
from streamscan.runtime.sqlite import SqliteStore
from tests.feeds import MONDAY, batch_of, monitor_of, opened, scattered, settings_of, slice_of

SHARES = np.array([0.15, 0.3, 0.25, 0.2, 0.1])
BY_PLACE = {"kind": "burst", "by": ["location"], "direction": "both"}


def reports(means, shares=SHARES, seed=0, held=lambda reported, place: reported, **numbers):
    """From means shaped (days, places). `held` may put a report off."""
    counts = np.random.default_rng(seed).poisson(means[..., None] * shares)
    day, place, delay = np.indices(counts.shape).reshape(3, -1)
    reported = held(day + delay, place)
    places = np.array([f"p{i}" for i in range(means.shape[1])])[place]
    feed = batch_of(MONDAY + DAY * reported, counts.ravel(), location=places, **{OCCURRED: MONDAY + DAY * day})
    return feed[reported < len(means)][np.argsort(reported[reported < len(means)], kind="stable")]


def monitor(*detectors, **keys):
    keys = {"reporting_delay": "7d", "false_alarm_every": "20y", "detectors": detectors or [BY_PLACE]} | keys
    return monitor_of(scattered(10), **keys)


def told(alerts):
    return [(slice_of(alert), alert.detector, alert.direction, *alert.locations) for alert in opened(alerts)]


@pytest.mark.parametrize("kind", ["burst", "circle", "subset", "gpns", "subgroup"])
def test_incomplete_days_are_no_drop_and_a_rise_shows_in_the_first_reports(kind):
    means = np.full((85, 10), 200.0)
    means[80:, 4] *= 2.5
    detector = BY_PLACE if kind == "burst" else {"kind": kind, "direction": "both"}
    (alert,) = opened(monitor(detector).run([reports(means)]))
    assert (slice_of(alert), alert.direction, "p4" in alert.locations) == (80, "high", True)
    if kind == "burst":
        assert alert.baseline["reported"] == pytest.approx(SHARES[0], rel=0.1)
        assert alert.expected == pytest.approx(200 * SHARES[0], rel=0.1)


def test_the_budget_holds_when_no_one_reports_at_weekends_and_places_differ():
    shares = np.where(np.arange(10)[:, None] % 2, SHARES, SHARES[::-1] ** 2 / (SHARES**2).sum())
    means, plants = np.full((500, 10), 100.0), range(110, 490, 23)
    for day in plants:
        means[day : day + 3, day % 10] *= 1.7
    feed = reports(means, shares, held=lambda day, _: day + np.array([0, 0, 0, 0, 0, 2, 1])[day % 7])
    onsets = {(t, place) for t, _, _, *places in told(monitor(false_alarm_every="20d").run([feed])) for place in places}
    found = {(t, f"p{day % 10}") for day in plants for t in range(day, day + 5)} & onsets
    assert len(found) >= 0.85 * len(plants)
    assert 0.3 <= sum(t >= 100 for t, _ in onsets - found) / (400 / 20) <= 1.6


def test_a_backlog_after_an_outage_is_a_gap_and_no_outbreak():
    feed = reports(
        np.full((120, 10), 200.0), held=lambda day, place: np.where((place == 2) & (day // 3 == 25), 78, day)
    )
    core = monitor({"kind": "burst", "by": ["location"]}, {"kind": "subset"}, {"kind": "gap"})
    assert told(core.run([feed])) == [(75, "gap", "low", "p2")]


def test_reports_later_than_the_delay_are_counted_as_dropped():
    core, feed = monitor(reporting_delay="3d"), reports(np.full((20, 1), 50.0))
    list(core.run([feed]))
    assert (core.status().dropped, core.status().late) == (20 - 4, 0)


def test_a_proportion_waits_for_its_totals():
    means = np.full((85, 10), 2000.0)
    feed, rng = reports(means, np.array([0, 0.5, 0.5])), np.random.default_rng(1)
    raised = (feed.numbers[OCCURRED] >= MONDAY + 80 * DAY) & (np.array(feed.labels["location"].values()) == "p1")
    counts = rng.binomial(feed.count.astype(int), np.where(raised, 0.2, 0.1)).astype(float)
    feed = replace(feed, count=counts, numbers=feed.numbers | {"total": feed.count})
    assert told(monitor(measure="proportion").run([feed])) == [(81, "burst", "high", "p1")]


def test_neither_batches_nor_restores_change_anything():
    means = np.full((60, 10), 40.0)
    means[52:, 4] *= 3
    feed, detectors = reports(means), (BY_PLACE, {"kind": "gap"}, {"kind": "circle"})
    alerts, core = [], monitor(*detectors)
    for rows in np.array_split(np.arange(len(feed)), 77):
        snapshot, core = core.snapshot(), monitor(*detectors)
        core.restore(snapshot)
        alerts += core.feed(feed[rows])
    assert alerts
    assert alerts + core.finish() == list(monitor(*detectors).run([feed]))


def test_a_message_is_reported_at_its_timestamp_unless_it_says_otherwise():
    settings = settings_of(reporting_delay="7d")
    messages = [b'{"time": "2020-01-06"}', b'{"time": "2020-01-06", "reported": "2020-01-07"}']
    batch = MessageDecoder(settings).decode(messages, Envelopes(iter([MONDAY + 3 * DAY] * 2))).batch
    assert ((batch.time - MONDAY) // DAY).tolist() == [3, 1]
    assert batch.numbers[OCCURRED].tolist() == [MONDAY] * 2
    (published,) = Feed([json.loads(messages[1])], settings).messages()
    again = MessageDecoder(settings).decode([published.value]).batch
    assert (again.time.tolist(), again.numbers[OCCURRED].tolist()) == ([MONDAY + DAY], [MONDAY])


def daily_job(path, days, **keys):
    """Each day's export has all that is known by then. The cases of days 100 to 102 are half as many again."""
    rng, alerts, notes = np.random.default_rng(0), [], []
    known = rng.poisson(np.where(np.isin(np.arange(130), [100, 101, 102]), 600, 400)[:, None] * SHARES).cumsum(axis=1)
    for today in days:
        rows = [{"time": MONDAY + DAY * day, "count": known[day, min(today - day, 4)]} for day in range(today + 1)]
        detectors = [{"kind": "burst", "direction": "both"}, {"kind": "gap"}]
        replay = Replay(settings_of(detectors=detectors, false_alarm_every="20y", **keys), rows)
        with SqliteStore(path / "state.db") as store:
            notes += replay.resume(store)
            alerts += replay.alerts()
            replay.save(store)
    return told(alerts), " ".join(notes)


@pytest.mark.parametrize(("days", "found"), [(range(92, 112), (100, 101)), (range(80, 125, 7), (100, 101))])
def test_a_daily_job_takes_in_the_revisions_of_each_export(tmp_path, days, found):
    ((day, *what),), notes = daily_job(tmp_path, days, reporting_delay="4d")
    assert (day in found, what) == (True, ["burst", "high"])
    assert "revised" not in notes


def test_revisions_that_are_not_taken_in_are_pointed_out(tmp_path):
    assert "4 slices from 2020-03-03T00:00:00Z on have been revised" in (notes := daily_job(tmp_path, [60, 61])[1])
    assert "`reporting_delay: 4d`" in notes


def test_the_end_of_a_single_export_is_no_drop():
    counts = np.random.default_rng(0).poisson(400 * np.append(np.ones(80), SHARES.cumsum()[-2::-1]))
    rows = [{"time": MONDAY + DAY * day, "count": count} for day, count in enumerate([*counts.tolist(), 0])]
    keys = {"name": "cases", "slice": "1d", "detectors": [{"kind": "burst", "direction": "low"}, {"kind": "gap"}]}
    assert streamscan.replay(rows, keys)
    assert not streamscan.replay(rows, keys | {"reporting_delay": "5d"})


@pytest.mark.parametrize("keys", [{"cumulative": True}, {"measure": "value"}, {"slice": "1h"}])
def test_what_cannot_wait_for_reports_is_refused(keys):
    with pytest.raises(InputError, match="reporting_delay"):
        settings_of(reporting_delay="7d", **keys)
