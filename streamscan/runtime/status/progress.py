"""Tells the log how a shard is doing, without flooding it."""

import logging
import math
import time
from collections.abc import Callable, Sequence

from streamscan.monitor.core import Status
from streamscan.runtime.live.ports import DeadLetter, Key

_REPEAT_SECONDS = 60
_LETTERS_SHOWN = 5

log = logging.getLogger(__name__)


class ProgressLogger:
    def __init__(self, key: Key, clock: Callable[[], float] = time.monotonic) -> None:
        self.key = key
        self._clock = clock
        self._told: dict[str, tuple[object, float]] = {}

    def tell(self, status: Status) -> None:
        for runner in status.detectors:
            progress = runner.progress
            if progress.warmup >= 1:
                if self._is_news(f"{runner.name} ready", True):
                    log.info("%s: %s is scanning", self.key, runner.name)
                if runner.sensitivity and self._is_news(f"{runner.name} sensitivity", runner.sensitivity.grade):
                    log.info("%s: %s", self.key, runner.can_find)
            elif self._is_news(runner.name, (percent := int(100 * progress.warmup), progress.waiting_for)):
                log.info(
                    "%s: %s is warming up, %d%% done: it needs %s", self.key, runner.name, percent, progress.waiting_for
                )
        if status.warnings and self._is_news("warnings", status.warnings):
            log.warning("%s: %s", self.key, "; ".join(status.warnings))
        if status.dropped and self._is_news("dropped", status.dropped):
            log.warning("%s: %d records so far came too late to count; see `lateness`", self.key, status.dropped)

    def rejected(self, letters: Sequence[DeadLetter]) -> None:
        for letter in letters[:_LETTERS_SHOWN]:
            place = ", ".join(f"{name} {value}" for name, value in letter.place.items())
            log.warning("%s: rejected %s: %s", self.key, place, letter.cause)
        if len(letters) > _LETTERS_SHOWN:
            log.warning("%s: rejected %d more; see the dead letters", self.key, len(letters) - _LETTERS_SHOWN)

    def _is_news(self, subject: str, fact: object) -> bool:
        known, told = self._told.get(subject, (None, -math.inf))
        if fact == known or self._clock() - told < _REPEAT_SECONDS:
            return False
        self._told[subject] = fact, self._clock()
        return True
