"""`streamscan run`: puts the live parts together, and stops them cleanly on a signal."""

import asyncio
import ctypes
import gc
import logging
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow
from prometheus_client import ProcessCollector

from streamscan.alerts.alert import Alert
from streamscan.config.service import Config
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography
from streamscan.ingest.locations import map_notes, read_geography
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.files.follower import follow_files
from streamscan.runtime.fitting import fit_executor
from streamscan.runtime.kafka.clients import ignore_echoes
from streamscan.runtime.kafka.worker import Worker
from streamscan.runtime.live.service import Service
from streamscan.runtime.status.board import Board
from streamscan.runtime.status.gauges import Gauges
from streamscan.runtime.status.meters import Meters
from streamscan.runtime.status.server import serving
from streamscan.runtime.tasks import together

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_THREADS = 16  # a shard that waits for a model fit holds one
_YOUNG_OBJECTS = 50_000
_M_ARENA_MAX = -8  # from malloc.h

log = logging.getLogger(__name__)


def run_daemon(config: Config, state: Path, announce: Callable[[Sequence[Alert]], None]) -> None:
    """`state` is the SQLite file for monitors without a topic."""
    geographies = _prepare(config)
    _tune_memory()
    asyncio.run(_serve(config, geographies, state, announce))


def _prepare(config: Config) -> dict[str, Geography]:
    """Build every monitor once, so that a mistake shows at the start and not when a shard moves here."""
    geographies = {}
    for settings in config.monitors:
        if not settings.topic and not settings.file:
            raise InputError(f"monitor {settings.name!r} has neither a `topic` nor a `file` to follow")
        geographies[settings.name] = MonitorCore(settings, read_geography(settings)).geography
        for note in map_notes(settings):
            log.warning("%s: %s", settings.name, note)
    return geographies


def _tune_memory() -> None:
    # What is loaded by now stays for good, and records die young: the collector need not walk over either.
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    # Shards move between threads, and glibc would keep a heap at its largest size for each thread.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())  # its own would do the same


async def _serve(
    config: Config, geographies: dict[str, Geography], state: Path, announce: Callable[[Sequence[Alert]], None]
) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS))
    loop.set_exception_handler(ignore_echoes)
    for number in _STOP_SIGNALS:
        loop.add_signal_handler(number, _heed, number, stop)
    board, meters = Board(config.live.stalled_after.ms / 1000), Meters()
    with fit_executor() as fits:
        meters.registry.register(Gauges(board, fits))
        ProcessCollector(registry=meters.registry)
        service = Service(config, geographies, board, meters, fits, announce)
        async with serving(config.http, board, meters.registry):
            jobs = []
            if any(monitor.topic for monitor in config.monitors):
                jobs.append(Worker(service).run(stop))
            if not all(monitor.topic for monitor in config.monitors):
                jobs.append(follow_files(service, state, stop))
            await together(jobs)
    log.info("stopped")


def _heed(number: signal.Signals, stop: asyncio.Event) -> None:
    """A second signal ends the process at once, which is as safe as any crash."""
    log.info("stopping on %s", number.name)
    stop.set()
    for second in _STOP_SIGNALS:
        asyncio.get_running_loop().remove_signal_handler(second)
        signal.signal(second, signal.SIG_DFL)
