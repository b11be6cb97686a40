"""The protocol between a monitor and its detectors."""

import zlib
from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats
from streamscan.baselines.base import Baseline
from streamscan.config.detector import DetectorSettings, ScanSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.detectors.sensitivity import Sensitivity
from streamscan.ingest.geography import Geography
from streamscan.significance.null import Null
from streamscan.state import Stateful
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.slice import Slice


@dataclass(frozen=True)
class Context:
    """What a detector knows of its monitor."""

    monitor: MonitorSettings
    geography: Geography
    calendar: Calendar
    name: str
    """The detector's kind, numbered if the monitor has several of it."""
    rate: float
    """This detector's share of the false-alarm budget, in incidents per slice."""
    executor: Executor | None = None
    """Where to run model fits. None runs them in place; the results are the same."""
    once: bool = False
    """Only the feed's last slice will be scanned, so a study period is the whole feed."""

    def rng(self, slice_index: int, purpose: str = "") -> np.random.Generator:
        """Randomness that is the same whenever this slice is processed."""
        seed = zlib.crc32(f"{self.monitor.name}/{self.name}/{purpose}".encode())
        return np.random.default_rng([seed, slice_index % 2**63])

    def window(self, settings: ScanSettings, default: int) -> int:
        """The longest duration scanned, in slices. By default a slice stays in it until all its reports are in."""
        if settings.window:
            return settings.window.slices(self.monitor.slice)
        return max(default, self.monitor.delay_slices + 1)


@dataclass(frozen=True)
class Progress:
    """What a detector tells operators about itself."""

    warmup: float
    """From 0 to 1, which means scanning."""
    waiting_for: str = ""
    """Why it is not scanning yet."""
    series: int = 0
    warnings: list[str] = field(default_factory=list)
    model: dict[str, float] = field(default_factory=dict)
    """Facts of a fitted model, named with their units, such as `length_scale_km`."""


class Detector(Stateful, ABC):
    """For each slice the monitor calls `observe`, and then, unless it is muted, `scan`.

    If that gives a score, `null` sets the threshold, and `detections` is asked only when the score passes it.
    `detections`, `replicates`, `sensitivity`, `totals` and `progress` change no saved state.
    """

    Settings: ClassVar[type[DetectorSettings]]
    """Its keys. The class is built as `Class(settings, context)`."""
    groups_failures: ClassVar[bool] = False
    """Whether detections that begin in the same slice are one incident."""

    baseline: Baseline
    window: int
    """The longest duration scanned, in slices."""
    columns: tuple[str, ...] = ("stream", "location")
    """The label columns that slices must carry."""
    skims = False
    """Whether it implements `skim`."""

    @property
    def patience(self) -> int:
        """How many slices without a detection close an incident."""
        return max(2, self.window // 2)

    @abstractmethod
    def observe(self, slice_: Slice) -> None:
        """Take in a slice, and learn from the one that leaves the window."""

    @abstractmethod
    def scan(self) -> float | None:
        """The top score of the windows that end with the last slice, or None while warming up."""

    def skim(self, backlog: Backlog, first: int, threshold: float) -> int:
        """Observe and scan slices from position `first` on, as cheaply as it can. Returns how many.

        It stops after one that scores above the threshold, and may stop before any other.
        """
        return 0

    def rank(self, score: float) -> float:
        """The last scan's score as it is ranked among past ones. From here on `detections` uses that scale."""
        return score

    @abstractmethod
    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        """The last scan's findings that score above the threshold and share no member, strongest first."""

    def has_record(self) -> bool:
        """Whether the last slice holds a value that is an alert whatever the threshold."""
        return False

    def unrecovered(self, undetected: dict[str, int]) -> set[str]:
        """Of the members that have gone undetected for so many slices, those that must still stay in their incident."""
        return set()

    @abstractmethod
    def null(self) -> Null | None:
        """The model's distribution of the top score, or None if only past scores can calibrate it."""

    def replicates(self, count: int) -> Floats | None:
        """Top scores of independent quiet copies of the last scan, or None if it is not simulated."""
        return None

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        """What it takes to pass this threshold, as of the last scan. None if that is unknown."""
        return None

    def totals(self) -> dict[str, tuple[float, float]]:
        """Observed and expected in the last slice, by stream, for charts. Expected is NaN while unknown."""
        return self.baseline.totals()

    @abstractmethod
    def progress(self) -> Progress: ...
