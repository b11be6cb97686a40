"""A recorded monitor as the data that the page draws.

Times are milliseconds on the monitor's wall clock, so that a reader in any time zone sees the same dates.
"""

from datetime import timedelta
from itertools import chain
from typing import Any

from streamscan.arrays import Floats
from streamscan.config.detector import SpatialSettings
from streamscan.monitor.core import Status
from streamscan.timeline.calendar import Calendar
from streamscan.web.incidents import IncidentRecord
from streamscan.web.recorder import Recorder


def overview(name: str, recorder: Recorder, status: Status) -> dict[str, Any]:
    """What is shown of every monitor, selected or not."""
    calendar, settings = recorder.monitor.calendar, recorder.monitor.settings
    return {
        "name": name,
        "timezone": settings.timezone,
        "slice": settings.slice.ms,
        "daily": settings.slice.follows_calendar,
        "measure": settings.measure,
        "falseAlarmEvery": round(settings.slice.ms / settings.false_alarm_rate),
        "localOnly": all(isinstance(d, SpatialSettings) for d in settings.detectors),
        "until": None if status.closed_until is None else wall_clock(calendar, status.closed_until),
        "total": recorder.incident_count(),
        "open": sum(runner.open_incidents for runner in status.detectors),
        "dropped": status.dropped,
        "warnings": status.warnings,
        "canFind": [runner.can_find for runner in status.detectors if runner.can_find],
        "warmup": [
            {"name": runner.name, "share": runner.progress.warmup, "waitingFor": runner.progress.waiting_for}
            for runner in status.detectors
        ],
    }


def detail(recorder: Recorder) -> dict[str, Any]:
    """The charts, incidents and map of one monitor."""
    calendar, charts, incidents = recorder.monitor.calendar, recorder.charts(), recorder.incidents()
    return {
        "starts": [wall_clock(calendar, start) for start in charts.starts.tolist()],
        "stride": charts.stride,
        "streams": [
            {"name": name, "observed": _short(pairs[:, 0]), "expected": _short(pairs[:, 1])}
            for name, pairs in charts.streams.items()
        ],
        "detectors": [
            {"name": name, "score": _short(pairs[:, 0]), "threshold": _short(pairs[:, 1])}
            for name, pairs in charts.detectors.items()
        ],
        "terms": [
            {
                "stream": stream,
                "curves": [
                    {"name": c.name, "times": [wall_clock(calendar, t) for t in c.times], "values": _short(c.values)}
                    for c in curves
                ],
            }
            for stream, curves in recorder.learned_terms().items()
        ],
        "incidents": [_incident(record, calendar) for record in incidents],
        "map": recorder.basemap.sheet(chain(recorder.grid_cells(), *(record.peak.locations for record in incidents))),
    }


def wall_clock(calendar: Calendar, time: int) -> int:
    return time + (calendar.local(time).utcoffset() or timedelta()) // timedelta(milliseconds=1)


def _incident(record: IncidentRecord, calendar: Calendar) -> dict[str, Any]:
    alert, close_up = record.peak, record.close_up
    return {
        "alert": alert,
        "detector": record.detector,
        "open": record.open,
        "detected": wall_clock(calendar, record.detected),
        "start": wall_clock(calendar, record.start),
        "end": wall_clock(calendar, record.end),
        "window": [wall_clock(calendar, time) for time in record.window],
        "closeUp": close_up
        and {
            "starts": [wall_clock(calendar, start) for start in close_up.starts],
            "observed": close_up.observed,
        },
    }


def _short(values: Floats) -> list[float]:
    return [float(f"{value:.6g}") for value in values.tolist()]
