"""One detector at work: its scores against its threshold, and its incidents."""

from dataclasses import dataclass

from streamscan.alerts.alert import Alert
from streamscan.alerts.detection import Detection
from streamscan.alerts.incidents import Incidents
from streamscan.config.detector import DetectorSettings
from streamscan.detectors.base import Context, Progress
from streamscan.detectors.registry import build
from streamscan.significance.history import History
from streamscan.state import Stateful
from streamscan.timeline.slice import Slice


@dataclass(frozen=True)
class WatchStatus:
    name: str
    progress: Progress
    score: float | None
    threshold: float | None
    open_incidents: int


class Watch(Stateful):
    saved = ("detector", "history", "incidents", "score", "threshold")

    def __init__(self, settings: DetectorSettings, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.name = context.name
        self.detector = build(settings, context)
        patience = self.detector.patience
        self.history = History(context.rate, patience)
        self.incidents = Incidents(context.monitor, settings.kind, self.name, patience, self.detector.groups_failures)
        self.score: float | None = None
        self.threshold: float | None = None

    def step(self, slice_: Slice) -> list[Alert]:
        self.detector.observe(slice_)
        self.score = None if slice_.muted else self.detector.scan()
        self.threshold = None
        if self.score is None:
            return self.incidents.update(slice_, [], self.history.p_value)
        model = self.detector.null() if self.context.monitor.calibration == "model" else None
        null = model or self.history
        if model or self.history.ready:
            self.threshold = null.threshold(self.context.rate)
        found = self.findings()
        alerts = self.incidents.update(slice_, found, null.p_value)
        if model and slice_.learn:
            model.compare(self.score)
        elif slice_.learn:
            self.history.learn(self.score, bool(found), sum(alert.status == "open" for alert in alerts))
        return alerts

    def findings(self) -> list[Detection]:
        """What passed the threshold in the last slice."""
        if self.score is None or self.threshold is None or self.score <= self.threshold:
            return []
        return self.detector.detections(self.threshold)

    def status(self) -> WatchStatus:
        progress = self.detector.progress()
        if self.score is not None and self.threshold is None:
            progress = Progress(
                min(self.history.progress, 0.99),
                "past scores to calibrate against",
                progress.series,
                progress.warnings,
                progress.model,
            )
        return WatchStatus(self.name, progress, self.score, self.threshold, len(self.incidents.live))
