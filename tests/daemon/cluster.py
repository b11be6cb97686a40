"""One test's corner of a real broker, used from plain code through aiokafka alone."""

import asyncio
import json
import random
import time
import zlib

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from tests.daemon.harness import HOSTS, MONITOR, Daemon, unique, write_config


class Cluster:
    """A group and an input topic that no other test uses."""

    def __init__(self, address, folder, partitions=3, replicas=1):
        self.address, self.folder, self.partitions, self.replicas = address, folder, partitions, replicas
        self.group = unique("test")
        self.topic, self.alert_topic = f"{self.group}.feed", f"{self.group}.alerts"
        self.run = (runner := asyncio.Runner()).run
        self._runner, self._producer = runner, None
        self.create(self.topic, partitions)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.disconnect()
        self._runner.close()

    def config(self, monitor=None, kafka=None, **keys):
        defaults = {"brokers": self.address, "group": self.group, "state_partitions": 4, "session_timeout": "6s"}
        keys.setdefault("monitors", [{**MONITOR, "topic": self.topic, **(monitor or {})}])
        return write_config(self.folder, kafka=defaults | (kafka or {}), **keys)

    def admin(self, method, *arguments):
        async def call():
            admin = AIOKafkaAdminClient(bootstrap_servers=self.address)
            await admin.start()
            try:
                return await getattr(admin, method)(*arguments)
            finally:
                await admin.close()

        return self.run(call())

    def create(self, topic, partitions, **settings):
        reply = self.admin("create_topics", [NewTopic(topic, partitions, self.replicas, topic_configs=settings)])
        assert reply.topic_errors[0][1] == 0, reply
        while topic not in self.admin("list_topics"):
            time.sleep(0.05)

    def recreate(self, topic, partitions):
        self.disconnect()
        self.admin("delete_topics", [topic])
        while topic in self.admin("list_topics"):
            time.sleep(0.05)
        self.create(topic, partitions)

    def partition_of(self, record):
        place = record["location"]
        return (HOSTS.index(place) if place in HOSTS else zlib.crc32(place.encode())) % self.partitions

    def send(self, records, partition=None):
        """Records are dictionaries, spread by location unless a partition is given, or else raw values."""
        self.run(self.sending(records, partition))

    async def sending(self, records, partition=None):
        producer, receipts = await self.producer(), []
        for record in records:
            value = json.dumps(record).encode() if isinstance(record, dict) else record
            number = self.partition_of(record) if partition is None else partition
            receipts.append(await producer.send(self.topic, value, b"key", number))
        await asyncio.gather(*receipts)

    def produce(self, messages):
        """Each is a dictionary of `value`, `partition` and perhaps `key`, `headers` and `timestamp_ms`."""

        async def sending():
            producer = await self.producer()
            await asyncio.gather(*[await producer.send(self.topic, **message) for message in messages])

        self.run(sending())

    async def producer(self):
        if not self._producer:
            self._producer = AIOKafkaProducer(
                bootstrap_servers=self.address, enable_idempotence=True, max_batch_size=1 << 18
            )
            await self._producer.start()
        return self._producer

    def disconnect(self):
        if self._producer:
            self.run(self._producer.stop())
        self._producer = None

    async def consumer(self, topic, isolation="read_committed"):
        consumer = AIOKafkaConsumer(
            bootstrap_servers=self.address, isolation_level=isolation, auto_offset_reset="earliest"
        )
        await consumer.start()
        numbers = await (await self.producer()).partitions_for(topic)
        consumer.assign([TopicPartition(topic, number) for number in numbers])
        return consumer

    def messages(self, topic, isolation="read_committed"):
        async def read():
            consumer, found = await self.consumer(topic, isolation), []
            for partition, end in (await consumer.end_offsets(list(consumer.assignment()))).items():
                while await consumer.position(partition) < end:
                    found += [m for part in (await consumer.getmany(timeout_ms=50)).values() for m in part]
            await consumer.stop()
            return found

        return self.run(read())

    def alerts(self, isolation="read_committed"):
        return [message.value.decode() for message in self.messages(self.alert_topic, isolation)]


def kill_repeatedly(cluster, records, kills, seed=0, monitor=None):
    """Feed the records in as many stretches as `kills`, with a kill -9 at a random moment of each. Then finish."""
    config, rng = cluster.config(monitor, kafka={"session_timeout": "3s"}), random.Random(seed)
    for stretch in range(kills):
        part = records[stretch * len(records) // kills : (stretch + 1) * len(records) // kills]
        opening = len(part) // 2
        cluster.send(part[:opening])
        with Daemon(config) as daemon:
            if stretch % 5 == 2:  # while it fences and restores
                daemon.wait(lambda: "now runs" in daemon.log)
                delay = rng.uniform(0, 0.3)
            else:  # while it scans and commits
                daemon.wait(lambda: daemon.total("scan_duration_seconds_count"))
                delay = rng.uniform(0, 1.5)
            cluster.run(_feed_and_kill(cluster, part[opening:], daemon, delay))
    with Daemon(config) as daemon:
        daemon.scanned(records[-1]["time"])
        daemon.stop()


async def _feed_and_kill(cluster, records, daemon, delay):
    asyncio.get_running_loop().call_later(delay, daemon.process.kill)
    steps = 30
    for step in range(steps):
        await cluster.sending(records[step * len(records) // steps : (step + 1) * len(records) // steps])
        await asyncio.sleep(0.05 if daemon.process.poll() is None else 0)
    await asyncio.to_thread(daemon.process.wait)
