"""Latency from a slice's closing record to its committed alert.

A daemon runs `burst` and `gap` on 200 hosts from a three-partition topic on a local broker. In each of 500 slices,
played ten a second, one host bursts. The clock starts just before the records that close the slice are sent, and stops
when a `read_committed` consumer holds the slice's alert. So it includes both trips through the broker, the scan, the
snapshot and the transaction.
"""

import asyncio
import gc
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from deploy.kafka.broker import Broker
from streamscan.config.units import HOUR
from streamscan.timeline.calendar import iso
from tests.daemon.cluster import Cluster
from tests.daemon.harness import Daemon
from tests.feeds import MONDAY

HOSTS, QUIET, UNTIMED, TRIALS = 200, 60, 30, 500


def measure():
    gc.freeze()  # the measuring process must not pause either
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        Cluster(broker.address, Path(folder)) as cluster,
        Daemon(cluster.config()) as daemon,
    ):
        rng = np.random.default_rng(0)
        cluster.send([record for hour in range(QUIET) for record in _totals(rng, hour)])
        daemon.scanned(MONDAY + (QUIET - 1) * HOUR)
        delays = 1000 * np.array(cluster.run(_trials(cluster, rng))[UNTIMED:])
    figures = {"Median": np.median(delays), "99th percentile": np.percentile(delays, 99), "Longest": delays.max()}
    return [{**{name: f"{value:.0f} ms" for name, value in figures.items()}, "Target": "99th under 100 ms"}]


def _totals(rng, hour, bursting=None):
    counts = rng.poisson(np.where(np.arange(HOSTS) == bursting, 400, 40))
    return [{"time": MONDAY + hour * HOUR, "location": f"web-{n}", "count": int(c)} for n, c in enumerate(counts)]


async def _trials(cluster, rng):
    consumer, delays = await cluster.consumer(cluster.alert_topic), []
    for hour in range(QUIET, QUIET + UNTIMED + TRIALS):
        await cluster.sending(_totals(rng, hour, bursting=hour % HOSTS))
        await asyncio.sleep(0.1)
        end, began = MONDAY + (hour + 1) * HOUR, time.perf_counter()
        await cluster.sending([{"time": end, "location": f"web-{n}", "count": 0} for n in range(12)])
        async with asyncio.timeout(60):
            while json.loads((await consumer.getone()).value)["time"] != iso(end):
                pass
        delays.append(time.perf_counter() - began)
    await consumer.stop()
    return delays
