"""Memory over a 20-minute soak.

A daemon with `burst` and `gap` on 200 hosts and one-second slices reads 1,000 live records a second from a
three-partition topic. Every ten seconds a host bursts, a bad record arrives, and /metrics and the live page's data are
fetched. A file sink takes the alerts. The target is resident memory that is flat, and under 300 MB.
"""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from deploy.kafka.broker import Broker
from tests.daemon.cluster import Cluster
from tests.daemon.harness import Daemon

MINUTES = (2, 5, 10, 15, 20)
HOSTS = 200
STEP_SECONDS = 0.2
RECORDS_PER_STEP = 200
MONITOR = {
    "slice": "1s",
    "lateness": "1s",
    "baseline": {"warmup": "1m", "season": []},
    "detectors": [{"kind": "burst", "by": ["location"]}, {"kind": "gap", "by": ["location"]}],
}


def measure():
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        Cluster(broker.address, Path(folder)) as cluster,
        Daemon(cluster.config(MONITOR, {"session_timeout": "30s"}, sinks=[{"kind": "file", "path": "out"}])) as daemon,
    ):
        daemon.ready()
        rng, began, rows = np.random.default_rng(0), time.time(), []
        for step in range(1, round(MINUTES[-1] * 60 / STEP_SECONDS) + 1):
            time.sleep(max(0, began + step * STEP_SECONDS - time.time()))
            _play(cluster, rng, int(1000 * (began + step * STEP_SECONDS)), eventful=step % 50 == 0)
            if step % 50 == 0:
                assert daemon.get("/metrics")[0] == daemon.get("/live.json")[0] == 200, daemon.log
            if (minute := round(step * STEP_SECONDS / 60, 6)) in MINUTES:
                rows.append(_row(daemon, minute))
        daemon.stop()
    return rows


def _play(cluster, rng, now, eventful):
    hosts = rng.integers(HOSTS, size=rng.poisson(RECORDS_PER_STEP)).tolist()
    if eventful:
        hosts += [int(rng.integers(HOSTS))] * 60
        cluster.send([json.dumps({"time": "never"}).encode()], partition=0)
    cluster.send([{"time": now, "location": f"web-{host}"} for host in hosts])


def _row(daemon, minute):
    return {
        "Minute": f"{minute:.0f}",
        "Records": f"{daemon.total('records_total'):,.0f}",
        "Alerts": f"{daemon.total('alerts_total'):,.0f}",
        "Snapshot": f"{daemon.total('state_bytes') / 1e3:,.0f} kB",
        "Resident memory": f"{psutil.Process(daemon.process.pid).memory_info().rss / 1e6:.1f} MB",
    }
