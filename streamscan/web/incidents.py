"""The incidents of a monitor, each as one record from its first alert to its last."""

from datetime import datetime

import msgspec
from msgspec.structs import replace

from streamscan.alerts.alert import Alert
from streamscan.alerts.incidents import Incident
from streamscan.monitor.core import MonitorCore
from streamscan.timeline.slice import Slice
from streamscan.web.closeup import CloseUp, RecentSlices

MAX_INCIDENTS = 2_000
RECENT_INCIDENTS = 200


class IncidentRecord(msgspec.Struct, frozen=True):
    """An incident so far. Times are epoch milliseconds."""

    peak: Alert
    """Its strongest detection, which its closing alert repeats."""
    window: tuple[int, int]
    """Of that detection."""
    detector: str
    """The detector's name, which is numbered if the monitor has several of its kind."""
    detected: int
    start: int
    end: int
    open: bool = True
    close_up: CloseUp | None = None


class IncidentLog:
    """Past a limit, closed incidents give way: the oldest if `recent`, and otherwise the weakest."""

    def __init__(self, monitor: MonitorCore, recent: bool) -> None:
        self.monitor = monitor
        self.recent = recent
        self.left_out = 0
        self._open: dict[str, IncidentRecord] = {}
        self._closed: dict[str, IncidentRecord] = {}
        self._slices = RecentSlices()
        self._follow_live()  # those that a restored monitor brings with it

    def __len__(self) -> int:
        return len(self._open) + len(self._closed)

    def all(self) -> list[IncidentRecord]:
        """In order of detection."""
        incidents = [*self._closed.values(), *map(self._illustrated, self._open.values())]
        return sorted(incidents, key=lambda record: record.detected)

    def observe(self, slice_: Slice, alerts: list[Alert]) -> None:
        self._slices.add(slice_)
        self._follow_live()
        for alert in alerts:
            if record := self._open.get(alert.incident):
                self._open[alert.incident] = self._illustrated(record)
                if alert.status == "close":
                    self._closed[alert.incident] = replace(self._open.pop(alert.incident), open=False)
        while len(self._closed) > (RECENT_INCIDENTS if self.recent else MAX_INCIDENTS):
            del self._closed[min(self._closed.values(), key=self._worth).peak.incident]
            self.left_out += 1

    def _follow_live(self) -> None:
        # Alerts tell only of marked growth, so the peak is read from the incident itself.
        for runner in self.monitor.runners:
            for incident in runner.incidents.live:
                before = self._open.get(incident.id)
                if not before or before.end != incident.end:
                    self._open[incident.id] = self._record(incident, runner.name, before.close_up if before else None)

    def _record(self, incident: Incident, detector: str, close_up: CloseUp | None) -> IncidentRecord:
        peak = Alert(id="", incident=incident.id, status="open", **incident.peak)
        start, end = (self.monitor.settings.instant(datetime.fromisoformat(t)) for t in (peak.start, peak.end))
        detected = self.monitor.calendar.start(incident.opened + 1)
        return IncidentRecord(peak, (start, end), detector, detected, incident.start, incident.end, close_up=close_up)

    def _illustrated(self, record: IncidentRecord) -> IncidentRecord:
        return replace(record, close_up=self._slices.close_up(record.peak, record.window[0]) or record.close_up)

    def _worth(self, record: IncidentRecord) -> float:
        return record.end if self.recent else record.peak.recurrence_days or 0
