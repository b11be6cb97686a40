"""`streamscan run`: puts the live parts together, and reloads or stops them on a signal."""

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
from streamscan.runtime.deployment import Deployment, prepare
from streamscan.runtime.files.follower import follow_files
from streamscan.runtime.fitting import fit_executor
from streamscan.runtime.kafka.clients import ignore_echoes
from streamscan.runtime.kafka.worker import Worker
from streamscan.runtime.live.service import Service
from streamscan.runtime.reloading import Reloader
from streamscan.runtime.status.gauges import Gauges
from streamscan.runtime.status.health import Health
from streamscan.runtime.status.logs import keep_secret
from streamscan.runtime.status.meters import Meters
from streamscan.runtime.status.server import serving
from streamscan.runtime.tasks import together

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_THREADS = 16  # a shard that waits for a model fit holds one
_YOUNG_OBJECTS = 50_000
_M_ARENA_MAX = -8  # from malloc.h

log = logging.getLogger(__name__)


def run_daemon(
    config: Config, load: Callable[[], Config], state: Path, announce: Callable[[Sequence[Alert]], None]
) -> None:
    """`load` reads the configuration again. `state` is the SQLite file for monitors without a topic."""
    first = prepare(config)
    _tune_memory()
    asyncio.run(_serve(first, load, state, announce))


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
    first: Deployment, load: Callable[[], Config], state: Path, announce: Callable[[Sequence[Alert]], None]
) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS))
    loop.set_exception_handler(ignore_echoes)
    for number in _STOP_SIGNALS:
        loop.add_signal_handler(number, _heed, number, stop)
    health, meters = Health(first.config.live.stalled_after.ms / 1000), Meters()
    reloader = Reloader(first, load, health, meters)
    loop.add_signal_handler(signal.SIGHUP, reloader.ask)
    has_run = False

    async def work(deployment: Deployment, ending: asyncio.Event) -> None:
        nonlocal has_run
        config, jobs = deployment.config, []
        keep_secret(config)
        health.stalled_after = config.live.stalled_after.ms / 1000
        service = Service(config, deployment.geographies, deployment.revision, health, meters, fits, announce)
        if any(monitor.topic for monitor in config.monitors):
            jobs.append(Worker(service).run(ending, first=not has_run))
        if not all(monitor.topic for monitor in config.monitors):
            jobs.append(follow_files(service, state, ending))
        has_run = True
        await together(jobs)

    with fit_executor() as fits:
        meters.registry.register(Gauges(health, fits))
        ProcessCollector(registry=meters.registry)
        async with serving(first.config.http, health, meters.registry):
            await reloader.run(work, stop)
    log.info("stopped")


def _heed(number: signal.Signals, stop: asyncio.Event) -> None:
    """A second signal ends the process at once, which is as safe as any crash."""
    log.info("stopping on %s", number.name)
    stop.set()
    for second in _STOP_SIGNALS:
        asyncio.get_running_loop().remove_signal_handler(second)
        signal.signal(second, signal.SIG_DFL)
