"""Runs one detector: compares each slice's score with the threshold, and keeps the incidents."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from streamscan.alerts.alert import Alert
from streamscan.alerts.detection import Detection
from streamscan.alerts.incidents import Incidents
from streamscan.config.detector import DetectorSettings
from streamscan.config.kinds import detector_class
from streamscan.detectors.base import Context, Detector, Progress
from streamscan.detectors.sensitivity import Sensitivity
from streamscan.significance.history import History
from streamscan.state import Stateful
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.slice import Slice

_CAUTION = 100  # until past scores can calibrate a detector, its model does, with this many times fewer false alarms


@dataclass(frozen=True)
class DetectorStatus:
    name: str
    progress: Progress
    score: float | None
    threshold: float | None
    open_incidents: int
    sensitivity: Sensitivity | None = None
    can_find: str = ""
    """The same, as a sentence."""


class DetectorRunner(Stateful):
    saved = ("detector", "history", "incidents", "score", "threshold")

    def __init__(self, settings: DetectorSettings, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.name = context.name
        self.detector: Detector = detector_class(settings.kind)(settings, context)
        patience = self.detector.patience
        self.history = History(context.rate, patience)
        self.incidents = Incidents(context.monitor, settings.kind, self.name, patience, self.detector.groups_failures)
        self.score: float | None = None
        self.threshold: float | None = None
        self._sensitivity: Sensitivity | None = None  # as of the last scan that was asked about
        self._sensitivity_due = False

    def step(self, slice_: Slice) -> list[Alert]:
        members = frozenset[str]().union(*(incident.members for incident in self.incidents.live))
        self.detector.observe(replace(slice_, in_incident=members) if members else slice_)
        return self._judge(slice_)

    def catch_up(self, backlog: Backlog) -> Iterator[tuple[int, Alert]]:
        """The same as `step` for each slice, if the model sets the threshold. Each alert comes with its position."""
        null, position = self.detector.null(), 0
        assert null
        threshold = null.threshold(self.context.rate)
        while position < len(backlog):
            skimmed = 0 if self.incidents.live else self.detector.skim(backlog, position, threshold)
            position += max(skimmed, 1)
            last = backlog.slice(position - 1)
            yield from ((position - 1, alert) for alert in (self._judge(last) if skimmed else self.step(last)))

    def _judge(self, slice_: Slice) -> list[Alert]:
        self.score = None if slice_.muted else self.detector.scan()
        self.threshold = None
        if self.score is None:
            return self.incidents.update(slice_, [], self.history.p_value)
        self._sensitivity_due = True
        by_model = self.context.monitor.calibration == "model"
        model = self.detector.null() if by_model or not self.history.ready else None
        if not model:
            self.score = self.detector.rank(self.score)
        null = model or self.history
        if model or self.history.ready:
            self.threshold = null.threshold(self.context.rate / (1 if by_model or not model else _CAUTION))
        found = self.findings()
        alerts = self.incidents.update(slice_, found, null.p_value, self.detector.unrecovered)
        if slice_.learn and model and by_model:
            model.compare(self.score)
        elif slice_.learn:
            if model:  # after `rank`, the detector no longer speaks on the threshold's scale
                self.status()
            score = self.detector.rank(self.score) if model else self.score
            self.history.learn(score, bool(found), sum(alert.status == "open" for alert in alerts))
        return alerts

    def findings(self) -> list[Detection]:
        """What passed the threshold in the last slice."""
        if self.score is None or self.threshold is None:
            return []
        passed = self.score > self.threshold or self.detector.has_record()
        return self.detector.detections(self.threshold) if passed else []

    def status(self) -> DetectorStatus:
        progress = self.detector.progress()
        if self.score is not None and self.threshold is None:
            progress = Progress(
                min(self.history.progress, 0.99),
                "past scores to calibrate against",
                progress.series,
                progress.warnings,
                progress.model,
            )
        if self._sensitivity_due and self.threshold is not None and self.detector.baseline.ready:
            self._sensitivity, self._sensitivity_due = self.detector.sensitivity(self.threshold), False
        found = self._sensitivity
        sentence = found.sentence(self.name, self.context.monitor.slice.ms) if found else ""
        return DetectorStatus(
            self.name, progress, self.score, self.threshold, len(self.incidents.live), found, sentence
        )
