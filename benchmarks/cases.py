"""Speed of the scans over case-level records.

CPU time of one slice, from its records to its top score, on one thread, as the median of ten. The window is three
days. `subgroup` also simulates its null distribution: the last column gives the first such simulation. Part
of it is renewed every 128 slices.
"""

import time

import numpy as np

from streamscan.config.units import DAY
from tests.case_feeds import ATTRIBUTES, flagged_cases
from tests.feeds import MONDAY, monitor_of, scattered

SLICES = 10
FLAGS = [f"f{i}" for i in range(30)]
# Detector, attributes, places, records a day, days of history and the target.
CASES = [
    ("topic", ATTRIBUTES, 50, 167, 300, "under 1 s"),
    ("subgroup", ATTRIBUTES, 50, 167, 56, ""),
    ("subgroup", FLAGS, 50, 40, 56, ""),
]


def measure():
    _time("topic", ATTRIBUTES, 3, 5, 30)  # compiles
    _time("subgroup", ATTRIBUTES, 3, 5, 30)
    rows = []
    for kind, attributes, places, daily, days, target in CASES:
        per_slice, null = _time(kind, attributes, places, daily, days)
        rows.append(
            {
                "Detector": f"`{kind}`",
                "Attributes": len(attributes),
                "Places": places,
                "Records in the window": 3 * daily,
                "In history": f"{daily * days:,}",
                "Per slice": f"{1000 * per_slice:.0f} ms",
                "Target": target,
                "Null": f"{null:.1f} s" if kind == "subgroup" else "",
            }
        )
    return rows


def _time(kind, attributes, places, daily, days):
    batch = flagged_cases(np.random.default_rng(0).poisson(daily / places, (days + SLICES, places)), len(FLAGS))
    baseline = {"bandwidth": f"{days}d", "warmup": "28d"}
    monitor = monitor_of(scattered(places), baseline=baseline, detectors=[{"kind": kind, "attributes": attributes}])
    monitor.add(batch)
    detector, times = monitor.runners[0].detector, []
    for day, slice_ in enumerate(monitor.slicer.close(MONDAY + (days + SLICES) * DAY)):
        begin = time.process_time()
        detector.observe(slice_)
        if day >= days:
            detector.scan()
            times.append(time.process_time() - begin)
    begin = time.process_time()
    detector.null()
    return np.median(times), time.process_time() - begin
