"""The incidents of a monitor, each as one story from its first alert to its last."""

from datetime import datetime

import msgspec
from msgspec.structs import replace

from streamscan.alerts.alert import Alert
from streamscan.alerts.incidents import Incident
from streamscan.monitor.core import Monitor
from streamscan.timeline.slice import Slice
from streamscan.web.closeup import CloseUp, RecentSlices

MAX_INCIDENTS = 2_000
RECENT_INCIDENTS = 200


class Story(msgspec.Struct, frozen=True):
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


class Stories:
    """Past a limit, closed incidents give way: the oldest if `recent`, and otherwise the weakest."""

    def __init__(self, monitor: Monitor, recent: bool) -> None:
        self.monitor = monitor
        self.recent = recent
        self.left_out = 0
        self._open: dict[str, Story] = {}
        self._closed: dict[str, Story] = {}
        self._slices = RecentSlices()
        self._follow_live()  # those that a restored monitor brings with it

    def __len__(self) -> int:
        return len(self._open) + len(self._closed)

    def all(self) -> list[Story]:
        """In order of detection."""
        stories = [*self._closed.values(), *map(self._illustrated, self._open.values())]
        return sorted(stories, key=lambda story: story.detected)

    def observe(self, slice_: Slice, alerts: list[Alert]) -> None:
        self._slices.add(slice_)
        self._follow_live()
        for alert in alerts:
            if story := self._open.get(alert.incident):
                self._open[alert.incident] = self._illustrated(story)
                if alert.status == "close":
                    self._closed[alert.incident] = replace(self._open.pop(alert.incident), open=False)
        while len(self._closed) > (RECENT_INCIDENTS if self.recent else MAX_INCIDENTS):
            del self._closed[min(self._closed.values(), key=self._worth).peak.incident]
            self.left_out += 1

    def _follow_live(self) -> None:
        # Alerts tell only of marked growth, so the peak is read from the incident itself.
        for watch in self.monitor.watches:
            for incident in watch.incidents.live:
                before = self._open.get(incident.id)
                if not before or before.end != incident.end:
                    self._open[incident.id] = self._story(incident, watch.name, before.close_up if before else None)

    def _story(self, incident: Incident, detector: str, close_up: CloseUp | None) -> Story:
        peak = Alert(id="", incident=incident.id, status="open", **incident.peak)
        start, end = (self.monitor.settings.instant(datetime.fromisoformat(t)) for t in (peak.start, peak.end))
        detected = self.monitor.calendar.start(incident.opened + 1)
        return Story(peak, (start, end), detector, detected, incident.start, incident.end, close_up=close_up)

    def _illustrated(self, story: Story) -> Story:
        return replace(story, close_up=self._slices.close_up(story.peak, story.window[0]) or story.close_up)

    def _worth(self, story: Story) -> float:
        return story.end if self.recent else story.peak.recurrence_days or 0
