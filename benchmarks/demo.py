"""The demo and the recorder.

`streamscan demo` runs twice as a process, and the second run is timed, so that compiled code comes from its cache. The
recorder's cost is the processor time that it adds to each slice of one stream through `burst`. Its memory is all that
it holds after 200,000 slices, as traced by Python.
"""

import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streamscan.config.units import MINUTE
from streamscan.web.recorder import Recorder
from tests.feeds import monitor_of, panel_batch

SLICES = 200_000


def demo():
    with TemporaryDirectory() as folder:
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run([sys.executable, "-m", "streamscan", "demo"], cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - start, (Path(folder) / "streamscan-demo.html").stat().st_size


def record(monitor, slices):
    Recorder(monitor)
    start = time.process_time()
    for index in range(SLICES):
        monitor.observers[-1](slices[index % len(slices)], [])
    return time.process_time() - start


def measure():
    seconds, size = demo()
    monitor, slices = monitor_of(slice="1m", detectors=[{"kind": "burst"}]), []
    monitor.observers.append(lambda slice_, _: slices.append(slice_))
    list(monitor.run([panel_batch(np.random.default_rng(0).poisson(10, 2000), step=MINUTE)]))
    cost = record(monitor, slices)
    tracemalloc.start()
    record(monitor, slices)  # the monitor keeps its recorder alive
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return [
        {"Measure": "`streamscan demo`, warm", "Result": f"{seconds:.1f} s", "Target": "under 30 s"},
        {"Measure": "Its report", "Result": f"{size / 1e6:.1f} MB", "Target": ""},
        {"Measure": "Recorder, per slice", "Result": f"{cost / SLICES * 1e6:.0f} µs", "Target": ""},
        {"Measure": "Recorder, memory", "Result": f"{held / 1e6:.1f} MB", "Target": ""},
    ]
