"""The fast way of fetching against aiokafka's own."""

import random

import pytest
from aiokafka import AIOKafkaProducer

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka.reader import Reader

pytestmark = pytest.mark.kafka


async def write_a_tangle(cluster):
    """Two producers' transactions overlap, some abort, and plain records come between."""
    rng, plain = random.Random(0), await cluster.producer()
    producers = [
        AIOKafkaProducer(
            bootstrap_servers=cluster.address, transactional_id=cluster.topic + kind, compression_type=kind
        )
        for kind in ("lz4", "zstd")
    ]
    for producer in producers:
        await producer.start()
    for _ in range(12):
        for producer in producers:
            await producer.begin_transaction()
        for producer in rng.choices([plain, *producers], k=5):
            for _ in range(rng.randint(1, 20)):
                await producer.send(cluster.topic, rng.randbytes(8), rng.choice([None, b"key"]), partition=0)
            await producer.flush()
        for producer in producers:
            await (producer.abort_transaction() if rng.random() < 0.5 else producer.commit_transaction())
    for producer in producers:
        await producer.stop()
    await plain.send_and_wait(cluster.topic, b"last", partition=0)


async def read_from(cluster, start, end, limit):
    reader, records = Reader(KafkaSettings(brokers=cluster.address), cluster.topic, [0]), []
    await reader.open({0: start})
    while reader.offsets[0] < end:
        found = (await reader.read(limit)).get(0, [])
        assert len(found) <= limit
        records += found
        if len(records) % 5 == 1:  # as a restart would
            reader.seek(0, reader.offsets[0])
    await reader.close()
    return records


def facts(records):
    return [(record.offset, record.timestamp, record.key, record.value) for record in records]


def test_it_gives_the_committed_records_that_aiokafka_gives(cluster):
    cluster.run(write_a_tangle(cluster))
    while not (plain := facts(cluster.messages(cluster.topic))) or plain[-1][3] != b"last":
        pass  # the last markers are still on their way
    assert len(plain) < len(cluster.messages(cluster.topic, "read_uncommitted"))
    for start, limit in ((0, 10_000), (3, 7), (101, 50), (250, 33)):
        fast = cluster.run(read_from(cluster, start, plain[-1][0] + 1, limit))
        assert facts(fast) == [record for record in plain if record[0] >= start]
