"""Chooses between a whole snapshot and an increment, so that a large state is seldom written."""

from typing import Any

from streamscan.monitor.core import MonitorCore
from streamscan.runtime.sqlite import Saved

LARGE_BYTES = 1 << 20  # a smaller snapshot is written whole every time
_REPLAY_SECONDS = 1.5  # of scanning, that a restore may have to repeat; twice as much to spare an alert the wait
_MOST_ROWS = 1_000_000  # held for the next increment. A backlog brings more, and a snapshot is then no larger.


class Checkpoints:
    def __init__(self, monitor: MonitorCore) -> None:
        self.monitor = monitor
        self.size = 0
        """The bytes that a restore would read."""
        self._snapshot_size = 0
        self._seconds = 0.0

    def note_scanning(self, seconds: float) -> None:
        self._seconds += seconds
        if sum(len(scanned.slice.records) for scanned in self.monitor.journal or ()) > _MOST_ROWS:
            self.monitor.journal = None

    def take(self, position: dict[str, Any], urgent: bool) -> Saved:
        """If this is not committed, the monitor must be discarded."""
        if self.monitor.journal is not None:
            backlog = max(self._seconds / _REPLAY_SECONDS, self.size / self._snapshot_size - 1)
            if backlog < 1 + urgent:
                self.size += len(increment := self.monitor.increment())
                return Saved(b"", position, (increment,))
        snapshot = self.monitor.snapshot()
        self.size = self._snapshot_size = len(snapshot)
        self.monitor.journal, self._seconds = [] if self.size > LARGE_BYTES else None, 0.0
        return Saved(snapshot, position)
