"""Replay of a few series.

`streamscan replay` runs as a whole process, with the default detectors and seasons, on a CSV with a total for each
minute and series. The counts have a daily cycle around 20. The time is CPU time, and includes starting and reading.
Poisson FOCuS (the `changepoint-online` package, known rate, increases only) is timed in the same run, on counts that
are already in memory. `--report` makes every slice go through Python, as it does in the daemon.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.temporal_speed import focus_seconds

DAY = 1440  # slices


def write_feed(path, series, slices):
    rng, minutes = np.random.default_rng(0), np.arange(slices)
    counts = rng.poisson(20 * (1 + np.sin(2 * np.pi * minutes / DAY) / 2)[:, None] * rng.uniform(0.5, 2, series))
    times, streams = np.datetime64("2024-01-01T00:00") + minutes, [f"s{number}" for number in range(series)]
    columns = {"time": times.repeat(series), "stream": np.tile(streams, slices), "count": counts.ravel()}
    pd.DataFrame(columns).to_csv(path, index=False)


def replay_seconds(folder, *flags):
    config = folder / "config.yaml"
    config.write_text("monitors: [{name: feed, file: feed.csv, slice: 1m}]")
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [sys.executable, "-m", "streamscan", "replay", "-c", config, *flags], check=True, capture_output=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def measure():
    focus, rows = min(focus_seconds() for _ in range(3)), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        report = "--report", folder / "report.html"
        write_feed(folder / "feed.csv", 2, 2 * DAY)
        replay_seconds(folder, *report)  # compiles what is not cached
        for series, days, flags, target in ((1, 365, (), "5"), (20, 120, (), "under 1"), (1, 30, report, "")):
            write_feed(folder / "feed.csv", series, days * DAY)
            seconds = replay_seconds(folder, *flags)
            rows.append(
                {
                    "Feed": f"{series} series, {days} days" + ", with `--report`" * bool(flags),
                    "CPU, s": f"{seconds:.1f}",
                    "µs a slice": f"{seconds / days / DAY * 1e6:.0f}",
                    "FOCuS on as many series, µs": f"{focus * series * 1e6:.1f}",
                    "Ratio": f"{seconds / days / DAY / focus / series:.2f}",
                    "Target": target,
                }
            )
    return rows
