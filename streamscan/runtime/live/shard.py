"""The unit of live work: a monitor with its event time. It does no I/O, and is told the wall time."""

import logging
import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from streamscan.alerts.alert import Alert
from streamscan.config.monitor import MonitorSettings
from streamscan.config.service import LiveSettings
from streamscan.errors import RunError
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.live.checkpoints import Checkpoints
from streamscan.runtime.live.event_time import EventClock
from streamscan.runtime.live.losses import LossDetector
from streamscan.runtime.live.ports import Arrival, DeadLetter, Key, Output, Reading, Span, one_for_each_message
from streamscan.runtime.sqlite import Saved
from streamscan.runtime.status.meters import ShardMeters
from streamscan.timeline.calendar import iso
from streamscan.timeline.slice import Slice
from streamscan.timeline.slicer import MAX_EMPTY_RUN
from streamscan.timeline.watermark import LEAP_CAUSE

if TYPE_CHECKING:
    from streamscan.studies.forecast.forecaster import Forecaster

FUTURE_CAUSE = "its time is in the future"
RETIRED = "retired"  # set in a saved position once the snapshot's incidents have been closed
_IDLING_WORTH_SAVING = 0.05  # of a slice; a restart can delay a gap by this much more than its downtime
_RECONNECTING_MS = 30_000  # that producers may take longer than we did to find a partition's new leader
_TURN_SECONDS = 0.25  # of scanning, before alerts are committed and signals heeded

log = logging.getLogger(__name__)


class Shard:
    def __init__(
        self,
        key: Key,
        settings: MonitorSettings,
        geography: Geography | None,
        partitions: Iterable[int],
        live: LiveSettings,
        meters: ShardMeters,
        executor: Executor | None = None,
    ) -> None:
        self.key = key
        self.monitor = MonitorCore(settings, geography, executor=executor)
        self.checkpoints = Checkpoints(self.monitor)
        self.clock = EventClock(partitions, settings.slice.ms, live.idle_after.ms)
        self.output = Output()
        """What has been found since the last checkpoint."""
        self.changed = True
        """Whether a checkpoint would save anything new."""
        self.behind = False
        """Whether slices are due, and waiting for the next turn."""
        self._losses = LossDetector(settings.slice.ms)
        self._forecaster = _forecaster_of(self.monitor)
        self._max_ahead = max(live.max_ahead.ms, settings.slice.ms)
        self._meters = meters
        self._saved_time = 0
        self._told: set[str] = set()
        self._adjusted: Counter[str] = Counter()  # what has been reported of the transforms' counts
        self._scanned_before: int | None = None  # earlier records were counted from another source
        self.monitor.observers.append(self._note_warm_up)

    def take(self, reading: Reading, now: int) -> None:
        self._losses.note_outages(reading.outages)
        for note in reading.notes:
            self._warn_once(note)
        for partition in reading.lost:
            self._begin_again(partition)
        for partition, arrival in reading.arrivals.items():
            self._add(partition, arrival, now)
        self.clock.tick(self._silent(reading, now), now)
        idled = abs((self.clock.time or 0) - self._saved_time) >= _IDLING_WORTH_SAVING * self.monitor.calendar.ms
        self.changed |= bool(reading.arrivals) or idled

    def has_work(self, now: int) -> bool:
        """Whether a slice is due."""
        index = self.monitor.slicer.first_open
        return (
            index is not None
            and self.clock.time is not None
            and self.monitor.calendar.start(index + 1) <= self._limit(now)
        )

    def scan(self, now: int) -> int:
        """Scan the slices that are due, for one turn. Returns how many."""
        monitor, scanned, began = self.monitor, 0, time.monotonic()
        self.behind = False
        while self.has_work(now):
            index = monitor.slicer.first_open or 0
            start, end = monitor.calendar.start(index), monitor.calendar.start(index + 1)
            if scanned and time.monotonic() > began + _TURN_SECONDS:
                self.behind = True
                break
            for loss in self._losses.within(start, end):
                monitor.excuse(*loss)
            with self._meters.scan_seconds.time():
                self._keep(monitor.close(self._limit(now) if monitor.slicer.empty_run >= MAX_EMPTY_RUN else end))
            scanned += 1
        if scanned:
            self.changed = True
            self.checkpoints.note_scanning(time.monotonic() - began)
        return scanned

    def report(self) -> None:
        """Count and log what has been left out or changed."""
        self._report_omissions()
        self._report_adjustments()

    def checkpoint(self, source: str, position: Any) -> tuple[Saved, Output]:
        live = {
            "source": source,
            "position": position,
            "clock": self.clock.state(),
            "holes": self._losses.state(),
            "scanned_before": self._scanned_before,
            "forecaster": self._forecaster.state() if self._forecaster else None,
        }
        self._saved_time = self.clock.time or 0
        output, self.output, self.changed = self.output, Output(), False
        return self.checkpoints.take({"live": live}, urgent=bool(output.alerts)), output

    def restore(self, saved: Saved, source: str) -> Any:
        """Returns the position to go on from, or None if the state came from a replay or another source."""
        try:
            return self._restore(saved, source)
        except RunError as error:
            raise RunError(f"{self.key}: {error}") from error
        except (KeyError, TypeError, ValueError) as error:
            raise RunError(f"{self.key}: the saved state is corrupt ({error!r})") from error

    def _restore(self, saved: Saved, source: str) -> Any:
        notes = self.monitor.restore(saved.snapshot, saved.increments, closed=saved.position.get(RETIRED, False))
        self._adjusted = self.monitor.slicer.transforms.counts.copy()
        live = saved.position.get("live", {})
        if self._forecaster and live.get("forecaster"):
            notes += self._forecaster.load(live["forecaster"])
        for note in notes:
            log.warning("%s: %s", self.key, note)
        if live.get("source") == source:
            self.clock.load(live["clock"])
            self._losses.load(live["holes"])
            self._scanned_before = live["scanned_before"]
            return live["position"]
        self.clock.time = self.monitor.closed_until
        for partition in self.clock.partitions:
            self._begin_again(partition)
        if self.clock.time is not None:
            log.info(
                "%s: reading %s from its start, skipping records before %s", self.key, source, iso(self.clock.time)
            )
        return None

    def _limit(self, now: int) -> int:
        """Slices that end by this time are due. The wall clock can be set back."""
        return min(self.clock.time or 0, now) - self.monitor.settings.lateness.ms

    def _silent(self, reading: Reading, now: int) -> dict[int, int]:
        """The drained partitions, but for those whose producers may be waiting to send what an outage held up."""
        recovering = {
            partition
            for partition, (_, ended) in reading.outages.items()
            if now - ended < _RECONNECTING_MS and self.clock.partitions[partition].watermark.newest is not None
        }
        return {partition: time for partition, time in reading.drained.items() if partition not in recovering}

    def _begin_again(self, partition: int) -> None:
        """The partition may now miss records, or repeat some that have been scanned."""
        self._scanned_before = self.monitor.closed_until
        newest = self.clock.partitions[partition].watermark.newest
        self._losses.note_loss(partition, self.clock.time if newest is None else newest)

    def _add(self, partition: int, arrival: Arrival, now: int) -> None:
        times = arrival.batch.time
        future = times > now + self._max_ahead
        believed, stray = ~future, np.zeros(len(times), dtype=bool)
        # A producer's fast clock must not close slices that others are still filling, or that we have yet to read.
        believed[~future], stray[~future] = self.clock.admit(partition, np.minimum(times[~future], now))
        if stray.any():
            self._meters.adjustments.add("stray_time", count=int(stray.sum()))
        doubted = np.flatnonzero(~believed).tolist()
        self._reject(arrival.rejected + [arrival.reject(r, FUTURE_CAUSE if future[r] else LEAP_CAUSE) for r in doubted])
        for cause, count in arrival.unread.items():
            self._meters.adjustments.add(cause, count=count)
        for loss in self._losses.before(partition, times[believed & ~stray]):
            self._excuse(loss)
        fresh = believed if self._scanned_before is None else believed & (times >= self._scanned_before)
        slicer = self.monitor.slicer
        late, dropped = slicer.late, slicer.dropped
        self.monitor.add(arrival.batch if fresh.all() else arrival.batch[fresh])
        if slicer.first_open is None and fresh.any():
            self._warn_once(f"no record so far {_wanted(self.monitor.settings)}")
        if arrival.tombstones:
            self._warn_once("tombstones, the messages without a value, are skipped")
        self._meters.records.inc(len(times) + len(arrival.rejected) + arrival.tombstones)
        self._meters.skipped.inc(int(believed.sum() - fresh.sum()) + arrival.tombstones)
        self._meters.late.inc(slicer.late - late)
        self._meters.dropped.inc(slicer.dropped - dropped)

    def _warn_once(self, note: str) -> None:
        if note not in self._told:
            self._told.add(note)
            log.warning("%s: %s", self.key, note)

    def _reject(self, letters: list[DeadLetter]) -> None:
        self.output.dead_letters += one_for_each_message(letters)
        self._meters.rejected.inc(len(letters))

    def _excuse(self, loss: Span) -> None:
        log.warning("%s: records from %s to %s are missing; that raises no drop or gap", self.key, *map(iso, loss))
        if loss[1] > (self.monitor.closed_until or loss[0]):
            self.monitor.excuse(*loss)

    def _note_warm_up(self, slice_: Slice, _: list[Alert]) -> None:
        if not slice_.muted and any(runner.threshold is None for runner in self.monitor.runners):
            self.monitor.slicer.omitted["scan", "warm_up"] += 1

    def _report_omissions(self) -> None:
        omitted = self.monitor.slicer.omitted
        for cause, count in omitted.items():
            self._meters.omissions.add(*cause, count=count)
        omitted.clear()
        self._meters.omissions.tell()

    def _report_adjustments(self) -> None:
        transforms = self.monitor.slicer.transforms
        for cause, count in transforms.counts.items():
            if count > self._adjusted[cause]:
                self._meters.adjustments.add(cause, count=count - self._adjusted[cause])
                self._adjusted[cause] = count
        self._meters.adjustments.tell()
        for note in transforms.suspicions():
            self._warn_once(note)

    def _keep(self, alerts: list[Alert]) -> None:
        self.output.alerts += tagged(self.key, alerts)
        for forecast in self._forecaster.take() if self._forecaster else ():
            self.output.forecasts.append(replace(forecast, id=forecast.id + _tag(self.key)).to_json())


def _wanted(settings: MonitorSettings) -> str:
    tests = {"is of one of its `streams`": settings.streams, "passes `where`": settings.where}
    return " and ".join(test for test, given in tests.items() if given) or "can be counted"


def tagged(key: Key, alerts: list[Alert]) -> list[Alert]:
    return [replace(alert, id=alert.id + _tag(key), incident=alert.incident + _tag(key)) for alert in alerts]


def _tag(key: Key) -> str:
    """Two shards of a monitor can find the same thing."""
    return "" if key.partition is None else f"-{key.partition}"


def _forecaster_of(monitor: MonitorCore) -> "Forecaster | None":
    if not (monitor.settings.forecast and monitor.settings.forecast.topic):
        return None
    from streamscan.studies.forecast.forecaster import Forecaster  # heavy, and few monitors want it

    return Forecaster(monitor)
