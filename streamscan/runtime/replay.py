"""Drives monitors over historical feeds at full speed."""

import heapq
import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamscan.alerts.alert import Alert
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import Duration
from streamscan.errors import InputError
from streamscan.ingest.batch import LATEST, Batch
from streamscan.ingest.feed import Feed
from streamscan.ingest.locations import read_geography
from streamscan.ingest.values.times import TimeReader
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.sqlite import Saved, SqliteStore
from streamscan.timeline.calendar import iso

if TYPE_CHECKING:
    from streamscan.web.recorder import Recorder
    from streamscan.web.report import Section

_COMPARED_SLICES = 100
_STEPS = 200  # alerts come as they are found, not all at the end
_SKIMMED = 2048  # slices, at least, in a step that is fast anyway

Moment = str | date | float
"""A time in any form that a record may hold."""


class Replay:
    def __init__(self, settings: MonitorSettings, source: Any = None, executor: Executor | None = None) -> None:
        """`source` is a path, a table, a data frame or mappings. By default it is the monitor's `file`."""
        if source is None and not settings.file:
            raise InputError(f"monitor {settings.name!r} has no `file`, and no feed was given")
        self.settings = settings
        self.monitor = MonitorCore(settings, read_geography(settings), executor=executor)
        self.feed = Feed(settings.file if source is None else source, settings, self.monitor.geography)
        self.recorder: Recorder | None = None
        self._source = source
        self._unsaved: list[Alert] = []

    def resume(self, store: SqliteStore) -> list[str]:
        """Go on from the saved state, if there is any. Returns sentences about it."""
        return self.restore(store.load(self.settings.name), store.path)

    def restore(self, saved: Saved | None, path: Path) -> list[str]:
        """The same, from what has been loaded of the file at `path`."""
        if not saved:
            return []
        if "live" in saved.position:
            raise InputError(f"{path}: this is the state of `run`, which a replay must not move")
        notes = self.monitor.restore(saved.snapshot)
        if self.monitor.closed_until is not None:
            notes.append(f"resuming at {iso(self.monitor.closed_until)}; earlier rows are skipped")
        notes += self._revisions(saved.position.get("totals", []))
        return [f"{self.settings.name}: {note}" for note in notes]

    def save(self, store: SqliteStore) -> None:
        store.commit(self.settings.name, *self.checkpoint())
        self._unsaved = []

    def checkpoint(self) -> tuple[Saved, list[Alert]]:
        """What `save` commits."""
        return Saved(self.monitor.snapshot(), {"totals": self._recent_totals()}), self._unsaved

    def record(self) -> None:
        """From now on, keep what a report shows."""
        from streamscan.web.recorder import Recorder

        self.recorder = Recorder(self.monitor)

    def section(self, page: bool = True) -> "Section":
        """This monitor's part of a report."""
        from streamscan.web.report import Section

        assert self.recorder
        return Section.of(self.recorder, self.feed.tally, page)

    def alerts(self, until: Moment | None = None) -> Iterator[Alert]:
        """Replay the whole feed, or up to the last slice that ends by `until`."""
        calendar, feed = self.monitor.calendar, self.feed
        stop = None if until is None else instant(until, self.settings, "until")
        if (now := getattr(self._source, "growing_at", None)) is not None:  # the daemon must find its last slices open
            stop = min(min(feed.last, now) - self.settings.lateness.ms, LATEST if stop is None else stop)
        # The monitor is left holding no record, so that resuming counts none twice. And a feed says
        # nothing of the time after its last slice: that is no silence.
        end = None if stop is None else calendar.start(min(calendar.index(stop), calendar.index(feed.last) + 1))
        if feed.is_export:
            slicer, since = self.monitor.slicer, self.monitor.slicer.exports.known_from
            revised = () if since is None else feed.batches(since, self.monitor.closed_until)
            slicer.begin_export(revised, feed.first, feed.last)
        for batch in feed.batches(self.monitor.closed_until, end):
            for part in self._parts(batch):
                yield from self._noted(self.monitor.feed(part))
        yield from self._noted(self.monitor.finish() if end is None else self.monitor.close(end))

    def progress(self) -> tuple[str, float]:
        """The stage, and how much of it is done. Safe to ask from another thread."""
        if (read := self.feed.progress) < 1:
            return "reading", read
        done = (self.monitor.closed_until or self.feed.first) - self.feed.first
        return "scanning", min(1, max(0, done / (self.feed.last - self.feed.first + 1)))

    def summary(self) -> list[str]:
        """What the user should know at the end. The last sentence counts the rows."""
        status, name = self.monitor.status(), self.settings.name
        lines = [f"{name}: {warning}" for warning in status.adjustments + status.warnings]
        if status.dropped and self.settings.reporting_delay:
            lines.append(f"{name}: {status.dropped:,} records were reported later than `reporting_delay` and left out")
        for detector in status.detectors:
            if detector.can_find:
                lines.append(f"{name}: {detector.can_find}")
            if (progress := detector.progress).warmup < 1:
                cause = f"; it needs {progress.waiting_for}" if progress.waiting_for else ""
                lines.append(
                    f"{name}: {detector.name} never left warm-up ({progress.warmup:.0%} done{cause}), so it "
                    "could raise no alert; use a longer feed or a shorter `baseline.warmup`"
                )
        return lines + self.feed.tally.report()

    def _recent_totals(self) -> list[list[float]]:
        """The index and the total count of each of the last closed slices that the feed covers."""
        calendar, end = self.monitor.calendar, self.monitor.slicer.next
        if end is None:
            return []
        first = max(end - _COMPARED_SLICES, calendar.index(self.feed.first))
        totals = np.zeros(max(0, min(end, calendar.index(self.feed.last) + 1) - first))
        for batch in map(Batch.passing, self.feed.batches(calendar.start(first), calendar.start(end))):
            np.add.at(totals, calendar.indices(batch.time) - first, np.nan_to_num(batch.count))
        return [[index, total] for index, total in enumerate(totals.tolist(), first)]

    def _revisions(self, saved: list[list[float]]) -> list[str]:
        """A sentence about slices that have changed since they were scanned, beyond what is taken in."""
        before, end = {int(index): total for index, total in saved}, self.monitor.slicer.next or 0
        taken_in = end - (self.settings.delay_slices if self.feed.is_export else 0)
        changes = {
            int(index): total - before[int(index)]
            for index, total in (self._recent_totals() if before else ())
            if index < taken_in and not math.isclose(total, before.get(int(index), total))
        }
        if not changes:
            return []
        first = min(changes)
        reach = Duration.of((end - first) * self.settings.slice.ms)
        advice = f"`reporting_delay: {reach}` or more would take them in"
        if self.settings.reporting_delay and not self.feed.is_export:
            advice = "a record's `reported` must be later than the replay before"
        return [
            f"{len(changes):,} slices from {iso(self.monitor.calendar.start(first))} on have been revised since they "
            f"were scanned, by {sum(changes.values()):+,.10g} in all, and the revisions are left out; {advice}"
        ]

    def _parts(self, batch: Batch) -> Iterator[Batch]:
        step = max(
            (self.feed.last - self.feed.first) // _STEPS,
            self.settings.slice.ms * (_SKIMMED if self.monitor.skims else 1),
        )
        cuts = np.searchsorted(batch.time, np.arange(batch.time[0], batch.time[-1], step)[1:])
        for begin, end in pairwise(np.unique([0, *cuts, len(batch)]).tolist()):
            yield batch[begin:end]

    def _noted(self, alerts: list[Alert]) -> list[Alert]:
        self._unsaved += alerts
        return alerts


def instant(moment: Moment, settings: MonitorSettings, name: str) -> int:
    """Epoch milliseconds. A time without a zone is in the monitor's."""
    times, faults = TimeReader(settings.timezone, settings.format.date_order, weeks=settings.format.weeks).read(
        [moment]
    )
    if faults:
        raise InputError(f"{name} {faults[0]}")
    return int(times[0])


def merged_alerts(replays: Iterable[Replay], until: Moment | None = None) -> Iterator[Alert]:
    return in_order(replay.alerts(until) for replay in replays)


def in_order(streams: Iterable[Iterator[Alert]]) -> Iterator[Alert]:
    """The alerts of several monitors in order of time, so that stopping and resuming keeps their order."""
    return heapq.merge(*streams, key=lambda alert: alert.time[:-1])
