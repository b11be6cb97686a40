"""Reloads, removed monitors, and workers whose configurations differ."""

import asyncio
import json

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition

from streamscan.config.load import load_config
from streamscan.errors import InputError
from streamscan.runtime.deployment import check_reloadable, prepare
from streamscan.runtime.kafka.placement import newest
from streamscan.runtime.kafka.worker import Worker
from streamscan.runtime.live.service import Revision, Service
from streamscan.runtime.status.health import Health
from streamscan.runtime.status.meters import Meters
from tests.daemon.harness import HOSTS, MONITOR, Daemon, hourly_records, json_lines, replayed, wait_until, write_config
from tests.daemon.inside import InsideWorker

RECORDS = hourly_records(100)
CUT = 42 * len(HOSTS)  # an incident is open


def still_open(alerts):
    latest = {alert["incident"]: alert["status"] for alert in map(json.loads, alerts)}
    return {incident for incident, status in latest.items() if status != "close"}


def test_the_hash_follows_the_work_and_not_the_worker():
    def hash_of(monitor=None, **keys):
        return prepare(load_config({"monitors": [MONITOR | {"topic": "feed"} | (monitor or {})], **keys})).revision.hash

    assert hash_of() == hash_of({"file": "elsewhere.csv", "lateness": "0s"}, http={"listen": "127.0.0.1:1"})
    sinks = [{"kind": "file", "path": "out"}]
    assert len({hash_of(), hash_of({"lateness": "1s"}), hash_of({"name": "other"}), hash_of(sinks=sinks)}) == 4


def test_the_configuration_that_appeared_last_is_chosen():
    assert newest([Revision("old", 1), Revision("new", 5), Revision("old", 9)]) == "new"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"kafka": {"group": "other"}}, "`kafka` needs a restart"), ({"monitors": [MONITOR | {"file": "-"}]}, "pipe")],
)
def test_what_cannot_be_reloaded_is_named(keys, cause):
    running = {"monitors": [MONITOR | {"topic": "feed"}]}
    with pytest.raises(InputError, match=cause):
        check_reloadable(load_config(running), load_config(running | keys))


def test_reloads_keep_state_survive_bad_files_and_close_a_removed_monitors_incidents(tmp_path):
    web, other = MONITOR | {"file": "feed.jsonl"}, MONITOR | {"name": "other", "file": "empty.jsonl"}
    (feed := tmp_path / "feed.jsonl").write_bytes(json_lines(RECORDS[:CUT]))
    with Daemon(config := write_config(tmp_path, monitors=[web])) as daemon:

        def running():
            return [sample.labels["hash"] for sample in daemon.samples("config_info")]

        daemon.wait(lambda: still_open(daemon.printed))
        first = running()
        for refusals, text in enumerate(["monitors: [", json.dumps({"monitors": [web | {"file": "no/folder"}]})], 1):
            config.write_text(text)
            daemon.reload()
            daemon.wait(lambda refusals=refusals: daemon.log.count("was not reloaded") == refusals)
            daemon.ready()
            assert daemon.total("config_reload_failed") == 1 and running() == first
        write_config(tmp_path, monitors=[other])
        daemon.reload()
        daemon.wait(lambda: not still_open(daemon.printed))
        assert daemon.total("config_reload_failed") == 0 and running() != first
        write_config(tmp_path, monitors=[web])
        daemon.reload()
        with feed.open("ab") as file:
            file.write(json_lines(RECORDS[CUT:]))
        daemon.scanned(RECORDS[-1]["time"])
        daemon.stop()
    assert daemon.printed[-5:] == replayed(RECORDS)[-5:] and daemon.log.count("web: no saved state") == 1
    closed = [alert["incident"] for alert in map(json.loads, daemon.printed) if alert["status"] == "close"]
    assert len(closed) == len(set(closed))


@pytest.mark.kafka
def test_a_rebalance_that_ends_after_a_worker_has_stopped_starts_nothing(cluster, monkeypatch):
    listeners, subscribe = [], AIOKafkaConsumer.subscribe

    def spy(member, topics, listener):
        listeners.append(listener)
        subscribe(member, topics, listener=listener)

    async def scenario():
        ready, health, stop = prepare(load_config(cluster.config())), Health(120), asyncio.Event()
        worker = Worker(Service(ready.config, ready.geographies, ready.revision, health, Meters(), None, print))
        running = asyncio.create_task(worker.run(stop))
        await asyncio.to_thread(wait_until, lambda: worker._owned)
        stop.set()
        await running
        await listeners[0].on_partitions_assigned([TopicPartition(f"{cluster.group}.state", n) for n in range(4)])
        await asyncio.sleep(0)
        return health.unready()

    monkeypatch.setattr(AIOKafkaConsumer, "subscribe", spy)
    monkeypatch.setattr(AIOKafkaConsumer, "pause", lambda *_: None)
    assert cluster.run(scenario()) == ["daemon"]


@pytest.mark.kafka
def test_the_newer_configuration_does_all_the_work_and_retires_what_it_lacks(cluster, caplog):
    cluster.send(RECORDS[:CUT])
    with InsideWorker(cluster.config({"shard_by": "partition"})) as old:
        old.scanned(RECORDS[CUT - 1]["time"], shards=3)
        old.wait(lambda: still_open(cluster.alerts()))
        cluster.create(empty := f"{cluster.topic}.empty", 3)
        with InsideWorker(cluster.config({"name": "other", "topic": empty, "shard_by": "partition"})) as new:
            new.wait(lambda: len(new.reports()) == 3 and caplog.text.count("no longer configured") == 3)
            assert not old.reports() and not still_open(cluster.alerts())
            assert (old.metric("config_superseded"), new.metric("config_superseded")) == (1, 0)
        cluster.send(RECORDS[CUT:])
        old.scanned(RECORDS[-1]["time"], shards=3)  # a rollback
        assert all(watch.progress.warmup == 1 for report in old.reports() for watch in report.status.detectors)
    closed = [alert["incident"] for alert in map(json.loads, cluster.alerts()) if alert["status"] == "close"]
    assert len(closed) == len(set(closed)) and "starts afresh" not in caplog.text
