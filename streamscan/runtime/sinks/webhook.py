"""Posts each alert as JSON."""

import time
from collections.abc import Mapping, Sequence
from email.utils import mktime_tz, parsedate_tz

import aiohttp

from streamscan.config.sinks import HttpSinkSettings
from streamscan.runtime.sinks.cloudevents import attributes
from streamscan.runtime.sinks.dispatcher import Refused, Sink, Undelivered

_TIMEOUT_SECONDS = 10
_REFUSALS = (400, 413, 422)  # these are about the body; any other status would meet the next alert too


class Endpoint:
    """An address that takes JSON. Its failures are worded without the address, which may hold a token."""

    def __init__(self, settings: HttpSinkSettings, url: str) -> None:
        self._url = url
        headers = {name: value.get_secret_value() for name, value in settings.headers.items()}
        self._session = aiohttp.ClientSession(
            headers={"Content-Type": "application/json", **headers},
            timeout=aiohttp.ClientTimeout(_TIMEOUT_SECONDS),
        )

    async def post(self, body: bytes, headers: Mapping[str, str] | None = None) -> None:
        try:
            # A redirect would turn the POST into a GET, or take the headers' secrets elsewhere.
            async with self._session.post(self._url, data=body, headers=headers, allow_redirects=False) as reply:
                cause = f"it answered with status {reply.status}"
                if reply.status in _REFUSALS:
                    raise Refused(cause)
                if reply.status // 100 != 2:
                    raise Undelivered(cause, retry_after(reply.headers.get("Retry-After", ""), time.time()))
        except TimeoutError:
            raise Undelivered(f"it gave no answer in {_TIMEOUT_SECONDS} s") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise Undelivered(f"it cannot be reached ({type(error).__name__})") from None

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
