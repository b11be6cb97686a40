"""Runs the daemon's parts inside the test's own process, which starts far faster."""

import asyncio
import threading
from concurrent.futures import Future

from streamscan.config.load import load_config
from streamscan.runtime.deployment import prepare
from streamscan.runtime.kafka.worker import Worker
from streamscan.runtime.live.service import Service
from streamscan.runtime.status.health import Health
from streamscan.runtime.status.meters import Meters
from tests.daemon.harness import PATIENCE, wait_until


class InsideWorker:
    def __init__(self, path):
        config, self.alerts = load_config(path), []
        ready, health = prepare(config), Health(config.live.stalled_after.ms / 1000)
        self.service = Service(config, ready.geographies, ready.revision, health, Meters(), None, self.alerts.extend)
        self.ended = Future()
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()

    def __enter__(self):
        threading.Thread(target=self._run, daemon=True).start()
        return self

    def __exit__(self, *_):
        if not self.ended.done():
            self._loop.call_soon_threadsafe(self._stop.set)
            self.ended.result(PATIENCE)

    def _run(self):
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._work())
            self.ended.set_result(None)
        except BaseException as error:
            self.ended.set_exception(error)

    async def _work(self):
        await Worker(self.service).run(self._stop)

    def reports(self):
        async def look():
            return list(self.service.health.reports().values())

        return asyncio.run_coroutine_threadsafe(look(), self._loop).result(PATIENCE)

    def stalled(self):
        async def look():
            return self.service.health.stalled()

        return asyncio.run_coroutine_threadsafe(look(), self._loop).result(PATIENCE)

    def metric(self, name, **labels):
        return self.service.meters.registry.get_sample_value(f"streamscan_{name}", labels)

    def wait(self, condition):
        return wait_until(lambda: self.ended.result() if self.ended.done() else condition())

    def scanned(self, time, shards=1):
        self.wait(lambda: sum((report.status.closed_until or 0) >= time for report in self.reports()) >= shards)
