"""Runs one configuration after another, and keeps the old one if a new one is bad."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from streamscan.config.service import Config
from streamscan.errors import InputError, RunError
from streamscan.runtime.deployment import Deployment, check_reloadable, prepare
from streamscan.runtime.status.health import Health
from streamscan.runtime.status.meters import Meters
from streamscan.runtime.tasks import rest

_POLL_SECONDS = 0.1

log = logging.getLogger(__name__)

Work = Callable[[Deployment, asyncio.Event], Coroutine[Any, Any, None]]
"""Runs a deployment until the event is set, or its input ends."""


class Reloader:
    def __init__(self, first: Deployment, load: Callable[[], Config], health: Health, meters: Meters) -> None:
        self._current = first
        self._fallback: Deployment | None = None  # the one before, until the current one has been ready
        self._load = load
        self._health = health
        self._meters = meters
        self._asked = False

    def ask(self) -> None:
        self._asked = True

    async def run(self, work: Work, stop: asyncio.Event) -> None:
        while not stop.is_set():
            self._meters.running(self._current.revision.hash)
            try:
                if not (following := await self._run_current(work, stop)):
                    return
            except (InputError, RunError) as error:
                if not self._fallback:
                    raise
                self._refuse(error)
                self._current, self._fallback = self._fallback, None
            else:
                self._current, self._fallback = following, self._fallback or self._current
                self._meters.reload_failed.set(0)
                log.info("reloaded the configuration; its hash is %s", following.revision.hash)

    async def _run_current(self, work: Work, stop: asyncio.Event) -> Deployment | None:
        """Returns the deployment that is to follow, once this one has committed and stopped."""
        ending, following = asyncio.Event(), None
        working = asyncio.create_task(work(self._current, ending))
        try:
            while not (stop.is_set() or working.done() or following):
                await rest(stop, _POLL_SECONDS)
                if not self._health.unready():
                    self._fallback = None
                if self._asked:
                    self._asked = False
                    following = await asyncio.to_thread(self._read)
        finally:
            ending.set()
            await working
        return following

    def _read(self) -> Deployment | None:
        try:
            config = self._load()
            check_reloadable(self._current.config, config)
            return prepare(config)
        except (InputError, RunError, OSError) as error:
            self._refuse(error)
            return None

    def _refuse(self, error: Exception) -> None:
        self._meters.reload_failed.set(1)
        log.error("the configuration was not reloaded, and the old one runs on: %s", error)
