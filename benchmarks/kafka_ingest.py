"""Kafka ingest.

A backlog of a million JSON events from 1,000 hosts, in 50 one-minute slices, lies in a three-partition topic on a
local broker. A bare aiokafka loop reads it and decodes each message with msgspec. Then the daemon reads the same
messages, and also validates, slices and scans them with `burst` and `gap` by host, and commits. Each is the best of
five runs, since a run takes only a second or two. The daemon's memory is its peak resident size over all of them.
In a storm, the backlog is ten times as busy as the slices that warmed the monitor up, so every host is in an incident.
"""

import gc
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
import psutil

from deploy.kafka.broker import Broker
from streamscan.config.units import MINUTE
from streamscan.timeline.calendar import iso
from tests.daemon.cluster import Cluster
from tests.daemon.harness import Daemon
from tests.feeds import MONDAY

EVENTS, SLICES, HOSTS = 1_000_000, 50, 1_000
MONITOR = {
    "slice": "1m",
    "baseline": {"warmup": "20m", "season": []},
    "detectors": [{"kind": "burst", "by": ["location"]}, {"kind": "gap", "by": ["location"]}],
}


def measure():
    gc.freeze()  # the bare loop gets the daemon's settings of the garbage collector
    gc.set_threshold(50_000)
    return _rows("Steady", warm_up=EVENTS, target="85% or more") + _rows("A storm", warm_up=EVENTS // 10, target="")


def _rows(feed, warm_up, target):
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        Cluster(broker.address, Path(folder)) as cluster,
        Daemon(cluster.config(MONITOR, {"session_timeout": "5m"})) as daemon,
    ):
        cluster.run(_fill(cluster, 0, warm_up))
        daemon.scanned(MONDAY + (SLICES - 1) * MINUTE)
        bare, ours = zip(*(_race(cluster, daemon, lap, warm_up) for lap in range(1, 6)), strict=True)
        peak = peak_megabytes(daemon)
    bare, ours = np.min(bare, axis=0), np.min(ours, axis=0)
    return [
        _row(f"{feed}: records a second", bare[0], ours[0], target),
        _row(f"{feed}: records a CPU second", bare[1], ours[1], ""),
        {
            "": f"{feed}: peak memory",
            "Bare loop": "",
            "Daemon": f"{peak:.0f} MB",
            "Ratio": "",
            "Target": "under 300 MB",
        },
    ]


def peak_megabytes(daemon):
    return int(Path(f"/proc/{daemon.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1.024 / 1e3


def _row(name, bare, ours, target):
    return {
        "": name,
        "Bare loop": f"{EVENTS / bare:,.0f}",
        "Daemon": f"{EVENTS / ours:,.0f}",
        "Ratio": f"{bare / ours:.0%}",
        "Target": target,
    }


def _race(cluster, daemon, lap, warm_up):
    """Wall and CPU seconds of each."""
    before, process = warm_up + (lap - 1) * EVENTS, psutil.Process(daemon.process.pid)
    assert daemon.total("records_total") == before, "the daemon missed records, or read some twice"
    daemon.pause()
    bare = cluster.run(_bare_loop(cluster, lap))
    assert process.status() == psutil.STATUS_STOPPED, "something woke the daemon before its turn"
    began, cpu = time.perf_counter(), sum(process.cpu_times()[:2])
    daemon.resume()
    while (done := daemon.total("records_total") - before) < EVENTS:  # look seldom, since a look costs it time
        time.sleep(0.02 + 0.5 * (1 - done / EVENTS))
    return bare, (time.perf_counter() - began, sum(process.cpu_times()[:2]) - cpu)


async def _bare_loop(cluster, lap):
    consumer = await cluster.consumer(cluster.topic)
    ends = await consumer.end_offsets(list(consumer.assignment()))
    consumer.pause(*ends)
    await _fill(cluster, lap, EVENTS)
    for partition, end in ends.items():
        consumer.seek(partition, end)
    began, cpu, seen, decode = time.perf_counter(), time.process_time(), 0, msgspec.json.Decoder().decode
    consumer.resume(*ends)
    while seen < EVENTS:
        for messages in (await consumer.getmany(timeout_ms=1000)).values():
            for message in messages:
                decode(message.value)
            seen += len(messages)
    took = time.perf_counter() - began, time.process_time() - cpu
    await consumer.stop()
    return took


async def _fill(cluster, lap, events):
    rng, producer = np.random.default_rng(lap), await cluster.producer()
    times = MONDAY + lap * SLICES * MINUTE + np.sort(rng.integers(SLICES * MINUTE, size=events))
    hosts = rng.integers(HOSTS, size=events)
    for partition in range(cluster.partitions):
        rows = hosts % cluster.partitions == partition
        values = (
            f'{{"time":"{iso(moment)}","stream":"requests","location":"web-{host}"}}'.encode()
            for moment, host in zip(times[rows].tolist(), hosts[rows].tolist(), strict=True)
        )
        await send_all(producer, cluster.topic, partition, values)


async def send_all(producer, topic, partition, values):
    batch = producer.create_batch()
    for value in values:
        while not batch.append(key=None, value=value, timestamp=None):
            await (await producer.send_batch(batch, topic, partition=partition))
            batch = producer.create_batch()
    await (await producer.send_batch(batch, topic, partition=partition))
