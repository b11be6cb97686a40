"""Speed and memory of the temporal detectors.

100,000 Poisson series in 5-minute slices, without seasons, go through a monitor in batches of one slice. The time
is CPU time after warm-up, and covers slicing, learning and scanning. `burst` scans its default ladder of 7 windows.
Poisson FOCuS (the `changepoint-online` package, known rate, increases only) is timed in the same run. Memory is
all that Python and NumPy hold, after 200 slices and after 400.
"""

import gc
import time
import tracemalloc

import numpy as np
from changepoint_online import Focus, Poisson

from streamscan.config.units import MINUTE
from streamscan.ingest.batch import Batch
from tests.feeds import monitor_of, panel_batch

SERIES, STEP = 100_000, 5 * MINUTE


def focus_seconds():
    detector, counts = Focus(Poisson(lam=2), side="right"), np.random.default_rng(0).poisson(2, 100_000).tolist()
    start = time.process_time()
    for count in counts:
        detector.update(count)
        detector.statistic()
    return (time.process_time() - start) / len(counts)


def monitor_figures(kind):
    rng = np.random.default_rng(0)
    means, first = rng.gamma(2, 3, SERIES) + 1, panel_batch(np.ones((1, SERIES)))
    counts = rng.poisson(means, (450, SERIES)).astype(np.float32)

    def run(monitor, slices):
        for index in slices:
            monitor.feed(Batch(first.time + index * STEP, counts[index].astype(float), first.labels))

    keys = {
        "slice": "5m",
        "baseline": {"season": [], "warmup": "12h"},
        "detectors": [{"kind": kind, "by": ["location"]}],
    }
    list(monitor_of(**keys).run([panel_batch(counts[:160, :5], STEP)]))  # loads the compiled code
    tracemalloc.start()
    monitor, held = monitor_of(**keys), []
    for slices in (range(200), range(200, 400)):
        run(monitor, slices)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0] / SERIES)
    tracemalloc.stop()
    start = time.process_time()
    run(monitor, range(400, 448))
    return (time.process_time() - start) / 48 / SERIES, held


def measure():
    focus = min(focus_seconds() for _ in range(3))
    rows = []
    for kind in ("burst", "gap"):
        seconds, held = monitor_figures(kind)
        rows.append(
            {
                "Detector": f"`{kind}`",
                "µs per series and slice": f"{seconds * 1e6:.3f}",
                "FOCuS, µs": f"{focus * 1e6:.2f}",
                "Ratio (target 0.1 or less)": f"{seconds / focus:.3f}",
                "Bytes per series (target 4,096 or less)": " then ".join(f"{size:,.0f}" for size in held),
            }
        )
    return rows
