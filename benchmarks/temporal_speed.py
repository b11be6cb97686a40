"""Speed and memory of the temporal detectors.

100,000 Poisson series in 5-minute slices go through a monitor in batches of one slice. The time is CPU time over the
third day, or with seasons the fourth, which includes the daily refit of the cycles. It covers slicing, learning and
scanning. `burst` scans its 7 default window lengths. Poisson FOCuS (the `changepoint-online` package, known rate,
increases only) is timed in the same run. Memory is all that Python and NumPy hold, after 200 slices and after 400.
"""

import gc
import time
import tracemalloc

import numpy as np
from changepoint_online import Focus, Poisson

from streamscan.config.units import MINUTE
from streamscan.ingest.batch import Batch
from tests.feeds import monitor_of, panel_batch

SERIES, STEP, DAYS = 100_000, 5 * MINUTE, 4


def focus_seconds():
    detector, counts = Focus(Poisson(lam=2), side="right"), np.random.default_rng(0).poisson(2, 100_000).tolist()
    start = time.process_time()
    for count in counts:
        detector.update(count)
        detector.statistic()
    return (time.process_time() - start) / len(counts)


def monitor_figures(kind, seasons):
    rng = np.random.default_rng(0)
    means, first = rng.gamma(2, 3, SERIES) + 1, panel_batch(np.ones((1, SERIES)))
    counts = rng.poisson(means, (288, SERIES)).astype(np.float32)

    def run(monitor, slices):
        for index in slices:
            row = counts[rng.integers(len(counts))].astype(float)
            monitor.feed(Batch(first.time + index * STEP, row, first.labels))

    keys = {
        "slice": "5m",
        "baseline": {"season": seasons, "warmup": "12h"},
        "detectors": [{"kind": kind, "by": ["location"]}],
    }
    list(monitor_of(**keys).run([panel_batch(np.tile(counts[:, :5], (16, 1)), STEP)]))  # loads the compiled code
    tracemalloc.start()
    monitor, held = monitor_of(**keys), []
    for slices in (range(200), range(200, 400)):
        run(monitor, slices)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0] / SERIES)
    tracemalloc.stop()
    last = (DAYS if seasons else 3) * 288
    run(monitor, range(400, last - 288))
    start = time.process_time()
    run(monitor, range(last - 288, last))
    return (time.process_time() - start) / 288 / SERIES, held


def measure():
    focus = min(focus_seconds() for _ in range(3))
    rows = []
    for kind, seasons, ratio, size in (
        ("burst", [], 0.06, 4),
        ("gap", [], 0.06, 4),
        ("burst", ["day", "week"], 0.25, 16),
    ):
        seconds, held = monitor_figures(kind, seasons)
        rows.append(
            {
                "Detector": f"`{kind}`",
                "Seasons": " and ".join(seasons) or "none",
                "µs per series and slice": f"{seconds * 1e6:.3f}",
                "FOCuS, µs": f"{focus * 1e6:.2f}",
                "Ratio": f"{seconds / focus:.3f} (target {ratio})",
                "Bytes per series": " then ".join(f"{size:,.0f}" for size in held) + f" (target {size} kB)",
            }
        )
    return rows
