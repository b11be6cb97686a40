"""Runs the daemon as a process, and makes feeds for it. Benchmarks use this too."""

import json
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from contextlib import suppress

import numpy as np
import yaml
from prometheus_client.parser import text_string_to_metric_families

from deploy.kafka.broker import free_port
from streamscan.config.load import load_config
from streamscan.config.units import HOUR
from streamscan.runtime.replay import Replay
from tests.feeds import MONDAY

PATIENCE = 180  # seconds; only a failing test waits this long
HOSTS = [f"host-{number}" for number in range(6)]
MONITOR = {
    "name": "web",
    "slice": "1h",
    "baseline": {"warmup": "24h", "season": []},
    "detectors": [{"kind": "burst", "by": ["location"], "window": "2h"}, {"kind": "gap", "by": ["location"]}],
}
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def hourly_records(hours, seed=0):
    """Totals by host. After the warm-up, some host bursts or falls silent every few hours."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(40, (hours, len(HOSTS)))
    for hour in range(40, hours, 7):
        counts[hour, rng.integers(len(HOSTS))] *= rng.choice([0, 4])
    return [
        {"time": MONDAY + hour * HOUR, "location": host, "count": int(counts[hour, index])}
        for hour in range(hours)
        for index, host in enumerate(HOSTS)
    ]


def replayed(records, monitor=MONITOR):
    """The alerts of an undisturbed replay, up to the last slice, which a daemon keeps open."""
    replay = Replay(load_config({"monitors": [monitor]}).monitors[0], records)
    return [alert.to_json() for alert in replay.alerts(until=replay.feed.last)]


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def write_config(folder, **keys):
    path = folder / "streamscan.yaml"
    path.write_text(yaml.safe_dump({"monitors": [MONITOR], **keys}))
    return path


def unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


def wait_until(condition, explain=lambda: ""):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out: {explain()}"
        time.sleep(0.05)
    return found


def fetch(url, **headers):
    """The status and the body. The status is 0 if nothing answers."""
    try:
        with _DIRECT.open(urllib.request.Request(url, headers=headers), timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


def streamscan(*arguments, **options):
    command = [sys.executable, "-m", "streamscan", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=PATIENCE * 2, **options)


class Daemon:
    def __init__(self, config, *arguments, **options):
        self.address = f"127.0.0.1:{free_port()}"
        self._log = config.parent / unique("log")
        self._output = self._log.with_suffix(".jsonl")
        command = [sys.executable, "-m", "streamscan", "run", "-c", config, "--listen", self.address, *arguments]
        with self._log.open("wb") as log, self._output.open("wb") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=log, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def printed(self):
        return self._output.read_text().splitlines()

    def get(self, path, **headers):
        return fetch(f"http://{self.address}{path}", **headers)

    def samples(self, name, **labels):
        wanted = "\n".join(
            line for line in self.get("/metrics")[1].splitlines() if line.startswith(f"streamscan_{name}")
        )
        return [
            sample
            for family in text_string_to_metric_families(wanted)
            for sample in family.samples
            if sample.name == f"streamscan_{name}" and labels.items() <= sample.labels.items()
        ]

    def total(self, name, **labels):
        return sum(sample.value for sample in self.samples(name, **labels))

    def wait(self, condition):
        def checked():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_until(checked, lambda: self.log[-20_000:])

    def ready(self):
        self.wait(lambda: self.get("/readyz")[0] == 200)
        return self

    def scanned(self, time_ms, shards=1):
        """Wait until this many shards have scanned up to the time."""
        self.wait(lambda: sum(s.value >= time_ms / 1000 for s in self.samples("scanned_timestamp_seconds")) >= shards)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        with suppress(ProcessLookupError):
            self.process.kill()
        self.process.wait()
