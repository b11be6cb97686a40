"""Whatever goes wrong, the committed alerts are those of an undisturbed replay."""

import json
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from streamscan.config.units import HOUR, YEAR
from tests.daemon.cluster import kill_repeatedly
from tests.daemon.harness import HOSTS, MONITOR, Daemon, hourly_records, replayed, streamscan

pytestmark = pytest.mark.kafka

ROOT = Path(__file__).parents[2]
RECORDS = hourly_records(300)


def hours(begin, end):
    return RECORDS[begin * len(HOSTS) : end * len(HOSTS)]


def play(cluster, records, *daemons, shards=1):
    """Send records, and wait until the daemons together have scanned them."""
    cluster.send(records)
    goal = records[-1]["time"] / 1000

    def scanned():
        return sum(s.value >= goal for daemon in daemons for s in daemon.samples("scanned_timestamp_seconds"))

    daemons[0].wait(lambda: scanned() >= shards)


def test_a_real_feed_through_three_partitions_gives_the_alerts_of_replay(cluster):
    example = ROOT / "config" / "nyc-flights-2013.yaml"
    (monitor,) = yaml.safe_load(example.read_text())["monitors"]
    monitor |= {key: str(example.parent / monitor[key]) for key in ("file", "locations")}
    monitor |= {"topic": cluster.topic, "detectors": [{"kind": "burst"}, {"kind": "subset", "window": "1d"}]}
    config = cluster.config(monitors=[monitor])
    with Daemon(config) as daemon:
        daemon.ready()
        daemon.wait(lambda: daemon.total("partition_idle") == 3)
        assert streamscan("publish", "-c", config).returncode == 0
        daemon.scanned(1388448000000)  # 31 December, the feed's last day, stays open
        daemon.stop()
    expected = streamscan("replay", "-c", config, "--until", "2013-12-31").stdout.decode().splitlines()
    assert any("SFO" in alert and "2013-07-07" in alert for alert in expected)
    assert len({message.partition for message in cluster.messages(cluster.topic)}) == 3
    assert cluster.alerts() == daemon.printed == expected
    assert streamscan("alerts", "-c", config).stdout.decode().splitlines() == expected


def test_kill_9_at_random_moments(cluster):
    kill_repeatedly(cluster, RECORDS, kills=4)
    assert cluster.alerts() == replayed(RECORDS)


def test_partition_shards_follow_a_worker_that_joins_and_leaves(cluster):
    config = cluster.config({"shard_by": "partition", "false_alarm_every": "1y"})
    with Daemon(config) as first:
        play(cluster, hours(0, 100), first, shards=3)
        with Daemon(config) as second:
            second.wait(lambda: {len(d.samples("scanned_timestamp_seconds")) for d in (first, second)} == {1, 2})
            play(cluster, hours(100, 200), first, second, shards=3)
            second.stop()
        play(cluster, hours(200, 300), first, shards=3)
        first.stop()
    assert second.printed and "no saved state" not in second.log
    committed = list(map(json.loads, cluster.alerts()))
    for partition in range(3):
        own = [record for record in RECORDS if cluster.partition_of(record) == partition]
        tag, third_of_the_budget = f"-{partition}", MONITOR | {"false_alarm_every": "3y"}
        expected = map(json.loads, replayed(own, third_of_the_budget))
        tagged = [alert | {"id": alert["id"] + tag, "incident": alert["incident"] + tag} for alert in expected]
        assert [alert for alert in committed if alert["id"].endswith(tag)] == tagged != []


def test_a_worker_paused_past_its_session_is_fenced(cluster):
    config = cluster.config(kafka={"session_timeout": "4s"})
    with Daemon(config) as first:
        play(cluster, hours(0, 100), first)
        first.pause()
        with Daemon(config) as second:
            play(cluster, hours(100, 200), second)
            first.resume()  # it still believes that it owns the shard, and finds the same alerts
            first.wait(lambda: first.log.count("now runs") > 1)
            assert set(first.printed).isdisjoint(second.printed)
            play(cluster, hours(200, 300), first, second)
            second.stop()
        first.stop()
    assert second.printed
    assert cluster.alerts() == replayed(RECORDS)


def test_a_broker_restart(cluster, broker):
    with Daemon(cluster.config(live={"stalled_after": "2s", "idle_after": "500ms"})) as daemon:
        cluster.send(hours(0, 150))
        daemon.wait(lambda: daemon.total("partition_idle") == 3)
        cluster.disconnect()
        with ExitStack() as stack:
            broker.stop()
            stack.callback(broker.start)
            daemon.wait(lambda: daemon.get("/healthz")[0] == daemon.get("/readyz")[0] == 503)
            stood = daemon.total("watermark_timestamp_seconds")
            time.sleep(1)
            assert daemon.total("watermark_timestamp_seconds") == stood
        play(cluster, hours(150, 300), daemon)
        daemon.ready().wait(lambda: daemon.get("/healthz")[0] == 200)
        daemon.stop()
    assert cluster.alerts() == replayed(RECORDS)
    assert len(daemon.log.splitlines()) < 40


def test_poison_records_become_dead_letters(cluster):
    now = RECORDS[900]["time"]
    poison = [
        b"not json",
        b"\xff\xfe\x00",
        b"[1, 2]",
        b"",
        b"[" * 100_000,
        b'{"time": "yesterday"}',
        json.dumps({"time": now, "count": "many"}).encode(),
        json.dumps({"time": now + 3 * YEAR}).encode(),
        json.dumps({"time": int(time.time() * 1000) + 2 * HOUR}).encode(),
        b"x" * 1_000_000,
    ]
    cluster.send(hours(0, 150))
    cluster.send(poison, partition=1)
    with Daemon(cluster.config()) as daemon:
        play(cluster, hours(150, 300), daemon)
        assert daemon.total("rejected_records_total") == len(poison)
        daemon.stop()
    assert cluster.alerts() == replayed(RECORDS)
    letters = {int(dict(m.headers)["offset"]): m for m in cluster.messages(f"{cluster.group}.dead-letters")}
    assert sorted(letters) == list(range(300, 310))
    for offset, content in enumerate(poison, 300):
        facts = dict(letters[offset].headers)
        assert letters[offset].value == content[:900_000]
        assert (facts["topic"], facts["partition"]) == (cluster.topic.encode(), b"1") and facts["cause"]
    assert f"topic {cluster.topic}, partition 1, offset 300: not valid JSON" in daemon.log
