"""State without a broker: one SQLite file holds each monitor's snapshot, source position and alerts."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

from streamscan.alerts.alert import Alert
from streamscan.errors import RunError
from streamscan.state import pack, unpack

LAYOUT = 1
_APPLICATION_ID = int.from_bytes(b"scan")
_TABLES = (
    "monitors (name TEXT PRIMARY KEY, revision INTEGER NOT NULL, position BLOB NOT NULL, snapshot BLOB NOT NULL)",
    "alerts (number INTEGER PRIMARY KEY AUTOINCREMENT, json TEXT NOT NULL)",
    "dead_letters (number INTEGER PRIMARY KEY AUTOINCREMENT, json TEXT NOT NULL)",
    "cursors (reader TEXT PRIMARY KEY, number INTEGER NOT NULL)",
)

Log = Literal["alerts", "dead_letters"]


@dataclass(frozen=True)
class Saved:
    snapshot: bytes
    position: dict[str, Any]
    """Plain data that tells the driver where in its source to go on."""


class SqliteStore:
    """Safe to share between threads. A file that cannot be read is refused and left as it is."""

    def __init__(self, path: Path, *, create: bool = True) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._revisions: dict[str, int] = {}
        if not create and not path.exists():
            raise RunError(f"{path}: no such state file")
        with self._worded():
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=30)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def load(self, monitor: str) -> Saved | None:
        rows = self._query("SELECT revision, position, snapshot FROM monitors WHERE name = ?", monitor)
        if not rows:
            return None
        self._revisions[monitor], position, snapshot = rows[0]
        with self._worded():
            return Saved(snapshot, unpack(position))

    def commit(
        self, monitor: str, saved: Saved, alerts: Iterable[Alert] = (), dead_letters: Iterable[str] = ()
    ) -> None:
        """All or nothing. Refused if another process has saved this monitor since `load`."""
        revision = self._revisions.get(monitor, 0)
        with self._transaction():
            found = self._db.execute("SELECT revision FROM monitors WHERE name = ?", (monitor,)).fetchone()
            if (found[0] if found else 0) != revision:
                raise RunError(f"another process is saving monitor {monitor!r} in this file")
            self._db.execute(
                "REPLACE INTO monitors VALUES (?, ?, ?, ?)",
                (monitor, revision + 1, pack(saved.position), saved.snapshot),
            )
            self._db.executemany("INSERT INTO alerts (json) VALUES (?)", ((a.to_json(),) for a in alerts))
            self._db.executemany("INSERT INTO dead_letters (json) VALUES (?)", zip(dead_letters))
        self._revisions[monitor] = revision + 1

    def read(self, log: Log, after: int = 0, limit: int = 1000) -> list[tuple[int, str]]:
        """Committed lines with their numbers, oldest first."""
        return self._query(f"SELECT * FROM {log} WHERE number > ? ORDER BY number LIMIT ?", after, limit)

    def cursor(self, reader: str, log: Log) -> int:
        """The number of the last line that a reader has dealt with. A new reader starts at the end."""
        self._query(f"INSERT OR IGNORE INTO cursors SELECT ?, coalesce(max(number), 0) FROM {log}", reader)
        return self._query("SELECT number FROM cursors WHERE reader = ?", reader)[0][0]

    def move_cursor(self, reader: str, log: Log, number: int) -> None:
        """Alerts are kept for `streamscan alerts`. Dead letters have one reader, and go once it has them."""
        with self._transaction():
            self._db.execute("REPLACE INTO cursors VALUES (?, ?)", (reader, number))
            if log == "dead_letters":
                self._db.execute("DELETE FROM dead_letters WHERE number <= ?", (number,))

    def _prepare(self) -> None:
        if self._is_blank():
            self._db.execute("PRAGMA journal_mode = WAL")  # readers do not hold up the daemon
            self._db.execute("BEGIN IMMEDIATE")
            for table in _TABLES:
                self._db.execute(f"CREATE TABLE IF NOT EXISTS {table}")
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._db.execute(f"PRAGMA user_version = {LAYOUT}")
            self._db.execute("COMMIT")
        if self._pragma("application_id") != _APPLICATION_ID:
            raise RunError("this database was not written by streamscan")
        if (layout := self._pragma("user_version")) > LAYOUT:
            raise RunError(
                f"it has layout {layout}, but this release reads up to {LAYOUT}; upgrade streamscan"
            )
        self._db.execute("PRAGMA synchronous = FULL")

    def _is_blank(self) -> bool:
        return not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()

    def _pragma(self, name: str) -> int:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def _query(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock, self._worded():
            return self._db.execute(sql, parameters).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._lock, self._worded(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, RunError) as error:
            raise RunError(f"{self.path}: cannot use the state file: {error}") from error
