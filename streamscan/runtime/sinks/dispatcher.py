"""Carries committed lines to one sink, at least once and in order. Detection never waits for it."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, Self

import msgspec

from streamscan.runtime.live.ports import DeadLetter, Key, Output, Store
from streamscan.runtime.sinks.cloudevents import Envelope
from streamscan.runtime.sinks.selection import Selection
from streamscan.runtime.sqlite import Saved
from streamscan.runtime.status.meters import Meters
from streamscan.runtime.tasks import rest
from streamscan.state import Stateful

MAX_LINES = 500  # between two saves of a dispatcher's progress
_FIRST_RETRY_SECONDS = 0.5
_LAST_RETRY_SECONDS = 30
_LONGEST_RETRY_AFTER = 3600
_PARTING_SECONDS = 5
_TRUSTED_SECONDS = 1  # after a commit, for which the next is taken to succeed too

log = logging.getLogger(__name__)

Position = dict[int, Any]
"""For each partition, plain data that only its log understands."""


class Line(NamedTuple):
    partition: int
    following: Any
    """The partition's position once this line is delivered."""
    json: bytes


class Log(Protocol):
    """Committed lines."""

    async def open(self, position: Position | None) -> Position:
        """Go to a saved position, or with None to where a new sink begins."""

    async def read(self) -> list[Line]:
        """Up to MAX_LINES more, after a short wait if there are none."""

    async def close(self) -> None: ...


class Undelivered(Exception):
    """The message says why, and holds no secret."""

    def __init__(self, cause: str, retry_after: float = 0) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class Refused(Exception):
    """The sink works, but will never take these lines as they are."""


class Sink(Stateful, ABC):
    at_once = MAX_LINES

    @abstractmethod
    async def send(self, lines: Sequence[bytes]) -> None:
        """Deliver up to `at_once` lines, or raise `Undelivered` or `Refused`. With none, it is a tick."""

    def pause(self) -> float:
        """For how many seconds lines should gather in the log, to be sent together."""
        return 0

    @abstractmethod
    async def close(self) -> None: ...


class SinkDispatcher:
    def __init__(
        self, key: Key, sink: Sink, source: Log, store: Store, meters: Meters, selection: Selection | None = None
    ) -> None:
        """Without a `selection`, every line is delivered."""
        self.key = key
        self.sink = sink
        self.source = source
        self.store = store
        self._selection = selection
        self._deliveries = meters.deliveries.labels(key.name)
        self._failures = meters.failures.labels(key.name)
        self._undelivered = meters.undelivered(key.name)
        self._set_aside: list[DeadLetter] = []
        self._saved_at = 0.0
        self._position: Position = {}
        self._stored: Position | None = None
        self._saving: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        """Once this returns, every line that is committed will be delivered."""
        try:
            await self._open()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._undelivered.tell(last=True)
        await self.sink.close()
        await self.source.close()

    async def _open(self) -> None:
        saved = await self.store.load(self.key)
        self._stored = saved.position["lanes"] if saved else None
        self._position = dict(await self.source.open(self._stored))
        if saved and saved.position["sink"].keys() == self.sink.state().keys():  # else its kind has changed
            self.sink.load(saved.position["sink"])
        if saved and self._selection:
            self._selection.following = set(saved.position.get("following", ()))
        await self._save(always=True)

    async def run(self, stop: asyncio.Event, hurry: asyncio.Event | None = None) -> None:
        """After `stop`, a sink that answers takes what is left. Once `hurry` is set too, it has only a moment."""

        async def hurried() -> None:
            await stop.wait()
            await (hurry or stop).wait()

        carrying = asyncio.create_task(self._carry(stop))
        stopping = asyncio.create_task(hurried())
        try:
            await asyncio.wait([carrying, stopping], return_when=asyncio.FIRST_COMPLETED)
            with suppress(TimeoutError):
                await asyncio.wait_for(carrying, _PARTING_SECONDS)
        finally:
            carrying.cancel()
            stopping.cancel()
        await self._save()

    async def _carry(self, stop: asyncio.Event) -> None:
        while True:
            if pause := self.sink.pause():
                await rest(stop, pause)
            last_look = stop.is_set()
            lines = more = await self.source.read()
            while len(more) == MAX_LINES and len(lines) < self.sink.at_once:
                lines = lines + (more := await self.source.read())
            self._undelivered.tell()
            if last_look and not lines:
                return
            for begin in range(0, max(len(lines), 1), self.sink.at_once):
                if not await self._deliver(lines[begin : begin + self.sink.at_once], stop):
                    return
            await self._save()

    async def _deliver(self, lines: list[Line], stop: asyncio.Event) -> bool:
        """False if it is time to stop first."""
        chosen, following = [line.json for line in lines], set[str]()
        if self._selection:
            chosen, following = self._selection.choose(chosen)
        try:
            if not await self._insist(chosen, stop):
                return False
            self._deliveries.inc(len(chosen))
        except Refused as error:
            if len(lines) > 1:  # find the ones at fault
                half = len(lines) // 2
                return await self._deliver(lines[:half], stop) and await self._deliver(lines[half:], stop)
            event = msgspec.json.decode(lines[0].json, type=Envelope)
            place: dict[str, str | int] = {"monitor": event.monitor, "sink": self.key.name}
            self._set_aside.append(DeadLetter(place, str(error), lines[0].json))
            self._failures.inc()
            self._undelivered.add("refused", detail=f"{event.id} of {event.monitor}: {error}")
        if len(chosen) < len(lines):
            self._undelivered.add("filtered", count=len(lines) - len(chosen))
        if self._selection:
            self._selection.following = following
        self._position.update((line.partition, line.following) for line in lines)
        return True

    async def _insist(self, lines: list[bytes], stop: asyncio.Event) -> bool:
        pause = _FIRST_RETRY_SECONDS
        while True:
            # A producer that was fenced, or has expired in a quiet week, must fail before the delivery, not after.
            if lines and time.monotonic() - self._saved_at > _TRUSTED_SECONDS:
                await self._save(always=True)
            try:
                await self.sink.send(lines)
            except Undelivered as error:
                self._failures.inc()
                wait = max(pause, min(error.retry_after, _LONGEST_RETRY_AFTER))
                when = "at the next start" if stop.is_set() else f"in {wait:g} s"
                log.warning("%s: %s; its alerts wait, and the next try is %s", self.key, error, when)
            else:
                return True
            if stop.is_set():
                return False
            await rest(stop, wait)
            pause = min(2 * pause, _LAST_RETRY_SECONDS)

    async def _save(self, always: bool = False) -> None:
        """The store may be shared with a shard, so a commit is never cut short."""
        if self._saving:
            await asyncio.shield(self._saving)
        if always or self._position != self._stored:
            self._stored = dict(self._position)
            following = {"following": sorted(self._selection.following)} if self._selection else {}
            saved = Saved(b"", {"lanes": self._stored, "sink": self.sink.state(), **following})
            output, self._set_aside = Output(dead_letters=self._set_aside), []
            self._saving = asyncio.create_task(self.store.commit(self.key, saved, output))
            await asyncio.shield(self._saving)
            self._saved_at = time.monotonic()
