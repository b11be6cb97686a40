"""Replay of a large CSV.

`streamscan replay`, as a whole process, on a CSV with one event a row: an ISO 8601 time to the millisecond
and one of 1,000 streams. Slices of one minute hold 10,000 events, and `burst` and `gap` scan every slice
after a warm-up of 30. The first row is start-up: a feed just long enough to run every compiled loop. The last
column leaves that out, so it is level if time is linear. The target is 1,000,000 events a second on a sorted
file, with time linear and memory flat.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

SERIES = 1000
EVENTS_PER_SLICE = 10_000
MONITOR = {
    "name": "bench",
    "file": "feed.csv",
    "slice": "1m",
    "baseline": {"warmup": "30m", "season": []},
    "detectors": [{"kind": "burst"}, {"kind": "gap"}],
}


def write_feed(path, rows, slices, shuffled):
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    rng = np.random.default_rng(0)
    start = np.datetime64("2024-01-01", "ms").astype(np.int64)
    times = start + rng.integers(0, slices * 60_000, rows)
    if not shuffled:
        times.sort()
    names = pa.array([f"host-{index:04}" for index in range(SERIES)])
    table = pa.table(
        {"time": pa.array(times, pa.timestamp("ms", "UTC")), "stream": names.take(rng.integers(0, SERIES, rows))}
    )
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def run(folder, rows, slices, shuffled=False):
    """Wall seconds, CPU seconds and peak megabytes."""
    # A child inherits its parent's peak memory, so the feed is made in a process of its own.
    arguments = (str(folder / "feed.csv"), rows, slices, shuffled)
    writing = f"from benchmarks.replay import write_feed; write_feed{arguments!r}"
    subprocess.run([sys.executable, "-c", writing], check=True, cwd=Path(__file__).parent.parent)
    command = [sys.executable, "-m", "streamscan", "replay", "-c", folder / "config.yaml"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        log = process.stderr.read()
        usage = os.wait4(process.pid, 0)[2]
    if f"{rows:,} used" not in log or "warm-up" in log:
        raise RuntimeError(log)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure():
    cases = [(1_000_000, False), (3_000_000, False), (10_000_000, False), (10_000_000, True)]
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config.yaml").write_text(json.dumps({"monitors": [MONITOR]}))
        start_up = min(run(folder, 10_000, 45) for _ in range(2))
        table = [_row(10_000, False, *start_up)]
        for rows, shuffled in cases:
            wall, cpu, peak = run(folder, rows, rows // EVENTS_PER_SLICE, shuffled)
            table.append(_row(rows, shuffled, wall, cpu, peak, f"{(cpu - start_up[1]) / rows * 1e6:.2f}"))
    return table


def _row(rows, shuffled, wall, cpu, peak, cost=""):
    return {
        "Rows": f"{rows:,}",
        "Order": "shuffled" if shuffled else "sorted",
        "Wall, s": f"{wall:.1f}",
        "Peak memory, MB": f"{peak:.0f}",
        "Events a second": f"{round(rows / wall, -3):,.0f}",
        "CPU, s": f"{cpu:.1f}",
        "CPU µs a row, without start-up": cost,
    }
