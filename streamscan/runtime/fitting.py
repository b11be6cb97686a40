"""Runs model fits in a worker process, so that they never hold the interpreter that consumes records."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, ParamSpec, TypeVar

from streamscan.errors import RunError

P = ParamSpec("P")
T = TypeVar("T")

_IDLE_SECONDS = 600  # then the worker exits, and gives back the memory that torch took
_ATTEMPTS = 2

log = logging.getLogger(__name__)


class FitExecutor(ThreadPoolExecutor):
    """One worker process, started by the first fit and replaced if it dies. It logs and counts every fit."""

    def __init__(self) -> None:
        super().__init__(max_workers=1, thread_name_prefix="fit")
        self.fits = 0
        """Fits that have ended, failed ones included."""
        self.failures = 0
        self.seconds = 0.0
        """The time that all of them took."""
        self._worker: tuple[BaseProcess, Connection] | None = None
        self._closed = False
        self._starting = threading.Lock()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return super().submit(self._timed, partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Abandon unfinished fits. Their input is in the monitor's snapshot, so a restart repeats them."""
        with self._starting:
            self._closed = True
            if self._worker:
                self._worker[0].kill()
        super().shutdown(wait, cancel_futures=cancel_futures)

    def _timed(self, job: Callable[[], T]) -> T:
        began = time.monotonic()
        failed, outcome = self._call(job)
        seconds = time.monotonic() - began
        self.fits += 1
        self.seconds += seconds
        if failed:
            self.failures += 1
            log.warning("a model fit failed after %.1f s, so the previous model stays: %s", seconds, outcome)
            raise RunError(outcome)
        log.info("fitted a model in %.1f s", seconds)
        return outcome

    def _call(self, job: Callable[[], Any]) -> tuple[bool, Any]:
        for _ in range(_ATTEMPTS):
            process, pipe = self._start()
            try:
                pipe.send(job)
                return pipe.recv()
            except (EOFError, OSError):
                process.join()
                pipe.close()
                self._worker = None
                if self._closed:
                    raise CancelledError from None
        return True, f"the worker process died with status {process.exitcode}"

    def _start(self) -> tuple[BaseProcess, Connection]:
        with self._starting:
            if self._closed:
                raise CancelledError
            if not self._worker:
                spawn = multiprocessing.get_context("spawn")
                ours, theirs = spawn.Pipe()
                process = spawn.Process(target=_serve, args=(theirs,), name="streamscan-fit", daemon=True)
                process.start()
                theirs.close()
                self._worker = process, ours
            return self._worker


def fit_executor() -> FitExecutor:
    """For `MonitorCore(executor=...)`. Use it in a `with` block, or call `shutdown`."""
    return FitExecutor()


def _serve(pipe: Connection) -> None:
    for number in (signal.SIGINT, signal.SIGHUP):  # a terminal sends these to the whole group
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while pipe.poll(_IDLE_SECONDS):
            job = pipe.recv()
            try:
                outcome = False, job()
            except Exception as error:
                outcome = True, str(error) or type(error).__name__
            pipe.send(outcome)
            del job, outcome  # a factorised model is too large to hold while idle


def exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
