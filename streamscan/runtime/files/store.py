"""The SQLite file as the live driver's store, and as the logs that its sinks read."""

import asyncio
import base64
import json

from streamscan.runtime.live.ports import DeadLetter, Key, Output
from streamscan.runtime.sinks.dispatcher import MAX_LINES, Line, Position
from streamscan.runtime.sqlite import ALERTS, Saved, SqliteStore

DEAD_LETTERS = "dead letters"
_POLL_SECONDS = 0.1


def forecast_log(monitor: str) -> str:
    return f"forecasts of {monitor}"


class FileStore:
    def __init__(self, database: SqliteStore) -> None:
        self.database = database

    async def load(self, key: Key) -> Saved | None:
        return await asyncio.to_thread(self.database.load, key.name, kind=key.kind)

    async def commit(self, key: Key, saved: Saved, output: Output) -> None:
        await asyncio.to_thread(self._commit, key, saved, output)

    def _commit(self, key: Key, saved: Saved, output: Output) -> None:
        lines = [(DEAD_LETTERS, _letter_line(key.name, letter)) for letter in output.dead_letters]
        lines += [(forecast_log(key.name), forecast) for forecast in output.forecasts]
        self.database.commit(key.name, saved, output.alerts, lines, kind=key.kind)


class FileLog:
    """Alerts are kept for good, and a new sink begins at their end. Other logs have one reader, and are emptied."""

    def __init__(self, database: SqliteStore, name: str) -> None:
        self.database = database
        self.name = name
        self._after = 0
        self._is_dry = False

    async def open(self, position: Position | None) -> Position:
        if position:
            self._after = position[0]
        elif self.name == ALERTS:
            self._after = await asyncio.to_thread(self.database.last_number, self.name)
        return {0: self._after}

    async def read(self) -> list[Line]:
        if self._is_dry:
            await asyncio.sleep(_POLL_SECONDS)
        rows = await asyncio.to_thread(self._read)
        self._is_dry = not rows
        return [Line(0, number, line.encode()) for number, line in rows]

    async def close(self) -> None:
        """The database belongs to the caller."""

    def _read(self) -> list[tuple[int, str]]:
        if self.name != ALERTS and not self._is_dry:  # a dispatcher reads on only once it has delivered
            self.database.forget(self.name, self._after)
        rows = self.database.read(self.name, self._after, MAX_LINES)
        self._after = rows[-1][0] if rows else self._after
        return rows


def _letter_line(monitor: str, letter: DeadLetter) -> str:
    try:
        content = {"record": letter.content.decode()}
    except UnicodeDecodeError:
        content = {"record_base64": base64.b64encode(letter.content).decode()}
    return json.dumps({"monitor": monitor, **letter.place, "cause": letter.cause, **content})
