"""Time, state, sinks and security on a real broker."""

import asyncio
import json
import time

import numpy as np
import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import NewPartitions, RecordsToDelete
from aiokafka.errors import KafkaError

from deploy.kafka.broker import free_port
from streamscan.config.kafka import KafkaSettings
from streamscan.config.load import load_config
from streamscan.config.units import DAY
from streamscan.errors import RunError
from streamscan.ingest.feed import Feed
from streamscan.runtime.kafka import chunks
from streamscan.runtime.kafka.clients import ignore_echoes
from streamscan.runtime.kafka.placement import home_of
from streamscan.runtime.kafka.publish import publish
from streamscan.runtime.kafka.store import TopicStore, written_topics
from streamscan.runtime.kafka.topics import TopicAdmin
from streamscan.runtime.live.ports import Key, Output
from streamscan.runtime.replay import Replay
from streamscan.runtime.sinks import dispatcher
from streamscan.runtime.sqlite import Saved, SqliteStore
from streamscan.runtime.status.meters import Meters
from tests.daemon.endpoint import Endpoint
from tests.daemon.harness import HOSTS, MONITOR, PATIENCE, Daemon, hourly_records, json_lines, replayed
from tests.daemon.inside import InsideWorker
from tests.daemon.security import KEY_PASSWORD, PASSWORD, USER
from tests.feeds import MONDAY, settings_of

pytestmark = pytest.mark.kafka

RECORDS = hourly_records(150)
HALF, LAST = 75 * len(HOSTS), RECORDS[-1]["time"]


def test_alerts_are_cloud_events_and_lag_tools_see_the_offsets(cluster):
    cluster.send(RECORDS)
    with InsideWorker(cluster.config()) as worker:
        worker.scanned(LAST)
    message = cluster.messages(cluster.alert_topic)[0]
    alert = json.loads(message.value)
    assert message.key.decode() == alert["incident"]
    assert {name: value.decode() for name, value in message.headers} == {
        "ce_specversion": "1.0",
        "ce_id": alert["id"],
        "ce_source": "/streamscan/web",
        "ce_type": "streamscan.alert.open",
        "ce_time": alert["time"],
        "ce_subject": alert["incident"],
        "content-type": "application/json",
    }
    offsets = cluster.admin("list_consumer_group_offsets", cluster.group)
    assert {tp: found.offset for tp, found in offsets.items()} == {
        TopicPartition(cluster.topic, n): 300 for n in range(3)
    }


def test_an_empty_partition_holds_nothing_back_and_a_new_one_is_read(cluster):
    cluster.send(RECORDS[:HALF], partition=0)
    with InsideWorker(cluster.config(live={"idle_after": "1s"})) as worker:
        worker.scanned(RECORDS[HALF - 1]["time"])
        cluster.admin("create_partitions", {cluster.topic: NewPartitions(4)})
        cluster.disconnect()
        worker.wait(lambda: any(len(report.partitions) == 4 for report in worker.reports()))
        cluster.send(RECORDS[HALF:], partition=3)
        worker.scanned(LAST)
    assert cluster.alerts() == replayed(RECORDS)


def test_an_open_transaction_holds_time_back(cluster):
    async def begin():
        producer = AIOKafkaProducer(bootstrap_servers=cluster.address, transactional_id=cluster.topic)
        await producer.start()
        await producer.begin_transaction()
        for record in (r for r in RECORDS if cluster.partition_of(r) == 2):
            await producer.send(cluster.topic, json.dumps(record).encode(), partition=2)
        await producer.flush()
        return producer

    producer = cluster.run(begin())
    cluster.send([record for record in RECORDS if cluster.partition_of(record) != 2])
    with InsideWorker(cluster.config(live={"idle_after": "300ms"})) as worker:
        worker.wait(lambda: any(sum(partition.idle for partition in r.partitions) == 2 for r in worker.reports()))
        (report,) = worker.reports()
        assert report.time is None and [
            partition.number for partition in report.partitions if partition.holds_time
        ] == [2]
        cluster.run(producer.commit_transaction())
        cluster.run(producer.stop())
        worker.scanned(LAST)
    assert cluster.alerts() == replayed(RECORDS)


def test_a_feed_that_falls_silent_raises_a_gap(cluster):
    now = int(time.time() * 1000) - DAY
    cluster.send([{"time": now + 100 * step, "count": 20} for step in range(300)], partition=0)
    monitor = {"slice": "100ms", "baseline": {"warmup": "5s"}, "detectors": [{"kind": "gap"}]}
    with InsideWorker(cluster.config(monitor, live={"idle_after": "300ms"})) as worker:
        worker.wait(lambda: worker.alerts)
        assert worker.reports()[0].time < now + 30_000 + PATIENCE * 1000  # it has not jumped to the present
    assert (worker.alerts[0].detector, worker.alerts[0].status) == ("gap", "open")


def test_offsets_lost_to_retention_are_reported_and_raise_no_gap(cluster, caplog):
    steady = [record | {"count": 40} for record in RECORDS]
    cluster.send(steady[:HALF])
    with InsideWorker(config := cluster.config()) as worker:
        worker.scanned(steady[HALF - 1]["time"])
    cluster.send(steady[HALF:])
    cluster.admin("delete_records", {TopicPartition(cluster.topic, n): RecordsToDelete(200) for n in range(3)})
    with InsideWorker(config) as worker:
        worker.scanned(LAST)
    assert "offsets 150 to 199 were deleted before they were read" in caplog.text
    assert (
        worker.service.meters.registry.get_sample_value("streamscan_lost_offsets_total", {"topic": cluster.topic})
        == 150
    )
    assert cluster.alerts() == []


def test_a_deployment_starts_from_a_replay_and_keeps_valid_state_when_reconfigured(cluster, caplog):
    config = cluster.config(state="history.db")
    replay = Replay(load_config(config).monitors[0], RECORDS)
    with SqliteStore(cluster.folder / "history.db") as store:
        past = [alert.to_json() for alert in replay.alerts(until=RECORDS[HALF]["time"])]
        replay.save(store)
    cluster.send(RECORDS[HALF - 60 :])  # the topic overlaps the history
    with InsideWorker(config) as worker:
        worker.scanned(LAST)
    assert past + cluster.alerts() == replayed(RECORDS)
    burst, gap = MONITOR["detectors"]
    with InsideWorker(cluster.config({"detectors": [burst | {"window": "3h"}, gap]})) as worker:
        (report,) = worker.wait(worker.reports)
    assert [watch.progress.warmup == 1 for watch in report.status.detectors] == [False, True]
    assert "detector burst starts afresh, because `window` changed" in caplog.text


def test_a_dead_webhook_blocks_nothing_and_loses_nothing(cluster):
    cluster.send(RECORDS)
    with Endpoint(status=503) as endpoint:
        config = cluster.config(sinks=[{"kind": "webhook", "url": endpoint.url}, {"kind": "file", "path": "out"}])
        with InsideWorker(config) as worker:
            worker.scanned(LAST)
            worker.wait(lambda: endpoint.refused)
        endpoint.status = 200
        with InsideWorker(config) as worker:
            worker.wait(lambda: len(endpoint.bodies) >= len(replayed(RECORDS)))
    assert endpoint.bodies == (cluster.folder / "out").read_text().splitlines() == replayed(RECORDS)


def test_a_sink_whose_producer_has_lapsed_sends_nothing_twice(cluster, monkeypatch):
    """A transactional id that has expired fails its next commit, just as this fenced one does."""
    monkeypatch.setattr(dispatcher, "_TRUSTED_SECONDS", 0)
    name = next(n for n in "abcdef" if home_of(Key("sink", n), 4) != home_of(Key("monitor", "web"), 4))
    identity = f"{cluster.group}.state-{home_of(Key('sink', name), 4)}"

    async def fence():
        async with AIOKafkaProducer(bootstrap_servers=cluster.address, transactional_id=identity):
            pass

    with Endpoint() as endpoint:
        config = cluster.config(sinks=[{"kind": "webhook", "name": name, "url": endpoint.url}])
        with InsideWorker(config) as worker:
            worker.wait(worker.reports)
            head = chunks.record_key(Key("sink", name), "head")
            worker.wait(lambda: head in {message.key for message in cluster.messages(f"{cluster.group}.state")})
            cluster.run(fence())
            cluster.send(RECORDS[:HALF])
            worker.wait(lambda: worker.metric("recoveries_total") and replayed(RECORDS[:HALF])[-1] in endpoint.bodies)
    assert endpoint.bodies == replayed(RECORDS[:HALF])


def test_a_webhook_gets_each_alert_once_from_topics_and_files_together(cluster):
    (cluster.folder / "feed.jsonl").write_bytes(json_lines(RECORDS))
    monitors = [MONITOR | {"name": "local", "file": "feed.jsonl"}, MONITOR | {"topic": cluster.topic}]
    expected = replayed(RECORDS, MONITOR | {"name": "local"}) + replayed(RECORDS)
    with Endpoint() as endpoint:
        sinks = [{"kind": "kafka", "topic": cluster.alert_topic}, {"kind": "webhook", "url": endpoint.url}]
        with Daemon(cluster.config(monitors=monitors, sinks=sinks)) as daemon:
            daemon.wait(lambda: daemon.total("sink_deliveries_total", sink="kafka") == len(expected) / 2)
            cluster.send(RECORDS)
            daemon.wait(lambda: set(endpoint.bodies) == set(expected))
            daemon.stop()
    assert sorted(endpoint.bodies) == sorted(cluster.alerts()) == sorted(expected)


def test_forecasts_are_published_once_for_each_period(cluster):
    (cluster.folder / "places.csv").write_text("location,x,y\n" + "".join(f"{h},{n},0\n" for n, h in enumerate(HOSTS)))
    rng, topic = np.random.default_rng(0), f"{cluster.group}.forecasts"
    days = [
        [{"time": MONDAY + day * DAY, "stream": "cases", "location": h, "count": int(rng.poisson(3))} for h in HOSTS]
        for day in range(141)
    ]
    forecast = {"target": "cases", "period": "1w", "topic": topic}
    config = cluster.config(
        {
            "slice": "1d",
            "baseline": {},
            "detectors": [{"kind": "burst"}],
            "locations": "places.csv",
            "forecast": forecast,
        }
    )
    for part in (days[:125], days[125:]):
        cluster.send([record for day in part for record in day])
        with InsideWorker(config) as worker:
            worker.scanned(part[-1][0]["time"])
    messages = cluster.messages(topic)
    starts = np.array([json.loads(message.value)["start"][:10] for message in messages], dtype="datetime64[D]")
    assert len(starts) > 3 and (np.diff(starts).astype(int) == 7).all() and str(starts[-1]) == "2020-05-25"
    assert dict(messages[0].headers)["ce_type"] == b"streamscan.forecast"


async def prepared(config):
    async with TopicAdmin(config.kafka) as topics:
        await topics.ensure_state()
    return config


def store_of(config):
    return TopicStore(config, 0, lambda _: None, dict.fromkeys(written_topics(config), 1 << 20), Meters(), set())


def test_large_state_is_chunked_and_a_former_owner_is_fenced(cluster):
    key, other = Key("sink", "large"), Key("sink", "small")
    sizes = (3_000_000, 2_000_000, 10)

    async def scenario():
        asyncio.get_running_loop().set_exception_handler(ignore_echoes)
        config = await prepared(load_config(cluster.config()))
        async with store_of(config) as former:
            await former.commit(other, Saved(b"early", {}), Output())
            for size in sizes:
                saved = Saved(np.random.default_rng(size).bytes(size), {"size": size})
                await former.commit(key, saved, Output())
                assert await former.load(key) == saved
            for number in range(12):  # more than the first look at the end of the partition takes in
                await former.commit(key, Saved(b"", {"size": number}, (bytes([number]),)), Output())
                saved = Saved(saved.snapshot, {"size": number}, (*saved.increments, bytes([number])))
            async with store_of(config) as owner:
                with pytest.raises(KafkaError, match="newer producer"):
                    await former.commit(key, Saved(b"stale", {}), Output())
                assert await owner.load(key) == saved
                assert await owner.load(other) == Saved(b"early", {})
                assert await owner.load(Key("sink", "absent")) is None
                await owner.commit(key, Saved(b"whole", {}), Output())

    cluster.run(scenario())
    latest = {message.key: message.value for message in cluster.messages(f"{cluster.group}.state")}
    assert [latest[chunks.record_key(key, index)] is None for index in range(4)] == [False, True, True, True]


@pytest.mark.parametrize(("head", "cause"), [(b'{"layout": 3}', "upgrade streamscan"), (b"?", "corrupt")])
def test_unreadable_state_is_refused_and_left_alone(cluster, head, cause):
    key, topic = Key("monitor", "web"), f"{cluster.group}.state"
    cluster.run(prepared(load_config(config := cluster.config())))
    producer = cluster.run(cluster.producer())
    cluster.run(producer.send_and_wait(topic, head, chunks.record_key(key, "head"), home_of(key, 4)))
    with InsideWorker(config) as worker, pytest.raises(RunError, match=f"{topic}.*state of web.*{cause}"):
        worker.ended.result(PATIENCE)
    assert [message.value for message in cluster.messages(topic)] == [head]


@pytest.mark.parametrize(("partitions", "cause"), [(4, "cleanup.policy=compact"), (5, "state_partitions")])
def test_a_state_topic_that_would_lose_state_is_refused(cluster, partitions, cause):
    cluster.create(f"{cluster.group}.state", partitions)
    with pytest.raises(RunError, match=cause):
        cluster.run(prepared(load_config(cluster.config())))


def test_a_missing_topic_is_awaited_and_never_created(cluster, caplog):
    cluster.topic += ".later"
    with InsideWorker(cluster.config()) as worker:
        worker.wait(lambda: f"topic {cluster.topic} does not exist" in caplog.text)
        assert cluster.topic not in cluster.admin("list_topics")
        cluster.create(cluster.topic, 3)
        cluster.send(RECORDS)
        worker.scanned(LAST)


def secured(broker, protocol, mechanism=None, password=PASSWORD, **tls):
    kafka = {"brokers": f"127.0.0.1:{broker.ports[protocol]}"}
    if "SSL" in protocol:
        kafka["tls"] = {"ca": str(broker.folder / "ca.pem"), **tls}
    if mechanism:
        kafka["sasl"] = {"mechanism": mechanism, "username": USER, "password": password}
    return kafka


@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [("SSL", None), ("SASL_SSL", "PLAIN"), ("SASL_SSL", "SCRAM-SHA-512"), ("SASL_PLAINTEXT", "SCRAM-SHA-256")],
)
def test_tls_and_sasl(cluster, broker, monkeypatch, protocol, mechanism):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    own = {"certificate": "client.pem", "key": "client.key"}
    tls = {} if mechanism else {"key_password": KEY_PASSWORD} | {k: str(broker.folder / v) for k, v in own.items()}
    cluster.send(RECORDS)
    with InsideWorker(cluster.config(kafka=secured(broker, protocol, mechanism, "${KAFKA_PASSWORD}", **tls))) as worker:
        worker.scanned(LAST)
    assert cluster.alerts() == replayed(RECORDS)


def test_a_refused_connection_says_why_without_the_password(cluster, broker, caplog):
    async def connect(config):
        async with TopicAdmin(config.kafka, patience=0):
            pass

    for kafka, cause in (
        (secured(broker, "SASL_SSL", "PLAIN", "wrong-secret"), "Authentication failed"),
        (secured(broker, "SASL_SSL", "SCRAM-SHA-256", "wrong-secret"), "Authentication failed"),
        (secured(broker, "SASL_SSL", "PLAIN", ca=None), "certificate verify failed"),
        ({"brokers": f"127.0.0.1:{free_port()}"}, "Connect call failed"),
    ):
        with pytest.raises(RunError, match=cause) as refusal:
            cluster.run(connect(load_config(cluster.config(kafka=kafka))))
        assert not any(secret in str(refusal.value) + caplog.text for secret in ("wrong-secret", PASSWORD))


def test_publish_keeps_the_pace_and_the_times(cluster):
    feed = Feed(RECORDS[: 3 * len(HOSTS)], settings_of(**MONITOR))
    began = time.time() * 1000
    cluster.run(publish(KafkaSettings(brokers=cluster.address), cluster.topic, feed, 4 * 3600, lambda _: None))
    messages = cluster.messages(cluster.topic)
    assert len(messages) == 3 * len(HOSTS)
    for message in messages:  # an hour of event time takes a quarter of a second
        hour = int(json.loads(message.value)["time"][11:13])
        assert message.timestamp >= int(began) + 250 * hour
