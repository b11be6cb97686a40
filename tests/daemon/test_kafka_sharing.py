"""More shards than a worker has consumers for."""

import asyncio
import json
import signal
import time

import psutil
import pytest
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka import pool, tail
from streamscan.runtime.kafka.pool import OWN_CONSUMERS, ConsumerPool, PooledReader
from tests.daemon.harness import HOSTS, MONITOR, PATIENCE, Daemon, hourly_records, replayed

pytestmark = pytest.mark.kafka


class Crowd:
    """Three readers of the cluster's first partition, in a pool with one consumer."""

    def __init__(self, cluster):
        self.cluster, self.pool = cluster, ConsumerPool(KafkaSettings(brokers=cluster.address), size=1)
        self.values, self.losses = [[], [], []], [0, 0, 0]
        self.readers = [PooledReader(self.pool, cluster.topic, [0], self._loser(n)) for n in range(3)]

    def _loser(self, number):
        def lose(*_):
            self.losses[number] += 1

        return lose

    async def _read(self, reader, values):
        try:
            await reader.open({})
            while True:
                values += [int(record.value) for record in (await reader.read(7)).get(0, [])]
                await asyncio.sleep(0)
        finally:
            await reader.close()

    async def __aenter__(self):
        self._tasks = [asyncio.create_task(self._read(*pair)) for pair in zip(self.readers, self.values, strict=True)]
        await self.until(self.shares)
        return self

    async def __aexit__(self, *_):
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    def shares(self):
        return all(not reader.consumer and reader.end(0)[1] for reader in self.readers)

    async def send(self, numbers):
        await self.cluster.sending([b"%d" % number for number in numbers], partition=0)

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE):
            while not condition():
                assert not [task.result() for task in self._tasks if task.done()]
                await asyncio.sleep(0.05)


def test_each_reader_gets_every_record_once_from_a_backlog_and_then_from_the_tail(cluster):
    async def scenario():
        await Crowd(cluster).send(range(100))
        async with Crowd(cluster) as crowd:
            await crowd.send(range(100, 200))
            await crowd.until(lambda: all(199 in values for values in crowd.values))
            assert crowd.values == [list(range(200))] * 3 and crowd.shares()
        assert not crowd.pool.places.locked()

    cluster.run(scenario())


@pytest.mark.parametrize("deleted", [False, True])
def test_a_reader_that_falls_behind_the_tail_reads_for_itself_and_reports_a_loss(cluster, monkeypatch, deleted):
    monkeypatch.setattr(tail, "KEPT_SECONDS", 1)
    partition = TopicPartition(cluster.topic, 0)

    async def fall_behind(crowd):
        await crowd.__aenter__()
        crowd.readers[0].hold({0})
        await asyncio.sleep(pool.IDLE_SECONDS + 0.2)  # the read that was under way has ended
        await crowd.send(range(50))
        await crowd.until(lambda: 49 in crowd.values[1] and crowd.pool.tail.logs[partition].first == 50)

    async def catch_up(crowd):
        crowd.readers[0].hold(set())
        await crowd.send([50])
        await crowd.until(lambda: all(50 in values for values in crowd.values) and crowd.shares())
        await crowd.__aexit__()

    cluster.run(fall_behind(crowd := Crowd(cluster)))
    if deleted:
        cluster.admin("delete_records", {partition: RecordsToDelete(20)})
    cluster.run(catch_up(crowd))
    assert crowd.values == [list(range(20 * deleted, 51)), list(range(51)), list(range(51))]
    assert crowd.losses == [deleted, 0, 0]


def test_a_reader_that_stops_reading_does_not_keep_the_consumer(cluster):
    async def scenario():
        await Crowd(cluster).send(range(100))
        stuck, other, _ = Crowd(cluster).readers
        async with asyncio.timeout(PATIENCE):
            await stuck.open({})
            await other.open({})
            assert not stuck.consumer
            for reader in (other, stuck):
                while not (found := await reader.read(3)):
                    pass
                assert [record.value for record in found[0]] == [b"0", b"1", b"2"]
                await reader.close()

    cluster.run(scenario())


def test_a_topic_that_is_made_again_is_a_loss_for_every_reader(cluster):
    async def read(crowd, numbers):
        await crowd.send(numbers)
        await crowd.until(lambda: all(numbers[-1] in values for values in crowd.values))

    cluster.run((crowd := Crowd(cluster)).__aenter__())
    cluster.run(read(crowd, range(50)))
    cluster.recreate(cluster.topic, 1)
    cluster.run(read(crowd, range(50, 60)))
    cluster.run(crowd.__aexit__())
    assert crowd.values == [list(range(60))] * 3 and crowd.losses == [1, 1, 1]


def test_many_monitors_alert_as_a_replay_does_through_a_frozen_broker_and_a_kill(cluster, broker):
    records, names = hourly_records(90), [f"m{number}" for number in range(3 * OWN_CONSUMERS)]
    monitors = [MONITOR | {"name": name, "topic": cluster.topic} for name in names]
    config = cluster.config(monitors=monitors, live={"idle_after": "10m"})

    def play(daemon, first, last):
        for hour in range(first, last):
            cluster.send(records[hour * len(HOSTS) : (hour + 1) * len(HOSTS)])
        daemon.scanned(records[(last - 1) * len(HOSTS)]["time"], shards=len(names))

    with Daemon(config) as daemon:
        play(daemon, 0, 45)
        daemon.wait(lambda: len(psutil.Process(daemon.process.pid).net_connections()) < OWN_CONSUMERS + 8)
        play(daemon, 45, 55)
        broker.send_signal(signal.SIGSTOP)
        try:
            daemon.wait(lambda: "its broker does not answer" in daemon.log)
        finally:
            broker.send_signal(signal.SIGCONT)
        play(daemon, 55, 70)
    with Daemon(config) as daemon:
        play(daemon, 70, 90)
        daemon.stop()
    committed = sorted(cluster.alerts(), key=lambda alert: names.index(json.loads(alert)["monitor"]))
    assert committed == [alert for name in names for alert in replayed(records, MONITOR | {"name": name})] != []


def test_a_silence_is_a_gap_for_every_one_of_many_monitors(cluster):
    keys = {"slice": "1s", "topic": cluster.topic, "baseline": {"warmup": "30s"}, "detectors": [{"kind": "gap"}]}
    monitors = [keys | {"name": f"m{number}"} for number in range(OWN_CONSUMERS + 4)]
    now = int(time.time()) * 1000
    cluster.send([{"time": now - 1000 * age, "location": "a", "count": 50} for age in range(200, 100, -1)])
    with Daemon(cluster.config(monitors=monitors, live={"idle_after": "3s"})) as daemon:
        daemon.wait(lambda: daemon.total("alerts_total", status="open") == len(monitors))
        assert "does not answer" not in daemon.log
