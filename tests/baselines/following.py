"""Runs a baseline over synthetic counts, and keeps what it expected."""

import numpy as np

from streamscan.baselines.spatial import SpatialBaseline
from streamscan.config.units import DAY
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.slicer import Slicer
from tests.feeds import monitor_of, panel_batch, scattered, settings_of


def spatial(counts, step=DAY, window=1, geography=None, **keys):
    """The baseline of a spatial scan, after all of `counts` (slices, places)."""
    settings = settings_of(**keys)
    calendar = Calendar(settings.slice, settings.timezone)
    baseline = SpatialBaseline(settings, geography or scattered(counts.shape[1]), calendar, window, 0.01)
    slicer = Slicer(settings, calendar, ("stream", "location"), window)
    slicer.add(panel_batch(counts, step))
    for slice_ in slicer.finish():
        baseline.observe(slice_)
    return baseline


def follow(counts, step=DAY, **keys):
    """`burst` on each of up to ten places. Returns the monitor, its alerts, and its expectation of every count."""
    monitor = monitor_of(**{"detectors": [{"kind": "burst", "by": ["location"]}]} | keys)
    baseline, expected = monitor.runners[0].detector.baseline, []
    monitor.observers.append(lambda *_: expected.append(baseline.window.at(0).exposure * baseline.rates.rate))
    alerts = list(monitor.run([panel_batch(counts, step)]))
    return monitor, alerts, np.array(expected)


def error(expected, mean):
    """The root mean square, in Poisson deviations."""
    return np.sqrt(np.mean((expected - mean) ** 2 / mean))


def grown(part, series):
    part.rearrange(np.full(series, -1), np.full(series, -1))
    return part
