"""Many small monitors in one worker.

Each monitor runs `burst` and `gap` on 6 hosts, and all read the same one-partition topic on a local broker. Once they
have scanned its 60 hours, the worker is left idle for 20 seconds. The targets at 500 monitors are under 1 GB, under 10%
of a core, and connections that do not grow with the monitors.
"""

import tempfile
import time
from pathlib import Path

import psutil
import yaml

from benchmarks.kafka_ingest import peak_megabytes, send_all
from deploy.kafka.broker import Broker
from tests.daemon.cluster import Cluster
from tests.daemon.harness import MONITOR, Daemon, hourly_records, json_lines

IDLE_SECONDS = 20


def measure():
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
        return [_trial(broker, Path(folder), monitors) for monitors in (50, 500)]


def _trial(broker, folder, monitors):
    records = hourly_records(60)
    with Cluster(broker.address, folder, partitions=1) as cluster:
        cluster.run(_send(cluster, records))
        path = cluster.config(MONITOR, {"session_timeout": "5m", "state_partitions": 48})
        config = yaml.safe_load(path.read_text())
        config["monitors"] = [config["monitors"][0] | {"name": f"m{number}"} for number in range(monitors)]
        path.write_text(yaml.safe_dump(config))
        with Daemon(path) as daemon:
            daemon.scanned(records[-1]["time"], shards=monitors)
            time.sleep(IDLE_SECONDS)  # for the last commits
            process = psutil.Process(daemon.process.pid)
            process.cpu_percent()
            time.sleep(IDLE_SECONDS)
            return {
                "Monitors": monitors,
                "Idle, share of a core": f"{process.cpu_percent():.0f}%",
                "Connections": len(process.net_connections()),
                "Peak memory": f"{peak_megabytes(daemon):.0f} MB",
            }


async def _send(cluster, records):
    await send_all(await cluster.producer(), cluster.topic, 0, json_lines(records).splitlines())
