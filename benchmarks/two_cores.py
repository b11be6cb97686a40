"""Replay of several monitors on two cores.

`streamscan replay`, as a whole process, held to one core and then to two. Each monitor has a CSV of its own, with
hourly counts of 200 streams, and runs `burst` and `gap`. Times are wall times, and the best of two. Both runs must
print the same bytes. The target is 1.7 times as fast. The first row is nearly all start-up, and should be no slower.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

STREAMS = 200
CASES = ((2, 100), (2, 4000), (4, 2000))  # monitors, and slices in each


def write_config(folder, monitors, slices):
    hours = (np.datetime64("2024-01-01T00:00") + np.arange(slices) * np.timedelta64(1, "h")).astype(str).tolist()
    keys = {"slice": "1h", "baseline": {"warmup": "2d"}, "detectors": [{"kind": "burst"}, {"kind": "gap"}]}
    for number in range(monitors):
        counts = np.random.default_rng(number).poisson(10, (slices, STREAMS)).tolist()
        rows = (f"{hour},s{i},{n}\n" for hour, row in zip(hours, counts, strict=True) for i, n in enumerate(row))
        (folder / f"{number}.csv").write_text("time,stream,count\n" + "".join(rows))
    config = {"monitors": [{"name": f"m{number}", "file": f"{number}.csv", **keys} for number in range(monitors)]}
    (folder / "config.yaml").write_text(json.dumps(config))
    return folder / "config.yaml"


def run(config, cores):
    """Wall seconds, and all that was printed."""
    command, pin = [sys.executable, "-m", "streamscan", "replay", "-c", config], partial(os.sched_setaffinity, 0, cores)
    began = time.perf_counter()
    done = subprocess.run(command, check=True, capture_output=True, preexec_fn=pin)
    return time.perf_counter() - began, (done.stdout, done.stderr)


def measure():
    if not hasattr(os, "sched_getaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        raise RuntimeError("this benchmark needs Linux and two cores")
    rows = []
    for monitors, slices in CASES:
        with TemporaryDirectory() as name:
            config = write_config(Path(name), monitors, slices)
            (one, serial), (two, parallel) = (min(run(config, cores[:count]) for _ in range(2)) for count in (1, 2))
        if serial != parallel:
            raise RuntimeError("one core and two printed different bytes")
        times = {"One core": f"{one:.1f} s", "Two cores": f"{two:.1f} s", "Times as fast": f"{one / two:.2f}"}
        rows.append({"Monitors": monitors, "Slices of each": f"{slices:,}", **times})
    return rows
