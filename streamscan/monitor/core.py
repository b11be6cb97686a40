"""The pipeline: records to slices, slices through each detector, detections to alerts."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from streamscan.alerts.alert import Alert
from streamscan.alerts.incidents import close_abandoned
from streamscan.config.detector import SpatialSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.detectors.base import Context
from streamscan.errors import RunError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.monitor.changes import detector_basis, difference, timeline_basis
from streamscan.monitor.journal import Scanned, brought_up_to_date
from streamscan.monitor.migrations import upgrade_runner
from streamscan.monitor.runner import DetectorRunner, DetectorStatus
from streamscan.state import format_of, pack, unpack
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.slice import Slice
from streamscan.timeline.slicer import Slicer


@dataclass(frozen=True)
class Status:
    closed_until: int | None
    late: int
    """Records that came after their slice closed and count in later scans."""
    dropped: int
    """Records that came too late to count."""
    detectors: list[DetectorStatus]
    adjustments: list[str]
    """A sentence for each way in which the transforms have changed the feed."""

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for runner in self.detectors for text in runner.progress.warnings))


class MonitorCore:
    """The same records give the same alerts, however they are batched and wherever a snapshot falls."""

    def __init__(
        self,
        settings: MonitorSettings,
        geography: Geography | None = None,
        *,
        executor: Executor | None = None,
        once: bool = False,
    ) -> None:
        """With `once`, detectors only take slices in, and the caller scans the last one itself."""
        self.settings = settings
        self.geography = geography or Geography()
        self.calendar = Calendar.of(settings)
        self.once = once
        self.observers: list[Callable[[Slice, list[Alert]], None]] = []
        """Called after each slice, for charts and metrics."""
        self.journal: list[Scanned] | None = None
        """A driver that wants increments sets this to an empty list when it takes a snapshot."""
        share = settings.false_alarm_rate / sum(detector.budget_weight for detector in settings.detectors)
        self.runners = []
        for detector, name in zip(settings.detectors, _numbered(d.kind for d in settings.detectors), strict=True):
            rate = share * detector.budget_weight
            self.runners.append(
                DetectorRunner(detector, Context(settings, self.geography, self.calendar, name, rate, executor, once))
            )
        columns = dict.fromkeys(column for runner in self.runners for column in runner.detector.columns)
        if settings.forecast:
            columns |= dict.fromkeys(("stream", "location"))
        reach = max(runner.detector.window for runner in self.runners)
        self.slicer = Slicer(settings, self.calendar, columns, reach)
        self._unsent: list[Alert] = []

    @property
    def closed_until(self) -> int | None:
        """The end of the last closed slice."""
        return None if self.slicer.next is None else self.calendar.start(self.slicer.next)

    @property
    def skims(self) -> bool:
        """Whether `feed` can pass over quiet slices in bulk, since nothing needs to see each of them."""
        plain = self.settings.calibration == "model" and all(runner.detector.skims for runner in self.runners)
        return plain and not (self.once or self.observers) and self.journal is None

    def add(self, batch: Batch) -> None:
        """Hold records for their slices without moving time: for a driver that keeps its own watermark."""
        self.slicer.add(batch)

    def advance(self, time: int) -> list[Alert]:
        """The feed has reached `time`: scan the slices that ended at least `lateness` before it."""
        return self.close(time - self.settings.lateness.ms)

    def close(self, time: int) -> list[Alert]:
        """Scan the slices that end by `time`, without waiting for stragglers."""
        return self._process(self.slicer.close(time))

    def excuse(self, start: int, end: int) -> None:
        """Records from this span were lost on the way to us: it is not learned from, and raises no drop or gap."""
        self.slicer.excused.append([start, end])

    def feed(self, batch: Batch) -> list[Alert]:
        """Take records in order of arrival. Each one moves time up to its own."""
        if not len(batch):
            return []
        newest = np.maximum.accumulate(batch.time)
        cuts = [0, len(batch)]
        if (batch.time < newest).any():
            # Slices must close between the same two records as they would if records came one by one.
            frontier = self.calendar.indices(newest - self.settings.lateness.ms)
            behind = np.flatnonzero(self.calendar.indices(batch.time) < frontier)
            cuts[1:1] = behind[np.unique(frontier[behind], return_index=True)[1]].tolist()
        alerts = []
        for begin, end in pairwise(cuts):
            if begin < end and self.skims:
                time = int(newest[end - 1]) - self.settings.lateness.ms
                alerts += self._process(self.slicer.pass_through(batch[begin:end], time))
            elif begin < end:
                self.add(batch[begin:end])
                alerts += self.advance(int(newest[end - 1]))
        return alerts

    def finish(self, time: int | None = None) -> list[Alert]:
        """The feed has ended, at `time` if given: scan every slice that holds a record. Live incidents stay open."""
        return self._process(self.slicer.finish(time))

    def run(self, batches: Iterable[Batch]) -> Iterator[Alert]:
        """A whole feed, from start to finish."""
        for batch in batches:
            yield from self.feed(batch)
        yield from self.finish()

    def status(self) -> Status:
        runners = [runner.status() for runner in self.runners]
        return Status(
            self.closed_until, self.slicer.late, self.slicer.dropped, runners, self.slicer.transforms.warnings()
        )

    def snapshot(self) -> bytes:
        detectors = [{"name": r.name, "basis": self._basis(r), "state": r.state()} for r in self.runners]
        return pack({"basis": timeline_basis(self.settings), "watches": detectors} | self._small_parts())

    def increment(self) -> bytes:
        """What has happened since the last snapshot or increment."""
        assert self.journal is not None
        slices, self.journal = [scanned.state() for scanned in self.journal], []
        incidents = {runner.name: runner.incidents.state() for runner in self.runners}
        return pack({"slices": slices, "incidents": incidents} | self._small_parts())

    def restore(self, snapshot: bytes, increments: Sequence[bytes] = (), *, closed: bool = False) -> list[str]:
        """Load a snapshot into this new monitor. Returns a sentence for each part that had to start afresh.

        With `closed`, the snapshot's `closing_alerts` have been published, so its incidents are over.
        """
        try:
            state = brought_up_to_date(snapshot, increments)
            if closed:
                state["unsent"] = []
                for entry in state["watches"]:
                    entry["state"]["incidents"]["live"] = []
            return self._load(state, format_of(snapshot), increments)
        except (KeyError, TypeError, ValueError, IndexError, struct.error) as error:
            raise RunError(f"the saved state of monitor {self.settings.name!r} is corrupt ({error!r})") from error

    def _small_parts(self) -> dict[str, Any]:
        unsent = msgspec.to_builtins(self._unsent)
        return {"closed_until": self.closed_until, "slicer": self.slicer.state(), "unsent": unsent}

    def _load(self, state: dict[str, Any], version: int, increments: Sequence[bytes]) -> list[str]:
        saved: list[dict[str, Any]] = state["watches"]
        if changed := difference(state["basis"], timeline_basis(self.settings)):
            notes = [f"everything starts afresh, because {changed} changed"]
        else:
            self.slicer.load(state["slicer"])
            fresh, loaded = [], []
            for runner in self.runners:
                match = next((entry for entry in saved if entry["basis"] == self._basis(runner)), None)
                if match:
                    runner.load(upgrade_runner(match["state"], version, runner, self.slicer.next))
                    saved = [entry for entry in saved if entry is not match]
                    loaded.append((runner, match))
                else:
                    fresh.append(runner)
            if increments:
                _learn_again(loaded, increments)
            notes = self._explain(fresh, saved)
        self._unsent = msgspec.convert(state["unsent"], list[Alert])
        for entry in saved:
            self._unsent += close_abandoned(entry["state"]["incidents"], state["closed_until"])
        return notes

    def _explain(self, fresh: list[DetectorRunner], unclaimed: list[dict[str, Any]]) -> list[str]:
        old = {entry["name"]: entry["basis"] for entry in unclaimed}
        notes = []
        for runner in fresh:
            cause = "it is new"
            if runner.name in old:
                cause = f"{difference(old.pop(runner.name), self._basis(runner))} changed"
            notes.append(f"detector {runner.name} starts afresh, because {cause}")
        return notes + [f"detector {name} is no longer configured; its state is dropped" for name in old]

    def _basis(self, runner: DetectorRunner) -> dict[str, Any]:
        places = self.geography if isinstance(runner.settings, SpatialSettings) else None
        return detector_basis(self.settings, runner.settings, places)

    def _holds_a_loss(self, runner: DetectorRunner, slice_: Slice) -> bool:
        """Whether lost records would look like a drop to this detector. A gap is judged slice by slice."""
        if self.slicer.lost_until is None:
            return False
        window = 1 if runner.settings.kind == "gap" else runner.detector.window
        return self.calendar.start(slice_.index + 1 - window) < self.slicer.lost_until

    def _process(self, slices: Iterable[Slice | Backlog]) -> list[Alert]:
        alerts, self._unsent = self._unsent, []
        for slice_ in slices:
            if isinstance(slice_, Backlog):
                alerts += self._catch_up(slice_)
                continue
            raised = []
            doubtful = [self._holds_a_loss(runner, slice_) for runner in self.runners]
            if any(doubtful) and not slice_.muted:
                self.slicer.omitted["scan_drops", "missing_records"] += 1
            if self.journal is not None:
                self.journal.append(Scanned(slice_, [runner.name for runner in compress(self.runners, doubtful)]))
            for runner, partial in zip(self.runners, doubtful, strict=True):
                if self.once:
                    runner.detector.observe(slice_)
                else:
                    raised += runner.step(replace(slice_, partial=True) if partial else slice_)
            self.slicer.omitted.update(slice_.omitted)
            for observer in self.observers:
                observer(slice_, raised)
            alerts += raised
        return alerts

    def _catch_up(self, backlog: Backlog) -> list[Alert]:
        raised = sorted((found for runner in self.runners for found in runner.catch_up(backlog)), key=itemgetter(0))
        for slice_ in backlog.opened.values():
            self.slicer.omitted.update(slice_.omitted)
        return [alert for _, alert in raised]


def _learn_again(loaded: list[tuple[DetectorRunner, dict[str, Any]]], increments: Sequence[bytes]) -> None:
    """Each runner comes with its entry in the snapshot. The alerts were committed long ago, and are discarded."""
    for runner, entry in loaded:
        runner.incidents.load(entry["earlier_incidents"])
    for increment in increments:
        for slice_, partial_for in map(Scanned.from_state, unpack(increment)["slices"]):
            for runner, entry in loaded:
                runner.step(replace(slice_, partial=True) if entry["name"] in partial_for else slice_)
    for runner, entry in loaded:
        runner.incidents.load(entry["state"]["incidents"])


def closing_alerts(snapshot: bytes, increments: Sequence[bytes] = ()) -> list[Alert]:
    """The alerts that end every incident in the snapshot of a monitor that is no longer configured."""
    state = brought_up_to_date(snapshot, increments)
    alerts = msgspec.convert(state["unsent"], list[Alert])
    for entry in state["watches"]:
        alerts += close_abandoned(entry["state"]["incidents"], state["closed_until"])
    return alerts


def _numbered(kinds: Iterable[str]) -> Iterator[str]:
    seen: Counter[str] = Counter()
    for kind in kinds:
        seen[kind] += 1
        yield kind if seen[kind] == 1 else f"{kind}-{seen[kind]}"
