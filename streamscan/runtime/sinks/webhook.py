"""Posts each alert as JSON."""

import time
from collections.abc import Mapping, Sequence
from email.utils import mktime_tz, parsedate_tz

import aiohttp

from streamscan.config.sinks import HttpSinkSettings
from streamscan.runtime.http import Unreachable, request
from streamscan.runtime.sinks.cloudevents import attributes
from streamscan.runtime.sinks.dispatcher import Refused, Sink, Undelivered

_REFUSALS = (400, 413, 422)  # these are about the body; any other status would meet the next alert too


class Endpoint:
    """An address that takes JSON. Its failures are worded without the address, which may hold a token."""

    def __init__(self, settings: HttpSinkSettings, url: str) -> None:
        self._url = url
        self._headers = {name: value.get_secret_value() for name, value in settings.headers.items()}
        if "content-type" not in map(str.lower, self._headers):
            self._headers["Content-Type"] = "application/json"
        self._session = aiohttp.ClientSession()

    async def post(self, body: bytes, headers: Mapping[str, str] | None = None) -> None:
        try:
            async with request(
                self._session, "POST", self._url, data=body, headers={**self._headers, **(headers or {})}
            ) as reply:
                cause = f"it answered with status {reply.status}"
                if reply.status in _REFUSALS:
                    raise Refused(cause)
                if reply.status // 100 != 2:
                    raise Undelivered(cause, retry_after(reply.headers.get("Retry-After", ""), time.time()))
        except Unreachable as error:
            raise Undelivered(str(error)) from None

    async def close(self) -> None:
        await self._session.close()


def retry_after(header: str, now: float) -> float:
    """The header holds seconds or a date. One that cannot be read asks for no wait."""
    try:
        return max(0, mktime_tz(date) - now if (date := parsedate_tz(header)) else int(header))
    except (ValueError, OverflowError):
        return 0


class Webhook(Sink):
    at_once = 1

    def __init__(self, settings: HttpSinkSettings) -> None:
        self._endpoint = Endpoint(settings, settings.url.get_secret_value())

    async def send(self, lines: Sequence[bytes]) -> None:
        for line in lines:
            await self._endpoint.post(line, {f"ce-{name}": value for name, value in attributes(line).items()})

    async def close(self) -> None:
        await self._endpoint.close()
