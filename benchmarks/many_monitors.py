"""Many small monitors in one worker.

Each monitor runs `burst` and `gap` on 6 hosts, and reads one of 50 one-partition topics on a local broker. Once they
have scanned their 60 hours, the worker is left idle for 20 seconds. The targets at 500 monitors are under 1 GB, under
10% of a core, and connections that do not grow with the monitors. Each of the 48 state partitions that is in use has
two connections.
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
        return [_trial(broker, Path(folder), monitors) for monitors in (200, 500)]


def _trial(broker, folder, monitors):
    records = hourly_records(60)
    with Cluster(broker.address, folder, partitions=1) as cluster:
        for topic in (topics := [f"{cluster.topic}.{number}" for number in range(50)]):
            cluster.create(topic, 1)
            cluster.run(_send(cluster, topic, records))
        path = cluster.config(MONITOR, {"session_timeout": "5m", "state_partitions": 48})
        config = yaml.safe_load(path.read_text())
        config["monitors"] = [MONITOR | {"name": f"m{n}", "topic": topics[n % len(topics)]} for n in range(monitors)]
        path.write_text(yaml.safe_dump(config))
        with Daemon(path) as daemon:
            began = time.monotonic()
            daemon.wait(lambda: daemon.log.count("gap is scanning") >= monitors)
            daemon.scanned(records[-1]["time"], shards=monitors)
            start = time.monotonic() - began
            time.sleep(IDLE_SECONDS)  # for the last commits
            process = psutil.Process(daemon.process.pid)
            process.cpu_percent()
            time.sleep(IDLE_SECONDS)
            assert "does not answer" not in daemon.log
            return {
                "Monitors": monitors,
                "Until all have caught up": f"{start:.0f} s",
                "Idle, share of a core": f"{process.cpu_percent():.0f}%",
                "Connections": len(process.net_connections()),
                "Peak memory": f"{peak_megabytes(daemon):.0f} MB",
            }


async def _send(cluster, topic, records):
    await send_all(await cluster.producer(), topic, 0, json_lines(records).splitlines())
