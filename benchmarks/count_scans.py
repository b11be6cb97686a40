"""Count scans against SaTScan and scanstatistics.

The feed has 2,000 places on a square and 90 days of Poisson counts, with gamma-distributed means around 2 and one
planted cluster. Circles hold up to 15 places and 7 days. An analysis goes from records in memory to ranked
clusters with p-values from 999 replicates; the whole process also starts Python and reads 180,000 rows of CSV.
Figures are the best of three, with compiled code cached. A streaming slice is the mean of 128 quiet ones with
default settings, and includes renewing the simulated null.

The peers' figures are CPU time on one thread, recorded on another machine (a shared 2-core Intel Xeon) for a feed
made the same way: the whole process of SaTScan 10.3.2, and the scan call of scanstatistics 1.0.2. SaTScan
simulates every day that it is given, so it was also timed on the last 14 days alone.
"""

import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streamscan.studies.scan import scan_feed
from tests.feeds import MONDAY, monitor_of, panel_batch, scattered, settings_of

PLACES = scattered(2000)
MEANS = np.random.default_rng(1).gamma(4, 0.5, 2000).round(3)
PEERS = {
    "poisson": ("0.3 s", "scanstatistics 13.8 s"),
    "kulldorff": ("0.6 s", "SaTScan 41.1 s; 6.5 s on 14 days"),
    "permutation": ("0.6 s", "SaTScan 38.0 s; 6.0 s on 14 days"),
}


def planted_counts():
    risk = np.ones((90, len(MEANS)))
    risk[-3:, np.argsort(np.linalg.norm(PLACES.coordinates - 50, axis=1))[:8]] = 2
    return np.random.default_rng(2).poisson(risk * MEANS)


def keys(score):
    return {"baseline": {"kind": "given"}, "detectors": [{"kind": "circle", "score": score}]}


def best_time(work, clock):
    times = []
    for _ in range(3):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def whole_process(counts):
    with TemporaryDirectory() as name:
        folder, days = Path(name), np.datetime64(MONDAY, "ms").astype("datetime64[D]") + np.arange(len(counts))
        rows = (f"{days[day]},p{place},{count},{MEANS[place]}\n" for (day, place), count in np.ndenumerate(counts))
        (folder / "feed.csv").write_text("time,location,count,expected\n" + "".join(rows))
        rows = (f"p{place},{x},{y}\n" for place, (x, y) in enumerate(PLACES.coordinates))
        (folder / "places.csv").write_text("location,x,y\n" + "".join(rows))
        monitor = {"name": "large", "file": "feed.csv", "locations": "places.csv", "slice": "1d", **keys("poisson")}
        (folder / "config.yaml").write_text(json.dumps({"monitors": [monitor]}))
        command = [sys.executable, "-m", "streamscan", "scan", "-c", folder / "config.yaml"]
        return best_time(partial(subprocess.run, command, check=True, capture_output=True), time.perf_counter)


def quiet_slice(kind):
    batch = panel_batch(np.random.default_rng(3).poisson(MEANS, (64 + 128, len(MEANS))))
    monitor = monitor_of(PLACES, detectors=[{"kind": kind}])
    monitor.feed(batch[: 64 * len(MEANS)])
    start = time.process_time()
    monitor.feed(batch[64 * len(MEANS) :])
    return (time.process_time() - start) / 128


def measure():
    counts, rows = planted_counts(), []
    batches = [panel_batch(counts, expected=MEANS)]
    for score, (target, peer) in PEERS.items():
        analyse = partial(scan_feed, settings_of(**keys(score)), PLACES, batches, 10, 999)
        rows.append((f"`{score}` analysis, CPU", f"{best_time(analyse, time.process_time):.2f} s", target, peer))
        both = best_time(partial(analyse, threads=2), time.perf_counter)
        rows.append((f"`{score}` analysis, 2 threads, wall", f"{both:.2f} s", "", ""))
    rows.append(("Whole `scan` process, `poisson`, wall", f"{whole_process(counts):.2f} s", "2 s", ""))
    for kind in ("circle", "subset"):
        rows.append((f"Streaming slice, `{kind}`, CPU", f"{quiet_slice(kind) * 1000:.1f} ms", "10 ms", ""))
    return [dict(zip(("Work", "Measured", "Target", "Peer"), row, strict=True)) for row in rows]
