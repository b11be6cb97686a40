"""State without a broker: one SQLite file holds each monitor's snapshot, source position and alerts."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, Self

from streamscan.alerts.alert import Alert
from streamscan.errors import RunError
from streamscan.state import pack, unpack

LAYOUT = 2
_WITHOUT_INCREMENTS = 1  # the layout of a file until it needs them
_APPLICATION_ID = int.from_bytes(b"scan")
_SCHEMA = (
    """TABLE IF NOT EXISTS checkpoints (
        kind TEXT, name TEXT, revision INTEGER, position BLOB, snapshot BLOB, PRIMARY KEY (kind, name))""",
    "TABLE IF NOT EXISTS lines (number INTEGER PRIMARY KEY AUTOINCREMENT, log TEXT, json TEXT)",
    "INDEX IF NOT EXISTS lines_by_log ON lines (log, number)",
)
_INCREMENTS = """TABLE increments (
    kind TEXT, name TEXT, revision INTEGER, position BLOB, increment BLOB, PRIMARY KEY (kind, name, revision))"""
ALERTS = "alerts"


@dataclass(frozen=True)
class Saved:
    snapshot: bytes
    position: dict[str, Any]
    """Plain data that tells the driver where in its source to go on."""
    increments: tuple[bytes, ...] = ()
    """What has happened since the snapshot. Committed without one, they are added to what is stored."""

    @property
    def continues(self) -> bool:
        return bool(self.increments) and not self.snapshot


class SqliteStore:
    """Safe to share between threads. A file that cannot be read is refused and left as it is.

    It uses no write-ahead log, so that the one file can be copied, and read from a read-only volume.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._revisions: dict[tuple[str, str], int] = {}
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

    def load(self, name: str, *, kind: str = "monitor") -> Saved | None:
        with self._lock, self._worded(), self._db:
            self._db.execute("BEGIN")
            which, increments = ("WHERE kind = ? AND name = ?", (kind, name)), []
            found = self._db.execute(f"SELECT position, snapshot FROM checkpoints {which[0]}", which[1]).fetchone()
            if not found:
                return None
            if self._has_increments():
                sql = f"SELECT position, increment FROM increments {which[0]} ORDER BY revision"
                increments = self._db.execute(sql, which[1]).fetchall()
            self._revisions[kind, name] = self._revision(kind, name)
            return Saved(found[1], unpack([found, *increments][-1][0]), tuple(part for _, part in increments))

    def monitors(self) -> list[str]:
        return [name for (name,) in self._query("SELECT name FROM checkpoints WHERE kind = 'monitor' ORDER BY name")]

    def commit(
        self,
        name: str,
        saved: Saved,
        alerts: Iterable[Alert] = (),
        lines: Iterable[tuple[str, str]] = (),
        *,
        kind: str = "monitor",
    ) -> None:
        """All or nothing. Refused if another process has saved this name since `load`.

        `lines` are pairs of a log's name and JSON, for output other than alerts.
        """
        revision = self._revisions.get((kind, name), 0)
        with self._transaction():
            if self._revision(kind, name) != revision:
                raise RunError(f"another process is saving {kind} {name!r} in it")
            position = pack(saved.position)
            if not saved.continues:
                revision += 1
                row = kind, name, revision, position, saved.snapshot
                self._db.execute("REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?)", row)
                if self._has_increments():
                    self._db.execute("DELETE FROM increments WHERE kind = ? AND name = ?", (kind, name))
            if saved.increments and not self._has_increments():
                self._db.execute(f"CREATE {_INCREMENTS}")
                self._db.execute(f"PRAGMA user_version = {LAYOUT}")
            for increment in saved.increments:
                revision += 1
                self._db.execute(
                    "INSERT INTO increments VALUES (?, ?, ?, ?, ?)", (kind, name, revision, position, increment)
                )
            rows = chain(((ALERTS, alert.to_json()) for alert in alerts), lines)
            self._db.executemany("INSERT INTO lines (log, json) VALUES (?, ?)", rows)
        self._revisions[kind, name] = revision

    def read(self, log: str = ALERTS, after: int = 0, limit: int = 500) -> list[tuple[int, str]]:
        """Committed lines with their numbers, oldest first."""
        sql = "SELECT number, json FROM lines WHERE log = ? AND number > ? ORDER BY number LIMIT ?"
        return self._query(sql, log, after, limit)

    def last_number(self, log: str) -> int:
        return self._query("SELECT coalesce(max(number), 0) FROM lines WHERE log = ?", log)[0][0]

    def forget(self, log: str, through: int) -> None:
        self._query("DELETE FROM lines WHERE log = ? AND number <= ?", log, through)

    def _prepare(self) -> None:
        if self._is_blank():
            self._db.execute("BEGIN IMMEDIATE")
            for definition in _SCHEMA:
                self._db.execute(f"CREATE {definition}")
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._db.execute(f"PRAGMA user_version = {_WITHOUT_INCREMENTS}")
            self._db.execute("COMMIT")
        if self._pragma("application_id") != _APPLICATION_ID:
            raise RunError("this database was not written by streamscan")
        if (layout := self._pragma("user_version")) > LAYOUT:
            raise RunError(f"it has layout {layout}, but this release reads up to {LAYOUT}; upgrade streamscan")
        self._db.execute("PRAGMA synchronous = FULL")

    def _has_increments(self) -> bool:
        return self._pragma("user_version") > _WITHOUT_INCREMENTS

    def _revision(self, kind: str, name: str) -> int:
        tables = ("checkpoints", "increments") if self._has_increments() else ("checkpoints",)
        sql = "SELECT coalesce(max(revision), 0) FROM {} WHERE kind = ? AND name = ?"
        return max(self._db.execute(sql.format(table), (kind, name)).fetchone()[0] for table in tables)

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
