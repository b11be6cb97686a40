"""The read-only HTTP routes."""

import asyncio
import base64
import binascii
import hmac
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest

from streamscan.config.kafka import split_address
from streamscan.config.service import HttpSettings
from streamscan.errors import RunError
from streamscan.runtime.live.ports import Key
from streamscan.runtime.status.health import Health, ShardReport
from streamscan.web import live

log = logging.getLogger(__name__)


class Routes:
    def __init__(self, settings: HttpSettings, health: Health, registry: CollectorRegistry) -> None:
        self.token = settings.token.get_secret_value().encode() if settings.token else None
        self.health = health
        self.registry = registry

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_get("/livez", self._liveness)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        app.router.add_get("/metrics", self._metrics)
        for path in live.ROUTES:
            app.router.add_get(path, self._page)
        return app

    async def _liveness(self, request: web.Request) -> web.Response:
        return self._verdict(request, "hung", self.health.hung())

    async def _health(self, request: web.Request) -> web.Response:
        return self._verdict(request, "stalled", self.health.stalled())

    async def _readiness(self, request: web.Request) -> web.Response:
        return self._verdict(request, "not ready", self.health.unready())

    def _verdict(self, request: web.Request, fault: str, parts: list[str]) -> web.Response:
        """Probes need no token, but only a request that has it learns the names."""
        if not parts:
            return web.Response(text="ok\n", headers=live.HEADERS)
        names = f": {', '.join(parts)}" if self._is_allowed(request) else ""
        return web.Response(status=503, text=f"{fault}{names}\n", headers=live.HEADERS)

    async def _metrics(self, request: web.Request) -> web.Response:
        self._require_token(request)
        body = await asyncio.to_thread(generate_latest, self.registry)  # hundreds of monitors would stall the loop
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _page(self, request: web.Request) -> web.Response:
        self._require_token(request)
        route = live.ROUTES[request.path]
        shards = [_shown(key, report) for key, report in self.health.reports().items()]
        body = await asyncio.to_thread(route.render, shards, request.query.get("monitor", ""))
        return web.Response(body=body, content_type=route.content_type, charset="utf-8", headers=live.HEADERS)

    def _require_token(self, request: web.Request) -> None:
        if not self._is_allowed(request):
            raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="streamscan"'})

    def _is_allowed(self, request: web.Request) -> bool:
        return self.token is None or hmac.compare_digest(_offered_token(request), self.token)


def _offered_token(request: web.Request) -> bytes:
    """A browser cannot send a bearer token, so it may give the token as a password."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    offered = value.strip().encode(errors="replace")
    try:
        return base64.b64decode(offered).partition(b":")[2] if scheme.lower() == "basic" else offered
    except binascii.Error:
        return b""


def _shown(key: Key, report: ShardReport) -> live.ShardView:
    lags = [partition.lag for partition in report.partitions if partition.lag is not None]
    holders = [
        f"partition {partition.number}"
        for partition in report.partitions
        if partition.holds_time and len(report.partitions) > 1
    ]
    return live.ShardView(str(key), report.recorder, report.status, sum(lags) if lags else None, "".join(holders))


@asynccontextmanager
async def serving(settings: HttpSettings, health: Health, registry: CollectorRegistry) -> AsyncIterator[int]:
    """Yields the port."""
    runner = web.AppRunner(Routes(settings, health, registry).application(), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        host, port = split_address(settings.listen)
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise RunError(f"cannot listen on {settings.listen}: {cause}; set `http.listen` or --listen") from None
        port = runner.addresses[0][1]
        log.info("serving http://%s:%d", settings.listen.rpartition(":")[0], port)
        yield port
    finally:
        await runner.cleanup()
