"""Keeps what the report and the live page show of one monitor."""

import math
import threading
import time
from collections.abc import Hashable
from dataclasses import dataclass

from streamscan.alerts.alert import Alert
from streamscan.arrays import Floats, Ints
from streamscan.config.detector import SeriesSettings
from streamscan.monitor.core import MonitorCore
from streamscan.timeline.slice import Slice
from streamscan.web.basemap import BaseMap
from streamscan.web.incidents import IncidentLog, IncidentRecord
from streamscan.web.terms import Curve, curves
from streamscan.web.trace import Pair, Trace

MAX_POINTS = 16_384
RECENT_POINTS = 2_048
_TERMS_SECONDS = 60
MAX_CELLS = 10_000
FIRST_STREAMS = 8  # charted from the start; as many again join when they have an incident


@dataclass(frozen=True)
class Charts:
    starts: Ints
    """When each point begins."""
    stride: int
    """Slices in a point."""
    streams: dict[str | None, Floats]
    """Observed and expected per slice, shaped (points, 2). None is all streams together."""
    detectors: dict[str, Floats]
    """Top score and threshold, shaped (points, 2)."""


class Recorder:
    """Observes a monitor, in bounded memory. Its methods may be called from any thread."""

    def __init__(self, monitor: MonitorCore, recent: bool = False) -> None:
        """With `recent`, for a monitor that runs for ever, old slices and incidents give way to new ones.

        Otherwise the charts grow coarser and the weakest incidents give way.
        """
        self.monitor = monitor
        self.basemap = BaseMap(monitor.settings, monitor.geography)
        self._trace = Trace(RECENT_POINTS if recent else MAX_POINTS, recent)
        self._incidents = IncidentLog(monitor, recent)
        self._streams: list[str] = []
        self._cells: list[str] = []
        self._lock = threading.Lock()
        self._terms: dict[str, list[Curve]] = {}
        self._terms_due = 0.0
        self._recent = recent
        # A temporal detector sees every record, even those at no known place.
        self._source = min(monitor.runners, key=lambda w: not isinstance(w.settings, SeriesSettings)).detector
        monitor.observers.append(self._observe)

    def incidents(self) -> list[IncidentRecord]:
        """In order of detection."""
        with self._lock:
            return self._incidents.all()

    def incident_count(self) -> int:
        """Those that have given way included."""
        with self._lock:
            return len(self._incidents) + self._incidents.left_out

    def grid_cells(self) -> list[str]:
        """Cells that have had records, which give a map of a grid its shape."""
        with self._lock:
            return list(filter(None, self._cells[:MAX_CELLS]))

    def learned_terms(self) -> dict[str, list[Curve]]:
        """By stream. For a monitor that is still running they are up to a minute old."""
        return self._terms if self._recent else self._read_terms()

    def charts(self) -> Charts:
        with self._lock:
            starts = self._trace.starts()
            if not len(starts):
                return Charts(starts, 1, {}, {})
            names = self._streams if len(self._streams) < FIRST_STREAMS else [None, *self._streams]
            streams = {name: self._trace.read(("stream", name))[0] for name in names}
            detectors = {}
            for runner in self.monitor.runners:
                detectors[runner.name], maxima = self._trace.read(runner.name)
                detectors[runner.name][:, 0] = maxima[:, 0]
            return Charts(starts, self._trace.stride, streams, detectors)

    def _observe(self, slice_: Slice, alerts: list[Alert]) -> None:
        totals = self._source.totals()
        with self._lock:
            self._incidents.observe(slice_, alerts)
            if self.monitor.settings.grid and "location" in slice_.records.labels:
                self._cells = slice_.records.labels["location"].names
            if len(self._streams) < min(FIRST_STREAMS, len(totals)):
                self._chart(sorted(totals), FIRST_STREAMS)
            for alert in alerts:
                self._chart([name for name in alert.streams[:2] if name in totals], 2 * FIRST_STREAMS)
            pairs: dict[Hashable, Pair] = {w.name: (w.score, w.threshold) for w in self.monitor.runners}
            for name in self._streams:
                pairs["stream", name] = totals.get(name, (None, None))
            if len(self._streams) >= FIRST_STREAMS:
                pairs["stream", None] = self._together(totals)
            self._trace.add(slice_.start, pairs)
        if self._recent and time.monotonic() >= self._terms_due:  # only this thread may read the baseline
            self._terms, self._terms_due = self._read_terms(), time.monotonic() + _TERMS_SECONDS

    def _read_terms(self) -> dict[str, list[Curve]]:
        baseline, settings, now = self._source.baseline, self.monitor.settings, self.monitor.closed_until
        if now is None or not self._streams or not baseline.ready:
            return {}
        known = [name for name in self._streams if name in baseline.totals()]
        return {name: curves(baseline, name, now, settings.slice.ms, settings.measure != "value") for name in known}

    def _chart(self, streams: list[str], limit: int) -> None:
        self._streams += [name for name in streams if name not in self._streams][: limit - len(self._streams)]

    def _together(self, totals: dict[str, tuple[float, float]]) -> Pair:
        known = [pair for pair in totals.values() if not math.isnan(pair[0] + pair[1])] or [*totals.values()]
        share = max(1, len(known)) if self.monitor.settings.measure == "value" else 1
        return sum(pair[0] for pair in known) / share, sum(pair[1] for pair in known) / share
