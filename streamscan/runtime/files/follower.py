"""Runs the monitors that have no topic, and their sinks."""

import asyncio
import fcntl
import logging
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path

from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError, RunError
from streamscan.ingest.satscan.cases import is_case_file
from streamscan.runtime.files.pipe import Pipe
from streamscan.runtime.files.source import FileSource
from streamscan.runtime.files.store import DEAD_LETTERS, FileLog, FileStore, forecast_log
from streamscan.runtime.files.tail import FileTail
from streamscan.runtime.live.poll_loop import PollLoop
from streamscan.runtime.live.ports import Key
from streamscan.runtime.live.retirement import retire
from streamscan.runtime.live.service import Service
from streamscan.runtime.sinks.build import build_selection, build_sink
from streamscan.runtime.sinks.dispatcher import Sink, SinkDispatcher
from streamscan.runtime.sinks.file import FileSink
from streamscan.runtime.sinks.selection import Selection
from streamscan.runtime.sinks.topic import TopicSink
from streamscan.runtime.sqlite import ALERTS, SqliteStore
from streamscan.runtime.tasks import together

_WHOLE_FILES = (".gz", ".bz2", ".xz", ".zst", ".zip", ".parquet", ".xlsx", ".xls", ".ods")

log = logging.getLogger(__name__)


async def follow_files(service: Service, state: Path, stop: asyncio.Event) -> None:
    """Until `stop` is set, or every source is a pipe that has ended."""
    monitors = [monitor for monitor in service.config.monitors if not monitor.topic]
    pipes: dict[Path, Pipe] = {}
    sources = [_source(monitor, pipes) for monitor in monitors]
    async with AsyncExitStack() as stack:
        database = stack.enter_context(SqliteStore(state))
        stack.enter_context(_sole_use(state))
        log.info("keeping state in %s", state)
        store, finished = FileStore(database), asyncio.Event()
        poll_loops = [PollLoop(service, Key("monitor", s.settings.name), s.settings, s, store) for s in sources]
        for poll_loop in poll_loops:  # nothing is written until all state has proved readable
            await poll_loop.restore()
        dispatchers = [
            await stack.enter_async_context(
                SinkDispatcher(Key("sink", name), sink, FileLog(database, log_name), store, service.meters, selection)
            )
            for name, sink, log_name, selection in _routes(service, monitors, state)
        ]
        configured = {monitor.name for monitor in service.config.monitors}
        for name in await asyncio.to_thread(database.monitors):
            if name not in configured:
                await retire(service, Key("monitor", name), store)
        for pipe in pipes.values():
            pipe.start()

        async def poll_all() -> None:
            await together(poll_loop.run(stop) for poll_loop in poll_loops)
            finished.set()

        await together([poll_all(), *(dispatcher.run(finished, hurry=stop) for dispatcher in dispatchers)])


@contextmanager
def _sole_use(state: Path) -> Iterator[None]:
    """The store alone would refuse whichever daemon commits second, which may be the one that was there first."""
    with Path(f"{state.resolve()}-lock").open("a") as lock:  # on some systems, a lock on the file itself blocks SQLite
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"{state}: another `streamscan run` is using it; stop that one, or set `state`") from None
        yield


def is_pipe(path: Path) -> bool:
    return str(path) == "-" or path.is_fifo() or path == Path("/dev/stdin")


def _source(settings: MonitorSettings, pipes: dict[Path, Pipe]) -> FileSource:
    path = settings.file
    assert path
    if is_pipe(path):
        return FileSource(settings, pipes.setdefault(path, Pipe(path)).tap(), "its input")
    if path.suffix.lower() in _WHOLE_FILES or is_case_file(path, settings) or (path.exists() and not path.is_file()):
        raise InputError(f"{path}: `run` follows plain CSV or JSON Lines; use `replay` or `publish` for this")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no such folder")
    if not path.exists():
        log.warning("%s does not exist; waiting for it", path)
    return FileSource(settings, FileTail(path), "its file")


def _routes(
    service: Service, monitors: list[MonitorSettings], state: Path
) -> Iterator[tuple[str, Sink, str, Selection | None]]:
    """Each sink's name, the sink, the log that it reads, and what it takes of that."""
    config = service.config
    for name, settings in config.named_sinks.items():
        yield name, build_sink(settings, config, service.meters.undelivered(name)), ALERTS, build_selection(settings)
    yield DEAD_LETTERS, FileSink(state.with_suffix(".dead-letters.jsonl")), DEAD_LETTERS, None
    for monitor in monitors:
        if monitor.forecast and monitor.forecast.topic:
            name = forecast_log(monitor.name)
            yield name, TopicSink(config.kafka, monitor.forecast.topic, service.meters.undelivered(name)), name, None
