"""The suite that every detector must pass."""

import json
from functools import cache

import numpy as np
import pytest

from streamscan.config.units import DAY
from streamscan.detectors.registry import KINDS
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from tests.case_feeds import ATTRIBUTES, planted, quiet_cases
from tests.feeds import MONDAY, monitor_of, scattered, slice_of

DAYS, PLACES, ONSET = 72, 12, 60
OPTIONS = {
    "burst": {"by": ["stream", "location"]},
    "gap": {"by": ["location"]},
    "subgroup": {"attributes": ATTRIBUTES},
}

pytestmark = pytest.mark.parametrize("kind", KINDS)


def monitor_for(kind, geography=None, **keys):
    detectors = [{"kind": kind, **OPTIONS.get(kind, {})}]
    return monitor_of(geography or scattered(PLACES), **{"false_alarm_every": "90d", "detectors": detectors} | keys)


@cache
def feed():
    """Two streams, the second starting late; missing cells; a silence at p5 and an outbreak at p2."""
    counts = np.random.default_rng(0).poisson(6, (DAYS, 2, PLACES)).astype(float)
    counts[:10, 1], counts[40:43, 0, 7], counts[ONSET : ONSET + 4, :, 5] = 0, np.nan, 0
    times = MONDAY + DAY * np.repeat([ONSET, ONSET + 1], 40)
    batch = planted(quiet_cases(counts), times, stream="s0", location="p2", text="violet tongue humming ears")
    return batch[np.argsort(batch.time, kind="stable")]


def lines(alerts):
    return [alert.to_json() for alert in alerts]


@cache
def reference(kind):
    return list(monitor_for(kind).run([feed()]))


def test_finds_the_incident_and_words_it_by_the_contract(kind):
    place = "p5" if kind == "gap" else "p2"
    assert any(
        place in a.locations and ONSET <= slice_of(a) <= ONSET + 1 and a.status != "close" for a in reference(kind)
    )
    statuses = {}
    for alert in reference(kind):
        statuses.setdefault(alert.incident, []).append(alert.status)
        assert alert.start < alert.end <= alert.time
        assert 0 < alert.p_value <= 1
        json.loads(alert.to_json(), parse_constant=pytest.fail)
    for story in statuses.values():
        assert story[0] == "open"
        assert set(story[1:-1]) <= {"update"}


def test_batch_boundaries_and_order_within_a_slice_change_nothing(kind):
    rng = np.random.default_rng(1)
    shuffled = feed()[np.lexsort([rng.random(len(feed())), feed().time // DAY])]
    parts = np.split(np.arange(len(shuffled)), np.sort(rng.integers(0, len(shuffled), 150)))
    assert lines(monitor_for(kind).run(shuffled[part] for part in parts)) == lines(reference(kind))


def test_a_restore_in_every_slice_changes_nothing(kind):
    monitor, alerts = monitor_for(kind), []
    for part in np.array_split(np.arange(len(feed())), DAYS + 5):
        snapshot, monitor = monitor.snapshot(), monitor_for(kind)
        assert monitor.restore(snapshot) == []
        monitor.status()
        alerts += monitor.feed(feed()[part])
    assert lines(alerts + monitor.finish()) == lines(reference(kind))


def test_late_records_count_alike_however_they_are_batched(kind):
    rng = np.random.default_rng(2)
    delayed = feed()[np.argsort(feed().time + DAY * 2.5 * (rng.random(len(feed())) < 0.02), kind="stable")]
    whole, pieces = monitor_for(kind), np.array_split(np.arange(len(delayed)), 97)
    assert lines(whole.run([delayed])) == lines(monitor_for(kind).run(delayed[piece] for piece in pieces))
    assert whole.status().late + whole.status().dropped > 50


def test_no_records_raise_nothing(kind):
    monitor = monitor_for(kind)
    assert monitor.feed(feed()[:0]) + monitor.advance(MONDAY) + monitor.finish() == []
    assert monitor.status().detectors[0].progress.warmup < 1


@pytest.mark.parametrize("count", [0, np.nan], ids=["zero", "missing"])
def test_a_feed_with_nothing_in_it_raises_nothing(kind, count):
    batch = feed()[::10]
    assert not list(monitor_for(kind).run([Batch(batch.time, np.full(len(batch), float(count)), batch.labels)]))


def test_places_come_and_go(kind):
    batch = feed()
    place, day = np.array(batch.labels["location"].values()), (batch.time - MONDAY) // DAY
    batch = batch[~((place == "p0") & (day > 20) | (place == "p1") & (day < 35))]
    keys = {"baseline": {"expire": "10d"}}
    if kind == "graph":  # it needs to know where places are
        keys["grid"], geography = "1km", Geography()
        where = np.array([int(name[1:]) for name in batch.labels["location"].values()])
        batch = Batch(batch.time, batch.count, batch.labels, {"lat": where // 4 * 0.01, "lon": where % 4 * 0.01})
    monitor = monitor_for(kind, geography if kind == "graph" else Geography(), **keys)
    alerts = list(monitor.run([batch]))
    assert any(ONSET <= slice_of(alert) <= ONSET + 1 for alert in alerts)
    assert not any("p1" in alert.locations and 35 <= slice_of(alert) < 40 for alert in alerts)
