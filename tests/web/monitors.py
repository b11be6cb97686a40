"""Recorded monitors with a known incident."""

from dataclasses import replace

import numpy as np

from streamscan.ingest.batch import Labels
from streamscan.ingest.geography import Geography
from streamscan.web.recorder import Recorder
from tests.feeds import monitor_of, panel_batch

HOSTILE = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(2)>",
    '<a href="x">link</a> &amp; %{y}',
    '=1+1;@SUM(A1)"',
]
TOWNS = [[48.85, 2.35], [50.85, 4.35], [52.37, 4.9], [51.5, -0.12]]


def outbreak(days=120):
    """Ten a day at four places, with 60 more at the first on day 80 and 150 more at the second on day 100."""
    counts = np.random.default_rng(0).poisson(10, (days, 4)).astype(float)
    counts[80:81, 0] += 60
    counts[100:101, 1] += 150
    return counts


def named_batch(counts, places, stream):
    batch = panel_batch(counts)
    names = {"stream": [stream], "location": places}
    return replace(batch, labels={field: Labels(batch.labels[field].codes, names[field]) for field in names})


def recorded(counts=None, places=("a", "b", "c", "d"), stream="flu", recent=False, on_sphere=True, **keys):
    counts = outbreak() if counts is None else counts
    detectors = [{"kind": "burst", "by": ["stream", "location"], "window": "1d"}]
    geography = Geography(list(places), np.array(TOWNS), on_sphere)
    monitor = monitor_of(geography, **{"detectors": detectors, "false_alarm_every": "100y", **keys})
    recorder = Recorder(monitor, recent)
    recorder.alerts = list(monitor.run([named_batch(counts, list(places), stream)]))
    return recorder
