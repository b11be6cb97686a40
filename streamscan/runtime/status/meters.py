"""Counters and histograms. They count what this process has done, and outlive a shard that moves away."""

from collections.abc import Iterable
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, disable_created_metrics

from streamscan.alerts.alert import Alert
from streamscan.runtime.live.ports import Key
from streamscan.runtime.status.omissions import ALERT_CAUSES, RECORD_CAUSES, SLICE_CAUSES, Omissions

PREFIX = "streamscan"
SHARD_LABELS = ("monitor", "shard")
_BUCKETS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
_RECORD_COUNTERS = {
    "records": "Records read.",
    "rejected_records": "Records that could not be used, and became dead letters.",
    "late_records": "Records that came after their slice closed, and count in later scans.",
    "dropped_records": "Records that came too late to count.",
    "skipped_records": "Tombstones, and records whose time had been scanned from another source.",
}


def shard_labels(key: Key) -> tuple[str, str]:
    return key.name, "all" if key.partition is None else str(key.partition)


@dataclass(frozen=True)
class ShardMeters:
    records: Counter
    rejected: Counter
    late: Counter
    dropped: Counter
    skipped: Counter
    scan_seconds: Histogram
    commit_seconds: Histogram
    state_bytes: Gauge
    alerts: dict[str, Counter]
    """By status."""
    omissions: Omissions
    adjustments: Omissions

    def committed(self, seconds: float, size: int, alerts: Iterable[Alert]) -> None:
        self.commit_seconds.observe(seconds)
        self.state_bytes.set(size)
        for alert in alerts:
            self.alerts[alert.status].inc()


class Meters:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self._records = [self._counter(name, text, SHARD_LABELS) for name, text in _RECORD_COUNTERS.items()]
        self._alerts = self._counter("alerts", "Alerts committed.", (*SHARD_LABELS, "status"))
        self._scan = self._histogram("scan_duration_seconds", "The time to scan one slice.")
        self._commit = self._histogram("commit_duration_seconds", "The time to snapshot and commit.")
        self._state = self._gauge("state_bytes", "The size of the last snapshot and its increments.", SHARD_LABELS)
        self.lost_offsets = self._counter(
            "lost_offsets", "Offsets that the broker deleted before they were read.", ("topic",)
        )
        self.registry_failures = self._counter(
            "registry_failures", "Attempts in which the schema registry did not give a schema.", ("topic",)
        )
        self.recoveries = self._counter("recoveries", "Times that state was loaded again after a failure.", ())
        self.deliveries = self._counter("sink_deliveries", "Lines that a sink has accepted.", ("sink",))
        self.failures = self._counter("sink_failures", "Attempts that a sink did not accept.", ("sink",))
        self.lost_positions = self._counter(
            "lost_positions", "Times that a partition's log no longer held the place to go on from.", ("topic",)
        )
        self._omitted = self._counter(
            "omitted_slices", "Slices that were not scanned or not learned from.", (*SHARD_LABELS, "step", "cause")
        )
        self._adjusted = self._counter(
            "adjusted_records", "Records that were left out, netted or taken for a reset.", (*SHARD_LABELS, "cause")
        )
        self._undelivered = self._counter(
            "undelivered_alerts", "Alerts that a sink did not get, or not whole.", ("sink", "cause")
        )
        self._config = self._gauge("config_info", "The hash of the configuration in use.", ("hash",))
        self.superseded = self._gauge("config_superseded", "1 while workers with a newer one do all the work.", ())
        self.reload_failed = self._gauge("config_reload_failed", "1 if the last reload was refused.", ())

    def running(self, config_hash: str) -> None:
        self._config.clear()
        self._config.labels(config_hash).set(1)

    def undelivered(self, sink: str) -> Omissions:
        return Omissions(str(Key("sink", sink)), self._undelivered, (sink,), ALERT_CAUSES)

    def of_shard(self, key: Key) -> ShardMeters:
        labels = shard_labels(key)
        records, rejected, late, dropped, skipped = (counter.labels(*labels) for counter in self._records)
        alerts = {status: self._alerts.labels(*labels, status) for status in ("open", "update", "close")}
        scan, commit, state = self._scan.labels(*labels), self._commit.labels(*labels), self._state.labels(*labels)
        omissions = Omissions(str(key), self._omitted, labels, SLICE_CAUSES)
        adjusted = Omissions(str(key), self._adjusted, labels, RECORD_CAUSES)
        return ShardMeters(records, rejected, late, dropped, skipped, scan, commit, state, alerts, omissions, adjusted)

    def _counter(self, name: str, text: str, labels: Iterable[str]) -> Counter:
        return Counter(name, text, labels, namespace=PREFIX, registry=self.registry)

    def _gauge(self, name: str, text: str, labels: Iterable[str]) -> Gauge:
        return Gauge(name, text, labels, namespace=PREFIX, registry=self.registry)

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(name, text, SHARD_LABELS, namespace=PREFIX, registry=self.registry, buckets=_BUCKETS)
