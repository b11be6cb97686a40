"""Growth at ten times the usual size.

CPU time of the same work on quiet Poisson counts, at a usual size and at ten times as many places or series. A
factor of 10 is linear. The growth of replay and of the Gaussian-process scan is in their own sections.
"""

import time

import numpy as np

from streamscan.studies.scan import scan_feed
from tests.feeds import monitor_of, panel_batch, scattered, settings_of


def counts_at(places, days):
    return np.random.default_rng(0).poisson(2, (days, places))


def monte_carlo(places):
    settings = settings_of(baseline={"kind": "given"}, detectors=[{"kind": "circle", "score": "poisson"}])
    geography, batch = scattered(places), panel_batch(counts_at(places, 14), expected=2)
    start = time.process_time()
    scan_feed(settings, geography, [batch], 10, 999)
    return time.process_time() - start


def streaming(detector, as_streams=False):
    def per_slice(places):
        monitor, counts = monitor_of(scattered(places), detectors=[detector]), counts_at(places, 96)
        batch = panel_batch(counts[..., None] if as_streams else counts)
        monitor.feed(batch[: 32 * places])
        start = time.process_time()
        monitor.feed(batch[32 * places :])
        return (time.process_time() - start) / 64

    return per_slice


def measure():
    rows = []
    for name, work, size in (
        ("`scan` with 999 replicates", monte_carlo, 2000),
        ("A slice of `circle`", streaming({"kind": "circle"}), 2000),
        ("A slice of `subset`", streaming({"kind": "subset"}), 2000),
        ("A slice of `burst`, by place", streaming({"kind": "burst", "by": ["location"]}), 10_000),
        ("A slice of `burst`, by stream", streaming({"kind": "burst"}, as_streams=True), 10_000),
    ):
        work(50)  # loads the compiled code
        usual, large = work(size), work(10 * size)
        times = {"Usual": f"{usual * 1000:,.1f} ms", "Ten times": f"{large * 1000:,.1f} ms"}
        rows.append({"Work": name, "Usual size": f"{size:,}", **times, "Factor": f"{large / usual:.1f}"})
    return rows
