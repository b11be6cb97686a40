"""A replicated cluster whose brokers fail one at a time."""

import asyncio
import random
import signal
import time
from contextlib import contextmanager

import pytest
from aiokafka import AIOKafkaClient, AIOKafkaProducer

from streamscan.config.load import load_config
from streamscan.runtime.kafka.pool import ConsumerPool
from streamscan.runtime.kafka.reachability import Reachability
from streamscan.runtime.kafka.source import TopicSource
from streamscan.runtime.kafka.topics import TopicAdmin
from streamscan.runtime.status.meters import Meters
from tests.daemon.cluster import Cluster
from tests.daemon.faults import FAULTS, run_faults, three_brokers
from tests.daemon.harness import HOSTS, PATIENCE, hourly_records, replayed, wait_until
from tests.daemon.inside import InsideWorker
from tests.daemon.leaders import move_leaders

pytestmark = pytest.mark.kafka

RECORDS = hourly_records(150)
HALF = 75 * len(HOSTS)


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with three_brokers(tmp_path_factory.mktemp("brokers")) as running:
        yield running


@pytest.fixture
def cluster(brokers, tmp_path):
    with Cluster(",".join(broker.address for broker in brokers), tmp_path, replicas=3) as corner:
        yield corner


@contextmanager
def frozen(broker):
    broker.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        broker.send_signal(signal.SIGCONT)


def partitions(cluster):
    return [partition for topic in cluster.admin("describe_topics") for partition in topic["partitions"]]


def lead(cluster, brokers, order):
    """Returns once all replicas are in sync, and the first of `order` leads every partition and coordinates all."""

    def leaders():
        cluster.run(move_leaders(brokers[0].address, random.Random(0), order))
        return {(partition["leader"], len(partition["isr"])) for partition in partitions(cluster)}

    wait_until(lambda: leaders() == {(order[0], 3)})


@pytest.mark.peer
def test_each_kind_of_fault_leaves_the_alerts_of_a_replay(brokers, tmp_path):
    outcome = run_faults(brokers, tmp_path, len(FAULTS))
    assert outcome.committed == outcome.expected != []
    assert outcome.registered == set(outcome.expected) and outcome.paged == outcome.incidents


def test_commits_go_on_while_the_coordinators_are_frozen(cluster, brokers):
    expected = replayed(RECORDS)
    with InsideWorker(cluster.config(live={"commit_every": "100ms"})) as worker:
        worker.wait(worker.reports)
        lead(cluster, brokers, [3, 1, 2])
        cluster.send(RECORDS[:HALF])
        worker.wait(lambda: worker.alerts)
        cluster.disconnect()
        with frozen(brokers[2]):
            began, cluster.address = time.monotonic(), brokers[0].address
            wait_until(lambda: cluster.run(live_brokers(cluster.address)) == {1, 2})
            cluster.send(RECORDS[HALF:])
            worker.wait(lambda: worker.alerts[-1].to_json() == expected[-1])
            assert time.monotonic() - began < 90
            assert cluster.alerts() == expected


async def live_brokers(address):
    client = AIOKafkaClient(bootstrap_servers=address)
    await client.bootstrap()
    await client.close()
    return {broker.nodeId for broker in client.cluster.brokers()}


def test_dead_followers_neither_stop_a_start_nor_look_like_a_silent_feed(cluster, brokers):
    lead(cluster, brokers, [1, 2, 3])
    config = load_config(cluster.config())

    async def scenario():
        source = TopicSource(ConsumerPool(config.kafka), config.monitors[0], range(3), Reachability(), Meters())
        await source.open(None)

        async def drained_are(partitions):
            while (reading := await source.read(True, set())).drained.keys() != partitions:
                assert not reading.arrivals

        async with AIOKafkaProducer(bootstrap_servers=cluster.address, acks=1) as producer:
            await producer.partitions_for(cluster.topic)
            await drained_are({0, 1, 2})
            for broker in brokers[1:]:
                broker.send_signal(signal.SIGKILL)
            for _ in range(5):  # for a while, the cluster still lists them
                async with TopicAdmin(config.kafka) as topics:
                    assert await topics.partitions([cluster.topic]) == {cluster.topic: 3}
            await producer.send_and_wait(cluster.topic, b"{}", partition=1)
        await drained_are({0, 2})
        await source.close()

    cluster.run(asyncio.wait_for(scenario(), PATIENCE))
