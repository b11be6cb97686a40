"""The flight demo through a real broker and the daemon: `python -m deploy.kafka.demo`.

It starts a broker and `streamscan run`, publishes the feeds, prints the alerts as they are committed, and stops.
"""

import asyncio
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml
from aiohttp import ClientError, ClientSession
from prometheus_client.parser import text_string_to_metric_families

from deploy.kafka.broker import Broker, free_port, missing_tools
from streamscan.cli.common import say
from streamscan.cli.demo import FEEDS, examples

STREAMSCAN = (sys.executable, "-m", "streamscan")
_PATIENCE_SECONDS = 900


def example_monitors():
    for feed in FEEDS:
        path = examples() / "config" / f"{feed}.yaml"
        for monitor in yaml.safe_load(path.read_text())["monitors"]:
            yield monitor | {key: str(path.parent / monitor[key]) for key in ("file", "locations") if key in monitor}


async def standing(address, monitors):
    """How far each monitor has scanned, once all have read all there is."""
    try:
        async with ClientSession() as session, session.get(f"http://{address}/metrics") as reply:
            families = {family.name: family.samples for family in text_string_to_metric_families(await reply.text())}
    except ClientError:
        return None
    idle = families["streamscan_partition_idle"]
    read = len({sample.labels["monitor"] for sample in idle}) == monitors and all(sample.value for sample in idle)
    return families["streamscan_scanned_timestamp_seconds"] if read else None


def show(folder, broker):
    monitors, address, config = list(example_monitors()), f"127.0.0.1:{free_port()}", folder / "demo.yaml"
    settings = {"kafka": {"brokers": broker.address}, "http": {"listen": address}, "live": {"idle_after": "2s"}}
    config.write_text(yaml.safe_dump({**settings, "monitors": monitors}))
    say("publishing the feeds to topics of three partitions ...")
    subprocess.run([*STREAMSCAN, "publish", "-c", config], check=True)
    say("running the daemon; each alert below has been committed to the topic streamscan.alerts ...")
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with subprocess.Popen([*STREAMSCAN, "run", "-c", config]) as daemon:
        try:
            before = now = None
            while daemon.poll() is None and not (now and now == before):
                if time.monotonic() > deadline:
                    sys.exit("the daemon did not finish the feeds")
                time.sleep(1)
                before, now = now, asyncio.run(standing(address, len(monitors)))
        finally:
            daemon.terminate()
    sys.exit(daemon.returncode)


def main():
    if problem := missing_tools():
        sys.exit(problem)
    say("starting a Kafka broker on loopback ...")
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder), properties={"num.partitions": 3}) as broker:
        show(Path(folder), broker)


if __name__ == "__main__":
    main()
