"""The Python interface: `Monitor`, `Alert`, `load_config` and `replay`."""

import logging
import os
from collections.abc import Mapping
from typing import Any

from streamscan.alerts.alert import Alert
from streamscan.config.load import load_config
from streamscan.config.monitor import MonitorSettings
from streamscan.config.service import Config
from streamscan.errors import InputError, RunError, printable
from streamscan.inference.description import describe
from streamscan.inference.proposal import propose
from streamscan.ingest.assumptions import assumptions
from streamscan.ingest.batch import Rejection
from streamscan.ingest.columns import check_columns, header_names, overlooked
from streamscan.ingest.decoding.chunk import Grid
from streamscan.ingest.decoding.opening import open_table
from streamscan.ingest.leaps import CONFIRMATIONS
from streamscan.ingest.locations import read_geography
from streamscan.ingest.names import listed
from streamscan.ingest.records import RecordReader
from streamscan.ingest.tally import Tally
from streamscan.ingest.transforms.adjustments import ROUTINE, SENTENCES
from streamscan.ingest.transforms.wide import find_wide
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.replay import Moment, Replay, instant, merged_alerts
from streamscan.state import pack, unpack
from streamscan.timeline.watermark import LEAP_CAUSE, STRAY_CAUSE, Watermark

__all__ = ["Alert", "Monitor", "load_config", "replay"]

Configuration = Config | MonitorSettings | Mapping[str, Any] | str | os.PathLike[str]
"""What `load_config` takes or returns, or one of its monitors."""

log = logging.getLogger("streamscan")


def replay(feed: Any = None, config: Configuration | None = None, *, until: Moment | None = None) -> list[Alert]:
    """The alerts that `streamscan replay` prints.

    `feed` is a path, a pandas, polars or Arrow table, or mappings; by default each monitor's `file`.
    Without `config`, settings are inferred. Assumptions and rejected rows are logged as warnings.
    """
    if config is None:
        if feed is None:
            raise InputError("give a feed, a configuration or both")
        proposal = propose(feed)
        _warn([f"assumed {sentence}" for sentence in proposal.sentences()])
        replays = [Replay(proposal.settings, proposal.table)]
        _warn([f"understood: {describe(replays[0].feed)}"])
    else:
        monitors = _monitors(config)
        if feed is None:
            monitors = [monitor for monitor in monitors if monitor.file] or monitors
        elif not isinstance(feed, str | os.PathLike):  # an iterator can be read only once
            feed = open_table(feed, (), monitors[0].format)
        replays = [Replay(settings, feed) for settings in monitors]
    alerts = list(merged_alerts(replays, until))
    for run in replays:
        *remarks, counts = run.summary()
        _warn(remarks)
        log.log(logging.WARNING if run.feed.tally.rejected else logging.INFO, "%s", printable(counts))
    return alerts


class Monitor:
    """One monitor, fed by your own code. It does no I/O after reading its locations, and reads no clock."""

    def __init__(self, config: Configuration, name: str | None = None) -> None:
        """`name` picks one of several configured monitors."""
        monitors = _monitors(config)
        chosen = [monitor for monitor in monitors if name in (None, monitor.name)]
        if len(chosen) != 1:
            raise InputError(f"`name` must be one of {listed(monitor.name for monitor in monitors)}")
        self.rejected = 0
        """How many records `feed` has left out as malformed or dated far ahead. Each call logs its first few."""
        self._settings = chosen[0]
        self._core = MonitorCore(self._settings, read_geography(self._settings))
        self._watermark = Watermark(self._settings.slice.ms)
        self._fields_seen: set[str] = set()
        self._said: set[str] = set()

    def feed(self, records: Any) -> list[Alert]:
        """Take a mapping, several, or a table, in order of arrival, and scan the slices that they close."""
        settings, dropped = self._settings, self._core.slicer.dropped
        table = open_table(records, header_names(settings), settings.format)
        reader, tally = RecordReader(settings), Tally(table.name, table.place)
        reader.fields_seen = self._fields_seen
        alerts = []
        for chunk in table.chunks():
            if settings.format.wide and (wide := find_wide(chunk, settings)):
                chunk = wide.melt(chunk, settings)
            if isinstance(chunk, Grid) and len(chunk):
                check_columns(chunk, settings, table.name)
            batch, positions, rejections = reader.read(chunk)
            if len(batch):
                self._warn_once(assumptions(reader) + overlooked(chunk, settings, reader.fields_seen))
            believed, stray = self._watermark.admit(batch.time)
            tally.reject(rejections + [Rejection(row, LEAP_CAUSE) for row in positions[~believed].tolist()])
            if stray.any():
                _warn([f"{table.place(int(positions[stray][0]))}: {STRAY_CAUSE}: {stray.sum():,}"])
                self._core.add(batch[stray])
            alerts += self._core.feed(batch[believed & ~stray])
        self.rejected += tally.rejected
        self._tell_adjustments()
        _warn(tally.report()[:-1])
        if late := self._core.slicer.dropped - dropped:
            _warn([f"{late:,} records came too late to count; sort them by time, or raise `lateness`"])
        return alerts

    def advance(self, time: Moment) -> list[Alert]:
        """Say that event time has reached `time` with no further record, so that a silence can be seen."""
        return self._core.advance(instant(time, self._settings, "time"))

    def finish(self) -> list[Alert]:
        """The feed has ended: scan its last slices. Live incidents stay open."""
        moved_on = self._watermark.leaps >= CONFIRMATIONS  # the last records share a time, and are too many to doubt
        alerts = self._core.finish(None if moved_on else self._watermark.newest)
        for sentence in self._core.slicer.transforms.warnings():
            log.info("%s", sentence)
        return alerts

    def snapshot(self) -> bytes:
        """Everything learned and held, as versioned plain data."""
        return pack({"monitor": self._core.snapshot(), "watermark": self._watermark.state()})

    def restore(self, snapshot: bytes) -> None:
        """Go on from a snapshot. Parts whose settings have changed start afresh, with a logged warning."""
        state = unpack(snapshot)
        if not isinstance(state, dict) or state.keys() != {"monitor", "watermark"}:
            raise RunError("this is not a snapshot from `Monitor.snapshot`")
        restored = MonitorCore(self._settings, self._core.geography)
        _warn(restored.restore(state["monitor"]))
        self._core = restored
        self._watermark.load(state["watermark"])

    @property
    def adjusted(self) -> dict[str, int]:
        """How many records have been filtered, netted, taken for a duplicate or a reset, and so on, by cause."""
        return dict(self._core.slicer.transforms.counts)

    def _tell_adjustments(self) -> None:
        transforms = self._core.slicer.transforms
        unusual = [text for kind, text in SENTENCES.items() if transforms.counts[kind] and kind not in ROUTINE]
        self._warn_once([f"there are {text}; `adjusted` counts them" for text in unusual] + transforms.suspicions())

    def _warn_once(self, sentences: list[str]) -> None:
        _warn([sentence for sentence in sentences if sentence not in self._said])
        self._said.update(sentences)


def _monitors(config: Configuration) -> list[MonitorSettings]:
    if isinstance(config, MonitorSettings):
        return [config]
    if isinstance(config, Mapping) and "monitors" not in config:
        config = {"monitors": [config]}
    return list((config if isinstance(config, Config) else load_config(config)).monitors)


def _warn(sentences: list[str]) -> None:
    for sentence in sentences:
        log.warning("%s", printable(sentence))
