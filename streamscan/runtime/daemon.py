"""`streamscan run`: puts the live parts together, and stops them cleanly on a signal."""

import asyncio
import gc
import logging
import signal
from collections.abc import Callable, Sequence
from pathlib import Path

from prometheus_client import ProcessCollector

from streamscan.alerts.alert import Alert
from streamscan.config.service import Config
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography
from streamscan.ingest.locations import read_geography
from streamscan.monitor.core import Monitor
from streamscan.runtime.files.follower import follow_files
from streamscan.runtime.fitting import fit_executor
from streamscan.runtime.kafka.worker import Worker
from streamscan.runtime.live.service import Service
from streamscan.runtime.status.board import Board
from streamscan.runtime.status.gauges import Gauges
from streamscan.runtime.status.meters import Meters
from streamscan.runtime.status.server import serving
from streamscan.runtime.tasks import together

log = logging.getLogger(__name__)


def run_daemon(config: Config, state: Path, announce: Callable[[Sequence[Alert]], None]) -> None:
    """`state` is the SQLite file for monitors without a topic."""
    geographies = _prepare(config)
    # What is loaded by now stays for good. Sparing the collector a walk over it shortens its pauses.
    gc.collect()
    gc.freeze()
    asyncio.run(_serve(config, geographies, state, announce))


def _prepare(config: Config) -> dict[str, Geography]:
    """Build every monitor once, so that a mistake shows at the start and not when a shard moves here."""
    geographies = {}
    for settings in config.monitors:
        if not settings.topic and not settings.file:
            raise InputError(f"monitor {settings.name!r} has neither a `topic` nor a `file` to follow")
        geographies[settings.name] = Monitor(settings, read_geography(settings)).geography
    return geographies


async def _serve(
    config: Config, geographies: dict[str, Geography], state: Path, announce: Callable[[Sequence[Alert]], None]
) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, _heed, number, stop)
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
    asyncio.get_running_loop().remove_signal_handler(number)
    signal.signal(number, signal.SIG_DFL)
