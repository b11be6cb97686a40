"""The first run after installing.

Each command runs as a process with an empty cache of compiled code, and then again with that cache. The times are wall
times. The small CSV has 400 daily totals of one series, and no configuration.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def seconds(folder, cache, *arguments):
    began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
    subprocess.run([sys.executable, "-m", "streamscan", *arguments], env=environment, check=True, capture_output=True)
    return f"{time.perf_counter() - began:.1f} s"


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder, counts = Path(name), np.random.default_rng(0).poisson(30, 400)
        rows = (f"{np.datetime64('2024-01-01') + day},{count}\n" for day, count in enumerate(counts))
        (folder / "feed.csv").write_text("date,count\n" + "".join(rows))
        commands = (
            ("`replay` of a small CSV", ("replay", folder / "feed.csv"), "8 s"),
            ("`demo`", ("demo", "--report", folder / "demo.html"), "25 s"),
        )
        return [
            {
                "Command": title,
                "First run": seconds(folder, arguments[0], *arguments),
                "Target": target,
                "Second run": seconds(folder, arguments[0], *arguments),
            }
            for title, arguments, target in commands
        ]
