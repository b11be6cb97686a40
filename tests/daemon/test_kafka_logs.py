"""Topics that are made again, truncated, mirrored, compacted or strict about size."""

import asyncio
import json
import time

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import RecordsToDelete
from aiokafka.errors import KafkaError

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka import clients
from streamscan.runtime.kafka.reader import Reader
from tests.daemon.harness import HOSTS, MONITOR, PATIENCE, hourly_records, replayed, wait_until
from tests.daemon.inside import InsideWorker

pytestmark = pytest.mark.kafka

RECORDS = hourly_records(150)
LAST = RECORDS[-1]["time"]
EPOCH = int(time.time() * 1000) - 600_000


def fill(cluster, topic, numbers, **settings):
    """Each message holds its number, and has the same timestamp in whichever topic it lies."""

    async def send():
        producer = await cluster.producer()
        for number in numbers:
            await producer.send(topic, b"%d" % number, partition=0, timestamp_ms=EPOCH + number // 3)
        await producer.flush()

    cluster.create(topic, 1, **settings)
    cluster.run(send())
    return topic


async def read_until(cluster, topic, cursors, last):
    """The numbers read, the cursors afterwards, and the losses reported."""
    losses, values = [], []
    reader = Reader(KafkaSettings(brokers=cluster.address), topic, [0], lambda *loss: losses.append(loss))
    await reader.open(cursors)
    async with asyncio.timeout(PATIENCE):
        while last not in values:
            values += [int(record.value) for record in (await reader.read(100)).get(0, [])]
    await reader.close()
    return values, reader.cursors(), losses


@pytest.mark.parametrize(
    ("numbers", "first_new", "is_loss"),
    [
        (range(100), 50, False),
        (range(30, 100), 50, False),
        (range(45, 60), 50, False),
        (range(-40, 100), 50, False),
        (range(60, 200), 60, True),
        (range(60, 70), 60, True),
        ([*range(40), *range(60, 100)], 60, True),
    ],
    ids=["same", "mirror", "short mirror", "long mirror", "made again", "made again, short", "truncated"],
)
def test_reading_goes_on_with_the_first_new_record_in_any_log(cluster, numbers, first_new, is_loss):
    _, cursors, _ = cluster.run(read_until(cluster, fill(cluster, f"{cluster.topic}.old", range(50)), {}, 49))
    topic = fill(cluster, f"{cluster.topic}.new", numbers)
    values, _, losses = cluster.run(read_until(cluster, topic, cursors, numbers[-1]))
    assert values == list(range(first_new, numbers[-1] + 1)) and bool(losses) == is_loss


def test_retention_of_what_was_read_and_a_plain_saved_offset_lose_nothing(cluster):
    topic = fill(cluster, f"{cluster.topic}.old", range(50))
    _, cursors, _ = cluster.run(read_until(cluster, topic, {}, 49))
    cluster.admin("delete_records", {TopicPartition(topic, 0): RecordsToDelete(50)})
    cluster.run(cluster.run(cluster.producer()).send_and_wait(topic, b"50"))
    for saved in (cursors, {0: 50}):
        values, _, losses = cluster.run(read_until(cluster, topic, saved, 50))
        assert (values, losses) == ([50], [])


def test_a_topic_made_again_while_the_daemon_is_down_is_read_whole(cluster, caplog):
    early = 45 * len(HOSTS)
    cluster.send(RECORDS[:early])
    with InsideWorker(config := cluster.config()) as worker:
        worker.scanned(RECORDS[early - 1]["time"])
    cluster.recreate(cluster.topic, 3)
    cluster.send(RECORDS[early:])
    with InsideWorker(config) as worker:
        worker.scanned(LAST)
    assert cluster.alerts() == replayed(RECORDS)
    assert worker.metric("lost_positions_total", topic=cluster.topic) == 3 and "made again" in caplog.text


def test_an_empty_control_batch_is_passed_over(cluster):
    topic = f"{cluster.topic}.compacted"
    eager = {"min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0", "segment.ms": "100"}
    cluster.create(topic, 1, **{"cleanup.policy": "compact", **eager})

    async def abandon_a_transaction():
        """The successor's abort marker is all that is known of its epoch, so the broker keeps that batch."""
        options = {"bootstrap_servers": cluster.address, "transactional_id": topic}
        async with AIOKafkaProducer(**options) as crashed:
            await crashed.begin_transaction()
            await crashed.send_and_wait(topic, b"0", b"key")
            async with AIOKafkaProducer(**options):
                pass

    def aiokafka_is_stuck():
        cluster.run(cluster.run(cluster.producer()).send_and_wait(topic, b"1", b"key"))
        return cluster.run(stumbles())

    async def stumbles():
        consumer = await cluster.consumer(topic)
        try:
            await consumer.getmany(timeout_ms=1000)
        except KafkaError as error:
            return "Control batch did not contain any records" in str(error)
        finally:
            await consumer.stop()

    cluster.run(abandon_a_transaction())
    wait_until(aiokafka_is_stuck)
    cluster.run(cluster.run(cluster.producer()).send_and_wait(topic, b"2", b"other"))
    values, _, _ = cluster.run(read_until(cluster, topic, {}, 2))
    assert set(values) == {1, 2}


def test_messages_are_made_to_fit_their_topics_and_tombstones_are_skipped(cluster, caplog):
    small = {"max.message.bytes": "8000"}
    cluster.create(cluster.alert_topic, 1, **small)
    cluster.create(f"{cluster.group}.dead-letters", 1, **small)
    cluster.create(f"{cluster.group}.state", 4, **small, **{"cleanup.policy": "compact"})
    monitor = MONITOR | {"detectors": [{"kind": "burst", "by": ["stream"], "window": "2h"}]}
    records = [record | {"stream": record["location"] * 150} for record in RECORDS]
    for record in records[-60:]:
        record["count"] *= 5  # all at once, so that one alert names them all
    cluster.send([b"x" * 20_000, None, None], partition=0)
    cluster.send(records)
    expected = [json.loads(alert) for alert in replayed(records, monitor)]
    with InsideWorker(cluster.config(monitor)) as worker:
        worker.scanned(LAST)
    committed = list(map(json.loads, cluster.alerts()))
    assert [(a["id"], a["observed"]) for a in committed] == [(a["id"], a["observed"]) for a in expected]
    cut = [alert["id"] for alert, whole in zip(committed, expected, strict=True) if alert != whole]
    assert 0 < len(cut) < len(expected) and all(name in caplog.text for name in cut)
    assert worker.metric("undelivered_alerts_total", sink=cluster.alert_topic, cause="too_large") == len(cut)
    (letter,) = cluster.messages(f"{cluster.group}.dead-letters")
    assert dict(letter.headers)["size"] == b"20000"
    assert worker.metric("skipped_records_total", monitor="web", shard="all") == 2


def test_no_client_creates_a_topic_by_asking_for_it(cluster):
    async def ask():
        consumer = await clients.consumer(KafkaSettings(brokers=cluster.address))
        consumer.assign([TopicPartition(f"{cluster.topic}.absent", 0)])
        await consumer._client.force_metadata_update()
        await consumer.stop()
        await (await cluster.producer()).partitions_for(f"{cluster.topic}.control")  # an ordinary client does

    cluster.run(ask())
    wait_until(lambda: f"{cluster.topic}.control" in cluster.admin("list_topics"))
    assert f"{cluster.topic}.absent" not in cluster.admin("list_topics")
