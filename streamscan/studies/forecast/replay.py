"""Runs the forecast through a historical feed."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.studies.forecast.cityscan import WARMUP, CityScan
from streamscan.timeline.calendar import Calendar

_NEARLY_WHOLE = 0.8  # of a period: dates without a time of day never reach its very end


def forecast_feed(settings: MonitorSettings, geography: Geography, batches: Iterable[Batch]) -> CityScan:
    """The scan after the last whole period of a time-sorted feed, with a risk map for the next."""
    scan, slices = CityScan(settings, geography), Calendar(settings.slice, settings.timezone)
    times, totals = np.empty(0, dtype=np.int64), True
    for batch in filter(len, batches):
        times = np.unique(np.concatenate([times[-1:], batch.time]))
        # Totals carry one time stamp per slice, and so cover the whole of it.
        totals = totals and bool(np.diff(slices.indices(times)).all())
        scan.add(batch)
        deque(scan.close(int(times[-1])), maxlen=0)
    for last in times[-1:].tolist():
        reach = last + round((1 - _NEARLY_WHOLE) * scan.calendar.ms)
        deque(scan.close(slices.start(slices.index(last) + 1) if totals else reach), maxlen=0)
    _require_risk_map(scan)
    return scan


def _require_risk_map(scan: CityScan) -> None:
    target, streams, past = scan.settings.target, scan.cells.stream_names, scan.past
    if len(past) and target not in streams:
        known = ", ".join(map(repr, streams[:20]))
        raise InputError(f"{scan.name}: `forecast.target` is {target!r}, but the feed's streams are {known}")
    if len(past) < WARMUP:
        raise InputError(
            f"{scan.name}: a forecast needs {WARMUP} whole periods of {scan.calendar.length}, but the feed has "
            f"{len(past)} for the streams that it reads; give more history, or a shorter `forecast.period`"
        )
    if not scan.risk_map or not scan.events_of(target):
        causes = "".join(f"; {text}" for text in scan.cells.warnings())
        raise InputError(f"{scan.name}: the feed has no {target!r} event at any of the monitor's places{causes}")
