"""Commits and memory of a large monitor.

A daemon runs `burst` and `gap` on 50,000 hosts, in one-minute slices without seasons, from a topic on a local broker.
After the warm-up, another host bursts in each of 30 slices, so that every commit carries an alert. A commit writes
either an increment or, now and then, a whole snapshot. The daemon is then killed, and the restore is the time from its
successor's start until that has restored the monitor. It includes starting Python, and waiting for the dead worker's
session of 6 seconds to end.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.kafka_ingest import MONITOR, peak_megabytes, send_all
from deploy.kafka.broker import Broker
from streamscan.config.units import MINUTE
from tests.daemon.cluster import Cluster
from tests.daemon.harness import Daemon
from tests.feeds import MONDAY

HOSTS, WARM_UP, SLICES = 50_000, 30, 30


def measure():
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        Cluster(broker.address, Path(folder)) as cluster,
    ):
        config, sizes, state = cluster.config(MONITOR, {"session_timeout": "6s"}), [], None
        for index in range(WARM_UP + 1):
            cluster.run(_send(cluster, index))
        with Daemon(config) as daemon:
            for index in range(WARM_UP, WARM_UP + SLICES + 1):
                alerts = daemon.total("alerts_total")
                cluster.run(_send(cluster, index + 1))
                daemon.scanned(MONDAY + (index + 1) * MINUTE)
                daemon.wait(lambda before=alerts: daemon.total("alerts_total") > before)
                state = state or cluster.run(cluster.consumer(f"{cluster.group}.state"))
                sizes.append(cluster.run(_megabytes_written(state)))
            cluster.run(state.stop())
            peak = peak_megabytes(daemon)
        began = time.perf_counter()
        with Daemon(config) as daemon:
            daemon.wait(lambda: "restored" in daemon.log)
            restore = time.perf_counter() - began
    written = np.array(sizes[1:])  # the first includes the warm-up's
    increments, snapshots = written[written < written.max() / 2], written[written >= written.max() / 2]
    return [
        _row(
            "An increment", f"{increments.max():.2f} MB at most, in {len(increments)} of {SLICES} commits", "under 2 MB"
        ),
        _row("A snapshot", f"{snapshots.max():.0f} MB, in {len(snapshots)} of {SLICES} commits"),
        _row("Restore", f"{restore:.1f} s", "under 10 s"),
        _row("Peak memory", f"{peak:.0f} MB", "600 MB"),
    ]


def _row(what, figure, target=""):
    return {"What": what, "Measured": figure, "Target": target}


async def _megabytes_written(consumer):
    """Since the last call."""
    size = 0
    while found := await consumer.getmany(timeout_ms=1000):
        size += sum(len(message.value or b"") for messages in found.values() for message in messages)
    return size / 1e6


async def _send(cluster, index):
    counts, producer = np.random.default_rng(index).poisson(20, HOSTS), await cluster.producer()
    counts[index] += 500 * (index >= WARM_UP)
    rows = [
        f'{{"time":{MONDAY + index * MINUTE},"location":"web-{host}","count":{count}}}'.encode()
        for host, count in enumerate(counts.tolist())
    ]
    for partition in range(cluster.partitions):
        await send_all(producer, cluster.topic, partition, rows[partition :: cluster.partitions])
