"""One analysis of a feed by each spatial detector: ranked clusters with Monte Carlo p-values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from streamscan.alerts.wording import describe
from streamscan.config.detector import SpatialSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.detectors.base import Detector
from streamscan.detectors.counts.circle import Circle
from streamscan.detectors.counts.detector import CountDetector
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore
from streamscan.monitor.runner import DetectorRunner
from streamscan.significance.monte_carlo import Maxima
from streamscan.studies.cylinders import StudyResult


@dataclass
class Ranking:
    """What one detector found."""

    name: str
    clusters: list[dict[str, Any]] = field(default_factory=list)
    """In the fields of an alert, strongest first."""
    study: StudyResult | None = None
    """For one of SaTScan's analyses, all that is known of them."""


@dataclass
class Findings:
    settings: MonitorSettings
    geography: Geography
    analyses: list[Ranking] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def clusters(self) -> list[dict[str, Any]]:
        return [cluster for analysis in self.analyses for cluster in analysis.clusters]


def has_spatial_detector(settings: MonitorSettings) -> bool:
    return any(isinstance(detector, SpatialSettings) for detector in settings.detectors)


def scan_feed(
    settings: MonitorSettings,
    geography: Geography,
    batches: Iterable[Batch],
    top: int,
    replicates: int,
    threads: int = 1,
    progress: Callable[[int, int], None] | None = None,
    export: tuple[int, int] | None = None,
) -> Findings:
    """The `top` clusters of each spatial detector, significant or not. `progress` is told of replicates done.

    `export` is the first and last time of a feed whose newest slices are not fully reported yet.
    """
    spatial = tuple(detector for detector in settings.detectors if isinstance(detector, SpatialSettings))
    if not spatial:
        raise InputError(
            f"monitor {settings.name!r} has no spatial detector to scan with; add one, such as "
            "`{kind: circle}`, or use `streamscan replay` for burst and gap"
        )
    findings = Findings(settings, geography)
    if others := sorted({detector.kind for detector in settings.detectors if detector not in spatial}):
        findings.notes.append(f"{' and '.join(others)} left out: `scan` looks for clusters of places")
    monitor = MonitorCore(settings.model_copy(update={"detectors": spatial}), geography, once=True)
    if export:
        monitor.slicer.begin_export((), *export)
    end = _take_in(monitor, batches, findings.notes)

    def simulate(detector: Detector, best: float) -> Maxima | None:
        if not replicates:
            return None
        if isinstance(detector, CountDetector):
            stop = (best, settings.study.stop_after) if settings.study.p_value in ("sequential", "auto") else None
            return detector.maxima(replicates, threads, stop, progress)
        scores = detector.replicates(replicates)
        return None if scores is None else Maxima(scores)

    findings.analyses = [_analyse(runner, end, top, simulate, replicates, findings.notes) for runner in monitor.runners]
    status = monitor.status()
    findings.notes += status.adjustments + status.warnings
    return findings


def _take_in(monitor: MonitorCore, batches: Iterable[Batch], notes: list[str]) -> int:
    """Gives the monitor every slice of the study period, and returns when the last one ends."""
    settings, (start, end) = monitor.settings, monitor.settings.study_period
    if settings.study.first_day:
        monitor.slicer.begin(start)
    used = outside = 0
    for batch in batches:
        inside = (batch.time >= start) & (batch.time < end)
        used, outside = used + inside.sum(), outside + (~inside).sum()
        monitor.feed(batch if inside.all() else batch[inside])
    if settings.study.last_day:
        monitor.close(end)
    monitor.finish()
    if monitor.closed_until is None or not used:
        where = "in the study period" if outside else "of the monitor's streams"
        raise InputError(f"monitor {settings.name!r}: the feed has no usable record {where}")
    if outside:
        notes.append(f"left out {outside:,} of the records: they lie outside the study period")
    return monitor.closed_until


def _analyse(
    runner: DetectorRunner,
    end: int,
    top: int,
    simulate: Callable[[Detector, float], Maxima | None],
    replicates: int,
    notes: list[str],
) -> Ranking:
    detector, settings = runner.detector, runner.context.monitor
    if (best := detector.scan()) is None:
        progress = detector.progress()
        if progress.warmup < 1:
            raise InputError(
                f"monitor {settings.name!r}: the feed covers {progress.warmup:.0%} of the warm-up that "
                f"{runner.name} needs; give a longer feed, a shorter `baseline.warmup`, or a baseline that "
                "learns nothing (`given`, `population`, or `score: permutation`)"
            )
        notes.append(f"{runner.name} has nothing to scan: no case is expected, or the last slice is incomplete")
        return Ranking(runner.name)
    if isinstance(detector, Circle) and detector.settings.follows_satscan:
        study = StudyResult(detector, simulate(detector, best) if best else None)
        ranking = Ranking(runner.name, [study.describe(cluster) for cluster in study.strongest(top)], study)
    else:
        ranking, found = Ranking(runner.name), detector.detections(0.0, top)
        maxima = simulate(detector, found[0].score) if found else None
        if found and replicates and maxima is None:
            notes.append(f"{runner.name} has no p-values: only past scores calibrate it, so use `replay`")
        for detection in found:
            p_value = maxima.p_value(detection.score, settings.study.p_value == "gumbel") if maxima else None
            every = settings.study.frequency
            ranking.clusters.append(describe(detection, settings, runner.settings.kind, end, p_value, every))
    if not ranking.clusters:
        notes.append(f"{runner.name} found no cluster")
    return ranking
