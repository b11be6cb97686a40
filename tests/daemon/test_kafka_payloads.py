"""Every format of message on a real broker, read live and as history."""

import json
import sys

import pytest
import yaml

from streamscan.cli.main import build_app
from streamscan.config.units import HOUR
from streamscan.errors import InputError, RunError
from streamscan.runtime.kafka import source
from tests.daemon.cluster import Cluster
from tests.daemon.harness import MONITOR, hourly_records, replayed
from tests.daemon.inside import InsideWorker
from tests.payloads.registry import Registry
from tests.payloads.writers import FORMATS, Writers, messages_of

pytestmark = pytest.mark.kafka

RECORDS = hourly_records(60)
LAST = RECORDS[-1]["time"]
AVRO = FORMATS["avro"].keys


@pytest.fixture(scope="module")
def registry():
    with Registry() as server:
        yield server


@pytest.fixture
def cluster(broker, tmp_path):
    with Cluster(broker.address, tmp_path, partitions=2) as corner:
        yield corner


def fill(cluster, registry, name, records=RECORDS):
    for partition in range(cluster.partitions):
        own = [record for record in records if cluster.partition_of(record) == partition]
        cluster.send(messages_of(name, Writers(registry.url), own), partition)


def config(cluster, registry, monitor=None, **keys):
    return cluster.config(monitor, {"schema_registry": {"url": registry.url}, "state_partitions": 1}, **keys)


@pytest.fixture
def command(capsys):
    """Runs in this process, which is far quicker."""

    def run(*arguments):
        build_app()(list(map(str, arguments)), standalone_mode=False)
        sys.stdout.flush()
        return capsys.readouterr()

    return run


def test_each_format_gives_the_alerts_of_plain_json(cluster, registry, command):
    monitors, group = [], cluster.group
    for name, format_ in FORMATS.items():
        cluster.topic = f"{group}.{name}"
        cluster.create(cluster.topic, cluster.partitions)
        fill(cluster, registry, name)
        monitors.append(MONITOR | format_.keys | {"name": name, "topic": cluster.topic})
    path = config(cluster, registry, monitors=monitors)
    with InsideWorker(path) as worker:
        worker.scanned(LAST, shards=len(FORMATS))
    live, history = cluster.alerts(), command("replay", "-c", path).out.splitlines()
    assert not cluster.messages(f"{group}.dead-letters")
    running = [r | {"count": sum(past["count"] for past in RECORDS[n::-6])} for n, r in enumerate(RECORDS)]
    for name in FORMATS:
        is_running = name == "otlp_cumulative"
        wanted = replayed(running if is_running else RECORDS, MONITOR | {"name": name, "cumulative": is_running})
        assert len(wanted) >= 4
        for found in (live, history):
            assert [line for line in found if json.loads(line)["monitor"] == name] == wanted, name


def test_fields_from_keys_headers_and_timestamps(cluster, command):
    cluster.produce(
        {
            "value": b"{}",
            "key": json.dumps({"host": record["location"]}).encode(),
            "headers": [("hits", b"%d" % record["count"])],
            "timestamp_ms": record["time"],
            "partition": cluster.partition_of(record),
        }
        for record in RECORDS
    )
    path = cluster.config({"fields": {"location": "$key.host", "count": "$headers.hits"}}, {"state_partitions": 1})
    history = command("replay", "-c", path)
    assert "the timestamps stand in" in history.err
    with InsideWorker(path) as worker:
        worker.scanned(LAST)
    assert cluster.alerts() == history.out.splitlines() == replayed(RECORDS)


def test_time_stands_still_while_the_registry_is_away_and_nothing_is_lost(cluster, command, caplog, monkeypatch):
    monkeypatch.setattr(source, "_REGISTRY_RETRY_SECONDS", 0.02)
    with Registry() as registry:
        feeds = [[r for r in RECORDS if cluster.partition_of(r) == partition] for partition in (0, 1)]
        messages = [Writers(registry.url).avro(feed) for feed in feeds]
        live = {"idle_after": "1s", "stalled_after": "1s", "commit_every": "10ms"}
        path = config(cluster, registry, AVRO, live=live)
        with InsideWorker(path) as worker:
            for partition in (0, 1):
                cluster.send(messages[partition][:90], partition)  # in the first schema
            worker.scanned(RECORDS[0]["time"] + 29 * HOUR)
            registry.outage = 503, {}
            cluster.send(messages[0][90:], 0)
            cluster.send([*messages[1][90:], b'{"time": 1}', b"[" + b"{}," * 99 + b"{}]"], 1)
            worker.wait(lambda: worker.metric("registry_failures_total", topic=cluster.topic))
            stood = worker.wait(
                lambda: any("schema registry" in part for part in worker.stalled()) and worker.reports()
            )
            failures = worker.metric("registry_failures_total", topic=cluster.topic)
            worker.wait(lambda: worker.metric("registry_failures_total", topic=cluster.topic) > failures + 20)
            assert worker.reports()[0].time == stood[0].time and any(p.lag for p in stood[0].partitions)
        assert "event time stands still, since the schema registry did not give schema" in caplog.text
        with pytest.raises(RunError, match="status 503"):
            command("replay", "-c", path)
        with InsideWorker(path) as worker:
            worker.wait(lambda: worker.metric("registry_failures_total", topic=cluster.topic))
            registry.outage = None
            worker.scanned(LAST)
    assert cluster.alerts() == replayed(RECORDS)
    causes = [dict(letter.headers)["cause"] for letter in cluster.messages(f"{cluster.group}.dead-letters")]
    assert causes == [b"it looks like JSON, not Avro; set `format.message: json`"] * 2


def test_from_a_topic_to_a_warm_daemon(cluster, registry, command, tmp_path):
    early, rest = RECORDS[: 45 * 6 + 3], RECORDS[45 * 6 + 3 :]  # the history ends in the middle of a slice
    fill(cluster, registry, "avro", early)
    cluster.send([b"junk"], 1)
    with pytest.raises(InputError, match="--registry"):
        command("init", "--topic", cluster.topic, "--brokers", cluster.address)
    with pytest.raises(InputError, match="has no topic mistyped"):
        command("init", "--topic", "mistyped", "--brokers", cluster.address)
    path = config(cluster, registry, AVRO, state="warm.db")
    history = command("replay", "-c", path, "--state", tmp_path / "warm.db")
    assert f"topic {cluster.topic}, partition 1, offset 136: rejected" in history.err
    results = command("evaluate", "-c", path, "--from-topic", "--trials", "1").out
    assert {json.loads(line)["detector"] for line in results.splitlines()} == {"burst", "gap"}
    assert cluster.group not in [group[0] for group in cluster.admin("list_consumer_groups")]
    assert "mistyped" not in cluster.admin("list_topics")
    fill(cluster, registry, "avro", rest)
    with InsideWorker(path) as worker:
        worker.scanned(LAST)
    assert history.out and cluster.alerts() and history.out.splitlines() + cluster.alerts() == replayed(RECORDS)


@pytest.mark.parametrize("name", ["protobuf", "json_records", "debezium_avro", "otlp_cumulative"])
def test_init_proposes_what_reads_the_topic(cluster, registry, command, tmp_path, monkeypatch, name):
    fill(cluster, registry, name)
    monkeypatch.setenv("REGISTRY_URL", registry.url)
    (tmp_path / "kafka.yaml").write_text(
        f"kafka:\n  brokers: {cluster.address}\n  schema_registry:\n    url: ${{REGISTRY_URL}}\n"
    )
    given = ["--set", "fields.count=after.items"] if name == "debezium_avro" else []  # or each insert is one event
    proposed = command("init", "--topic", cluster.topic, "-c", tmp_path / "kafka.yaml", *given).out
    assert registry.url not in proposed
    (monitor,) = yaml.safe_load(proposed)["monitors"]
    assert monitor["format"] == {"message": "json"} | FORMATS[name].keys["format"]
    assert monitor["fields"].items() >= FORMATS[name].keys.get("fields", {}).items() and monitor["slice"] == "1h"
    (tmp_path / "proposed.yaml").write_text(proposed)
    understood = command("replay", "-c", tmp_path / "proposed.yaml", "--set", "detectors=[{kind: gap}]").err
    total = "720 data points" if name.startswith("otlp") else f"{sum(record['count'] for record in RECORDS):,} events"
    assert total in understood and "0 rejected" in understood


def test_init_samples_the_newest_messages_and_falls_back_on_their_timestamps(cluster, command, monkeypatch):
    monkeypatch.setattr("streamscan.cli.init_topic.SAMPLE_MESSAGES", 300)
    cluster.produce(
        {"value": b'{"host": "%s"}' % r["location"].encode(), "timestamp_ms": r["time"], "partition": n % 2}
        for n, r in enumerate(RECORDS)
    )
    done = command("init", "--topic", cluster.topic, "--brokers", cluster.address)
    (monitor,) = yaml.safe_load(done.out)["monitors"]
    assert monitor["fields"] == {"location": "host"} and "baseline" not in monitor
    assert "a sample of 300 messages" in done.err and "from 10:00" in done.err
