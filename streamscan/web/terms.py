"""The terms that a baseline has learned, as curves to draw."""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.base import Baseline
from streamscan.config.units import DAY, HOUR, MINUTE, WEEK, YEAR

# Each term is drawn over the last span of this length, at steps of at least this.
_SPANS = {
    "trend": (YEAR, YEAR // 12),
    "year": (YEAR, WEEK),
    "month": (31 * DAY, DAY),
    "week": (WEEK, HOUR),
    "day": (DAY, 5 * MINUTE),
    "hour": (HOUR, MINUTE),
    "holiday": (YEAR, DAY),
}
_LEAST_SWING = 0.02  # of the largest term for measurements


class Curve(NamedTuple):
    name: str
    times: list[int]
    values: Floats


def curves(baseline: Baseline, stream: str, now: int, slice_ms: int, counted: bool) -> list[Curve]:
    """Those that are not flat."""
    found = []
    for name, (span, step) in _SPANS.items():
        if name == "trend":  # it is a local slope, so it says little of long ago
            span = min(span, baseline.age * slice_ms, 500 * slice_ms)
            step = span // 12
        step = max(step, slice_ms)
        times = list(range(now - span // step * step, now, step))
        middles = [time + slice_ms // 2 for time in times]
        if len(times) > 1 and (values := baseline.learned_term(name, stream, middles)):
            found.append(Curve(name, times, np.array(values)))
    unit = 1.0 if counted else max((np.ptp(curve.values) for curve in found), default=0.0)
    return [curve for curve in found if np.ptp(curve.values) > _LEAST_SWING * unit]
