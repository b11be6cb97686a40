"""Spreads the replays of several monitors over the cores. The caller sees what it would if they ran in its process."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Generic, Literal, NoReturn, TypeVar

from streamscan.alerts.alert import Alert
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError, RunError
from streamscan.runtime.fitting import exit_with_parent, fit_executor
from streamscan.runtime.replay import Moment, Replay, in_order

P = TypeVar("P")
T = TypeVar("T")
Source = tuple[MonitorSettings, Any]
"""A monitor, and its feed if that is not its `file`."""
_Kind = Literal["result", "error", "progress"]

_PROGRESS_SECONDS = 0.2


class Replays(Generic[P]):
    """A replay of each monitor, in this process. Results, and errors, come in the order of the monitors."""

    def __init__(self, sources: Sequence[Source], watch: Callable[[Replay], P], executor: Executor | None) -> None:
        self._replays = [Replay(settings, source, executor) for settings, source in sources]
        self._watch = watch

    def each(self, call: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """As `map` over the replays. The call, its arguments and its results must pickle."""
        return list(map(call, self._replays, *arguments))

    def ask(self, monitor: int, call: Callable[[Replay], T]) -> T:
        """The same, of the replay at one position."""
        return call(self._replays[monitor])

    def alerts(self, until: Moment | None = None) -> list[Iterator[Alert]]:
        """Each monitor's. Read them to their end before asking anything else of that monitor."""
        return [replay.alerts(until) for replay in self._replays]

    def progress(self, monitor: int) -> P:
        """What `watch` says of that replay. Safe to ask from another thread."""
        return self._watch(self._replays[monitor])


@contextmanager
def start_replays(
    sources: Sequence[Source],
    watch: Callable[[Replay], P],
    *,
    groups: Sequence[Sequence[int]] | None = None,
    fit_apart: bool = True,
) -> Iterator[Replays[P]]:
    """In a worker process for each core, where that can help. Enter it before starting a thread or opening a database.

    `groups` are the positions of monitors that should share a worker. With `fit_apart`, fits have their own process.
    """
    monitors = [settings for settings, _ in sources]
    groups = groups or [[index] for index in sorted(range(len(monitors)), key=lambda index: _work(monitors[index]))]
    count = min(usable_cores(), len(groups))
    if count < 2 or not _can_fork() or any(map(_reads_a_pipe, monitors)):
        with fit_executor() as executor:
            yield Replays(sources, watch, executor if fit_apart else None)
        return
    workers: _Workers[P] = _Workers([monitor.name for monitor in monitors])
    try:
        shares = [sorted(index for group in groups[first::count] for index in group) for first in range(count)]
        workers.start(shares, partial(_serve, sources, watch, fit_apart))
        yield workers
        workers.finish()
    finally:
        workers.kill()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _can_fork() -> bool:
    """A fork starts with the libraries imported. It is unsafe on macOS, and while another thread may hold a lock."""
    return sys.platform == "linux" and threading.active_count() == 1 and not multiprocessing.current_process().daemon


def _reads_a_pipe(settings: MonitorSettings) -> bool:
    """Two workers would each get a part of it."""
    return any(str(path) == "-" or (os.access(path, os.R_OK) and not path.is_file()) for path in settings.input_files)


def _work(settings: MonitorSettings) -> tuple[list[str], int, int]:
    """Monitors are dealt out in this order, so that each worker gets its share of those that are alike."""
    size = 0
    with suppress(OSError, ValueError):  # reading the feed will say what is wrong
        size = settings.file.stat().st_size if settings.file else 0
    return sorted(detector.kind for detector in settings.detectors), settings.slice.ms, size


class _Workers(Replays[P]):
    """Each replay stays in one worker. What it sends waits in its own queue, until its turn comes."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._workers: dict[Connection, tuple[BaseProcess, list[int]]] = {}
        self._queues: list[deque[tuple[_Kind, Any]]] = [deque() for _ in names]
        self._progress: dict[int, P] = {}

    def start(self, shares: list[list[int]], serve: Callable[[list[int], Connection], None]) -> None:
        fork = multiprocessing.get_context("fork")
        gc.freeze()  # or each worker's collector would write to, and so copy, every page
        # Ctrl-C waits until each worker ignores it, and is on the list of those to kill.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            for share in shares:
                ours, theirs = fork.Pipe()
                process = fork.Process(target=serve, args=(share, theirs), name="streamscan-replay")
                with theirs, warnings.catch_warnings():
                    # Python 3.12 warns of native threads too. Those of Arrow and OpenBLAS are made ready for a fork.
                    warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
                    process.start()
                self._workers[ours] = process, share
        finally:
            gc.unfreeze()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._progress |= {monitor: self._next(monitor) for monitor in range(len(self._names))}

    def each(self, call: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        rows = list(zip(range(len(self._names)), *arguments, strict=True))
        for pipe, (_, share) in self._workers.items():
            self._send(pipe, partial(_answer, call, [rows[monitor] for monitor in share]))
        return [self._next(monitor) for monitor in range(len(self._names))]

    def ask(self, monitor: int, call: Callable[[Replay], T]) -> T:
        pipe = next(pipe for pipe, (_, share) in self._workers.items() if monitor in share)
        self._send(pipe, partial(_answer, call, [(monitor,)]))
        return self._next(monitor)

    def alerts(self, until: Moment | None = None) -> list[Iterator[Alert]]:
        for pipe in self._workers:
            self._send(pipe, partial(_stream, until))
        return [iter(partial(self._next, monitor), None) for monitor in range(len(self._names))]

    def progress(self, monitor: int) -> P:
        return self._progress[monitor]

    def finish(self) -> None:
        """Let the workers end their fits' processes."""
        for pipe in self._workers:
            with suppress(OSError):
                pipe.send(None)
        for process, _ in self._workers.values():
            process.join()

    def kill(self) -> None:
        for process, _ in self._workers.values():
            process.kill()
        for pipe, (process, _) in self._workers.items():
            process.join()
            pipe.close()

    def _send(self, pipe: Connection, task: object) -> None:
        try:
            pipe.send(task)
        except OSError:
            self._lost(pipe)

    def _next(self, monitor: int) -> Any:
        while not self._queues[monitor]:
            ready = wait(self._workers)  # all are read, so that none waits on a full pipe
            for pipe in (pipe for pipe in self._workers if pipe in ready):
                self._receive(pipe)
        kind, content = self._queues[monitor].popleft()
        if kind == "error":
            raise content
        return content

    def _receive(self, pipe: Connection) -> None:
        try:
            monitor, kind, content = pipe.recv()
        except (EOFError, OSError):
            self._lost(pipe)
        if kind == "progress":
            self._progress[monitor] = content
        else:
            self._queues[monitor].append((kind, content))

    def _lost(self, pipe: Connection) -> NoReturn:
        process, share = self._workers[pipe]
        process.join()
        status = process.exitcode or 0
        end = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        cause = ", perhaps for want of memory" if status == -signal.SIGKILL else ""
        names = ", ".join(repr(self._names[monitor]) for monitor in share)
        raise RunError(f"the process that replays {names} {end}{cause}; nothing was saved") from None


class _Share:
    """One worker's replays, by position among all, and its pipe to the parent."""

    def __init__(self, pipe: Connection) -> None:
        self.replays: dict[int, Replay] = {}
        self._pipe = pipe
        self._lock = threading.Lock()

    def send(self, monitor: int, kind: _Kind, content: Any) -> None:
        with self._lock, suppress(ConnectionError):  # the parent has gone, and this process is about to
            self._pipe.send((monitor, kind, content))

    @contextmanager
    def reporting(self, monitor: int) -> Iterator[None]:
        """An error goes to the parent. Only the plain classes are sure to unpickle."""
        try:
            yield
        except (InputError, RunError) as error:
            self.send(monitor, "error", (InputError if isinstance(error, InputError) else RunError)(str(error)))
        except OSError as error:
            self.send(monitor, "error", error)
        except Exception:
            self.send(monitor, "error", RuntimeError(f"in a worker:\n{traceback.format_exc()}"))


def _serve(
    sources: Sequence[Source], watch: Callable[[Replay], Any], fit_apart: bool, monitors: list[int], pipe: Connection
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to the whole group
    threading.Thread(target=exit_with_parent, daemon=True).start()
    share = _Share(pipe)
    with fit_executor() as executor, suppress(EOFError, ConnectionError):
        for monitor in monitors:
            with share.reporting(monitor):
                share.replays[monitor] = Replay(*sources[monitor], executor if fit_apart else None)
                share.send(monitor, "result", watch(share.replays[monitor]))
        threading.Thread(target=_send_progress, args=(share, watch), daemon=True).start()
        while task := pipe.recv():
            task(share)


def _answer(call: Callable[..., Any], rows: list[tuple[Any, ...]], share: _Share) -> None:
    for monitor, *arguments in rows:
        with share.reporting(monitor):
            share.send(monitor, "result", call(share.replays[monitor], *arguments))


def _stream(until: Moment | None, share: _Share) -> None:
    def sent(monitor: int) -> Iterator[Alert]:
        with share.reporting(monitor):
            for alert in share.replays[monitor].alerts(until):
                share.send(monitor, "result", alert)
                yield alert
            share.send(monitor, "result", None)

    for _ in in_order(map(sent, share.replays)):  # the monitors take turns in the order that the parent needs them
        pass


def _send_progress(share: _Share, watch: Callable[[Replay], Any]) -> None:
    sent: dict[int, Any] = {}
    while True:
        time.sleep(_PROGRESS_SECONDS)
        for monitor, replay in share.replays.items():
            if (progress := watch(replay)) != sent.get(monitor):
                share.send(monitor, "progress", progress)
                sent[monitor] = progress
