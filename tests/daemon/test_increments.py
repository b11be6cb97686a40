"""A large state is saved as a snapshot and increments, which restore to what a whole snapshot would."""

from dataclasses import replace

import pytest

from streamscan.config.load import load_config
from streamscan.config.units import HOUR
from streamscan.monitor.core import closing_alerts
from streamscan.runtime.kafka import chunks
from streamscan.runtime.live import checkpoints
from streamscan.runtime.live.shard import Shard
from streamscan.runtime.sqlite import Saved, SqliteStore
from streamscan.runtime.status.meters import Meters
from streamscan.state import pack, unpack
from streamscan.timeline.calendar import iso
from tests.daemon.fixtures.regenerate import KEY, scan
from tests.daemon.harness import HOSTS, MONITOR, hourly_records, replayed
from tests.feeds import MONDAY

RECORDS = hourly_records(110)
PERIOD = {"start": iso(MONDAY + 50 * HOUR), "end": iso(MONDAY + 56 * HOUR), "locations": [HOSTS[0]], "learn": True}
WITH_PERIOD = MONITOR | {"periods": [PERIOD]}


@pytest.fixture(autouse=True)
def every_state_is_large(monkeypatch):
    monkeypatch.setattr(checkpoints, "LARGE_BYTES", 0)
    monkeypatch.setattr(checkpoints, "_REPLAY_SECONDS", 1e9)


class Topic:
    """The records of a compacted topic."""

    def __init__(self):
        self.records = {}

    def commit(self, _, saved):
        self.records |= chunks.split(KEY, saved, chunks.head_of(KEY, self.records), limit=3000)[0]

    def load(self, _):
        return chunks.join(KEY, self.records)


@pytest.fixture(params=["file", "topic"])
def store(request, tmp_path):
    with SqliteStore(tmp_path / "state.db") as database:
        yield database if request.param == "file" else Topic()


def shard_of(monitor, saved=None):
    config = load_config({"monitors": [monitor]})
    shard = Shard(KEY, config.monitors[0], None, [0], config.live, Meters().of_shard(KEY))
    return (shard, shard.restore(saved, "feed")) if saved else (shard, 0)


def run(store, monitor, hours, restart_every):
    """Returns the last shard, the alerts, and what each commit wrote."""
    alerts, commits = [], []
    for hour in range(hours):
        if hour % restart_every == 0:
            shard, position = shard_of(monitor, store.load("web"))
            assert position == hour
        scan(shard, RECORDS[hour * len(HOSTS) :][: len(HOSTS)])
        saved, output = shard.checkpoint("feed", hour + 1)
        store.commit("web", saved)
        alerts += [alert.to_json() for alert in output.alerts]
        commits.append(saved)
    return shard, alerts, commits


def test_restarts_change_no_alert_and_no_state(store):
    shard, alerts, commits = run(store, WITH_PERIOD, 110, restart_every=9)
    assert alerts == replayed(RECORDS, WITH_PERIOD)
    assert sum(saved.continues for saved in commits) > 70
    assert store.load("web").increments
    assert shard_of(WITH_PERIOD, store.load("web"))[0].monitor.snapshot() == shard.monitor.snapshot()


def test_a_new_snapshot_replaces_increments_that_outgrow_the_old(store):
    _, _, commits = run(store, MONITOR, 110, restart_every=1000)
    saved = store.load("web")
    assert 3 <= sum(not commit.continues for commit in commits) <= 40
    assert sum(map(len, saved.increments[:-1])) < 2 * len(saved.snapshot)


def test_committed_incidents_stand_whatever_the_slices_now_give(store):
    shard, alerts, _ = run(store, MONITOR, 49, restart_every=45)
    saved, live = store.load("web"), [runner.incidents.state() for runner in shard.monitor.runners]
    quiet = tuple(pack(unpack(increment) | {"slices": []}) for increment in saved.increments)
    restored = shard_of(MONITOR, replace(saved, increments=quiet))[0]
    assert [runner.incidents.state() for runner in restored.monitor.runners] == live
    assert not restored.output.alerts
    closed = {alert.incident for alert in closing_alerts(saved.snapshot, saved.increments)}
    assert closed and closed != {alert.incident for alert in closing_alerts(saved.snapshot)}
    assert all(any(incident in alert for alert in alerts) for incident in closed)


def test_a_detector_that_is_added_starts_afresh_and_the_others_keep_their_increments(store):
    shard, _, _ = run(store, MONITOR, 49, restart_every=45)
    changed = MONITOR | {"detectors": [{"kind": "burst", "window": "4h"}, *MONITOR["detectors"]]}
    ages = [runner.detector.baseline.age for runner in shard_of(changed, store.load("web"))[0].monitor.runners]
    assert ages == [0, 48, 48] == [0, *(runner.detector.baseline.age for runner in shard.monitor.runners)]


def test_a_whole_state_with_its_increments_can_be_stored_again(store):
    store.commit("web", saved := Saved(b"s" * 4000, {"at": 1}, (b"a", b"b" * 4000)))
    assert store.load("web") == saved
    store.commit("web", Saved(b"", {"at": 2}, (b"c",)))
    assert store.load("web") == Saved(saved.snapshot, {"at": 2}, (*saved.increments, b"c"))
    store.commit("web", Saved(b"t", {"at": 3}))
    assert store.load("web") == Saved(b"t", {"at": 3})
