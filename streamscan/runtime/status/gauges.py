"""Metrics of the present, read from `Health` at each scrape, so that they leave with a shard that moves."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from streamscan.runtime.fitting import FitExecutor
from streamscan.runtime.status.health import Health, ShardReport
from streamscan.runtime.status.meters import PREFIX, SHARD_LABELS, shard_labels

_PARTITION, _DETECTOR = ("partition",), ("detector",)
_GAUGES = {
    "watermark_timestamp_seconds": ((), "The event time that the shard has reached."),
    "scanned_timestamp_seconds": ((), "The end of the last scanned slice."),
    "partition_watermark_timestamp_seconds": (_PARTITION, "The newest event time of a partition."),
    "lag_records": (_PARTITION, "Offsets that wait to be read."),
    "partition_idle": (_PARTITION, "1 if the partition is fully read and silent."),
    "partition_holds_watermark": (_PARTITION, "1 for the partition that holds event time back."),
    "warmup_ratio": (_DETECTOR, "Progress of the warm-up; 1 means scanning."),
    "score": (_DETECTOR, "The top score of the last scan."),
    "threshold": (_DETECTOR, "The score above which an incident opens."),
    "detectable_ratio": (_DETECTOR, "The least rise that is found half the time in the median series, as a factor."),
    "open_incidents": (_DETECTOR, "Incidents that are open."),
    "series": (_DETECTOR, "Series or places that are watched."),
    "warnings": (_DETECTOR, "Warnings in force, such as a limit reached. The log has their text."),
}

Sample = tuple[str, tuple[str, ...], float | None]


class Gauges(Collector):
    def __init__(self, health: Health, fits: FitExecutor) -> None:
        self.health = health
        self.fits = fits

    def collect(self) -> Iterator[Metric]:
        families = {
            name: GaugeMetricFamily(f"{PREFIX}_{name}", text, labels=(*SHARD_LABELS, *labels))
            for name, (labels, text) in _GAUGES.items()
        }
        for key, report in self.health.reports().items():
            for name, labels, value in _samples(report):
                if value is not None:
                    families[name].add_metric((*shard_labels(key), *labels), value)
        yield from families.values()
        yield GaugeMetricFamily(f"{PREFIX}_healthy", "1 while /healthz passes.", not self.health.stalled())
        yield GaugeMetricFamily(f"{PREFIX}_ready", "1 while /readyz passes.", not self.health.unready())
        yield SummaryMetricFamily(
            f"{PREFIX}_fit_duration_seconds", "The time to fit a model.", self.fits.fits, self.fits.seconds
        )
        yield CounterMetricFamily(f"{PREFIX}_fit_failures", "Model fits that failed.", self.fits.failures)


def _samples(report: ShardReport) -> Iterator[Sample]:
    yield "watermark_timestamp_seconds", (), _seconds(report.time)
    yield "scanned_timestamp_seconds", (), _seconds(report.status.closed_until)
    for partition in report.partitions:
        labels = (str(partition.number),)
        yield "partition_watermark_timestamp_seconds", labels, _seconds(partition.newest)
        yield "lag_records", labels, partition.lag
        yield "partition_idle", labels, partition.idle
        yield "partition_holds_watermark", labels, partition.holds_time
    for runner in report.status.detectors:
        labels = (runner.name,)
        yield "warmup_ratio", labels, runner.progress.warmup
        yield "score", labels, runner.score
        yield "threshold", labels, runner.threshold
        yield "detectable_ratio", labels, runner.sensitivity.ratio if runner.sensitivity else None
        yield "open_incidents", labels, runner.open_incidents
        yield "series", labels, runner.progress.series
        yield "warnings", labels, len(runner.progress.warnings)


def _seconds(time: int | None) -> float | None:
    return None if time is None else time / 1000
