"""One analysis of a feed's last slice: ranked clusters with Monte Carlo p-values."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamscan.alerts.wording import describe
from streamscan.arrays import Floats
from streamscan.config.detector import SpatialSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.detectors.base import Detector
from streamscan.detectors.counts.detector import CountDetector
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore
from streamscan.monitor.runner import DetectorRunner

_TIE = 1e-9  # a replicate this close to a score ties with it, and a tie counts against it


@dataclass
class Findings:
    clusters: list[dict[str, Any]] = field(default_factory=list)
    """In the fields of an alert, detector by detector, strongest first."""
    notes: list[str] = field(default_factory=list)


def has_spatial_detector(settings: MonitorSettings) -> bool:
    return any(isinstance(detector, SpatialSettings) for detector in settings.detectors)


def scan_feed(
    settings: MonitorSettings,
    geography: Geography,
    batches: Iterable[Batch],
    top: int,
    replicates: int,
    threads: int = 1,
) -> Findings:
    """The `top` clusters of each spatial detector, significant or not."""
    spatial = tuple(detector for detector in settings.detectors if isinstance(detector, SpatialSettings))
    if not spatial:
        raise InputError(
            f"monitor {settings.name!r} has no spatial detector to scan with; add one, such as "
            "`{kind: circle}`, or use `streamscan replay` for burst and gap"
        )
    findings = Findings()
    if others := sorted({detector.kind for detector in settings.detectors if detector not in spatial}):
        findings.notes.append(f"{' and '.join(others)} left out: `scan` looks for clusters of places")
    monitor = MonitorCore(settings.model_copy(update={"detectors": spatial}), geography, once=True)
    list(monitor.run(batches))
    if monitor.closed_until is None:
        raise InputError(f"monitor {settings.name!r}: the feed has no usable record of the monitor's streams")
    for runner in monitor.runners:
        _analyse(runner, monitor.closed_until, top, replicates, threads, findings)
    status = monitor.status()
    findings.notes += status.adjustments + status.warnings
    return findings


def _analyse(runner: DetectorRunner, end: int, top: int, replicates: int, threads: int, findings: Findings) -> None:
    detector, settings = runner.detector, runner.context.monitor
    if detector.scan() is None:
        progress = detector.progress()
        if progress.warmup < 1:
            raise InputError(
                f"monitor {settings.name!r}: the feed covers {progress.warmup:.0%} of the warm-up that "
                f"{runner.name} needs; give a longer feed, a shorter `baseline.warmup`, or a baseline that "
                "learns nothing (`given`, `population`, or `score: permutation`)"
            )
        findings.notes.append(f"{runner.name} has nothing to scan: no case is expected, or the last slice is cut short")
        return
    found = detector.detections(0.0, top)
    if not found:
        findings.notes.append(f"{runner.name} found no cluster")
        return
    maxima = _maxima(detector, replicates, threads) if replicates else None
    if replicates and maxima is None:
        findings.notes.append(f"{runner.name} has no p-values: only past scores calibrate it, so use `replay`")
    for detection in found:
        p_value = None
        if maxima is not None:
            p_value = (1 + np.count_nonzero(maxima >= detection.score * (1 - _TIE))) / (1 + len(maxima))
        findings.clusters.append(describe(detection, settings, runner.settings.kind, end, p_value))


def _maxima(detector: Detector, count: int, threads: int) -> Floats | None:
    return detector.replicates(count, threads) if isinstance(detector, CountDetector) else detector.replicates(count)
