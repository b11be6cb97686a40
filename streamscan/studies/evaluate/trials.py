"""Runs the trials. Each one copies a detector as it stands, so no planted incident touches another."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import fmean

from streamscan.alerts.alert import Alert
from streamscan.alerts.detection import Detection
from streamscan.config.detector import ScanSettings, SpatialSettings
from streamscan.config.units import DAY, SECOND
from streamscan.ingest.batch import Batch
from streamscan.monitor.core import MonitorCore
from streamscan.monitor.runner import DetectorRunner
from streamscan.state import pack, unpack
from streamscan.studies.evaluate.planting import DURATIONS, Plant, in_places, in_series, shapes_for
from streamscan.timeline.places import Places
from streamscan.timeline.slice import Slice

_LOOKBACK = 28


@dataclass(frozen=True)
class Result:
    monitor: str
    detector: str
    planted: str
    trials: int
    power: float | None
    """The share of trials found while the incident lasted."""
    delay_seconds: float | None
    """From the incident's start to the alert, on average over those found."""
    overlap: float | None
    """For clusters: the mean Jaccard index of the places named with those planted."""
    incidents: int
    """Opened in the untouched feed, real ones included."""
    incidents_allowed: float
    """The false alarms that this detector's share of the budget allows in the same time."""
    scanned_days: float


@dataclass
class Trial:
    shape: str
    plant: Plant
    runner: DetectorRunner
    start: int
    slices_left: int


@dataclass
class Outcomes:
    trials: int = 0
    delays: list[float] = field(default_factory=list)
    overlaps: list[float] = field(default_factory=list)


class Evaluation:
    """Follows one of a monitor's detectors through the untouched feed, and branches trials off it."""

    def __init__(
        self, monitor: MonitorCore, runner: DetectorRunner, last_time: int, trials: int, increase: float
    ) -> None:
        self.runner = runner
        self.wanted = trials
        low = isinstance(runner.settings, ScanSettings) and runner.settings.direction == "low"
        self.factor = 1 / increase if low else increase
        self.last_start = monitor.calendar.index(last_time) - max(DURATIONS.values())
        self.places = Places(monitor.geography, on_grid=bool(monitor.settings.grid))
        self.past: deque[Batch] = deque(maxlen=_LOOKBACK)
        self.outcomes = {
            shape: Outcomes()
            for shape in shapes_for(runner.settings, getattr(runner.detector, "leaves_silences", False))
        }
        self.running: list[Trial] = []
        self.started = self.scanned = self.incidents = 0
        self.next_start = -math.inf
        monitor.observers.append(self._observe)

    def results(self) -> list[Result]:
        settings, spatial = self.runner.context.monitor, isinstance(self.runner.settings, SpatialSettings)
        return [
            Result(
                monitor=settings.name,
                detector=self.runner.name,
                planted=shape,
                trials=outcomes.trials,
                power=round(len(outcomes.delays) / outcomes.trials, 3) if outcomes.trials else None,
                delay_seconds=round(fmean(outcomes.delays), 3) if outcomes.delays else None,
                overlap=round(fmean(outcomes.overlaps), 3) if spatial and outcomes.overlaps else None,
                incidents=self.incidents,
                incidents_allowed=round(self.scanned * self.runner.context.rate, 3),
                scanned_days=round(self.scanned * settings.slice.ms / DAY, 3),
            )
            for shape, outcomes in self.outcomes.items()
        ]

    def _observe(self, slice_: Slice, _: list[Alert]) -> None:
        self.scanned += self.runner.threshold is not None
        self.incidents += sum(incident.opened == slice_.index for incident in self.runner.incidents.live)
        if self.running:
            untouched, season = self.runner.findings(), self._season()
            self.running = [trial for trial in self.running if self._continue(trial, slice_, untouched, season)]
        self.past.append(slice_.records)
        if isinstance(self.runner.settings, SpatialSettings):
            self.places.admit(slice_.records.labels["location"])
        due = self.next_start <= slice_.index <= self.last_start and self.started < self.wanted
        if due and self.runner.threshold is not None and any(map(len, self.past)):
            self._branch(slice_)

    def _branch(self, slice_: Slice) -> None:
        self.started += 1
        self.next_start = slice_.index + (self.last_start - slice_.index) / (self.wanted - self.started + 1)
        state, past = pack(self.runner.state()), Batch.concat(list(self.past))
        for shape in self.outcomes:
            rng, factor = self.runner.context.rng(slice_.index, shape), 0 if shape == "silence" else self.factor
            if isinstance(self.runner.settings, SpatialSettings):
                plant = in_places(self.places, shape, factor, past, len(self.past), rng)
            else:
                plant = in_series(self.runner.detector.columns[0], factor, past, len(self.past), rng)
            copy = DetectorRunner(self.runner.settings, self.runner.context)
            copy.load(unpack(state))
            self.running.append(Trial(shape, plant, copy, slice_.end, DURATIONS[shape]))

    def _continue(self, trial: Trial, slice_: Slice, untouched: list[Detection], season: float) -> bool:
        if slice_.muted or trial.plant.overlap(untouched):
            return False  # a real incident is there already, so the trial would prove nothing
        rng = self.runner.context.rng(slice_.index, f"{trial.shape}/{trial.start}")
        trial.runner.step(trial.plant.apply(slice_, season, rng))
        trial.slices_left -= 1
        outcomes, overlap = self.outcomes[trial.shape], trial.plant.overlap(trial.runner.findings())
        if overlap:
            outcomes.delays.append((slice_.end - trial.start) / SECOND)
            outcomes.overlaps.append(overlap)
        elif trial.slices_left:
            return True
        outcomes.trials += 1
        return False

    def _season(self) -> float:
        expected = sum(expected for _, expected in self.runner.detector.totals().values())
        recent = fmean(float(records.count[records.count > 0].sum()) for records in self.past)
        return min(expected / recent, 10.0) if recent > 0 and expected > 0 else 1.0
