"""The one way in which streamscan calls a web service: a sink, the schema registry or a token endpoint."""

import base64
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import aiohttp
import msgspec

from streamscan.config.kafka import TlsSettings
from streamscan.errors import InputError

TIMEOUT_SECONDS = 10


class Unreachable(ConnectionError):
    """The message says why. It never holds the address, which may hold a token."""


@asynccontextmanager
async def request(
    session: aiohttp.ClientSession, method: str, url: str, **options: Any
) -> AsyncIterator[aiohttp.ClientResponse]:
    """A redirect would turn a POST into a GET, or take the headers' secrets elsewhere, so none is followed."""
    proxy, timeout = proxy_for(url), aiohttp.ClientTimeout(TIMEOUT_SECONDS)
    way = " through the proxy" if proxy else ""
    try:
        async with session.request(
            method, url, proxy=proxy, timeout=timeout, allow_redirects=False, **options
        ) as reply:
            yield reply
    except TimeoutError:
        raise Unreachable(f"it gave no answer{way} in {TIMEOUT_SECONDS} s") from None
    except aiohttp.ClientConnectorCertificateError as error:
        cause = getattr(error.certificate_error, "verify_message", "")
        raise Unreachable(f"its certificate is not trusted ({cause})") from None
    except aiohttp.ClientHttpProxyError as error:
        raise Unreachable(f"the proxy answered with status {error.status}") from None
    except (aiohttp.ClientError, ValueError) as error:
        raise Unreachable(f"it cannot be reached{way} ({type(error).__name__})") from None


def proxy_for(url: str) -> str | None:
    """By HTTPS_PROXY, HTTP_PROXY and NO_PROXY. aiohttp's own `trust_env` would also send what ~/.netrc holds."""
    address = urlsplit(url)
    if not (proxy := getproxies().get(address.scheme)) or proxy_bypass(address.netloc.rpartition("@")[2]):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


async def json_object(reply: aiohttp.ClientResponse, limit: int) -> dict[str, Any] | None:
    """Empty if the body is anything else, and None if it has more than `limit` bytes."""
    body = bytearray()
    async for block in reply.content.iter_any():
        body += block
        if len(body) > limit:
            return None
    try:
        return msgspec.json.decode(body, type=dict)
    except (ValueError, RecursionError):
        return {}


def basic(user: str, password: str) -> dict[str, str]:
    return {"Authorization": f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"}


@cache
def tls_context(tls: TlsSettings, key: str) -> ssl.SSLContext:
    """`key` says where in the configuration these settings are."""
    files = f"{key}.ca: {tls.ca}"
    try:
        context = ssl.create_default_context(cafile=tls.ca)
        if tls.certificate:
            files = f"{key}.certificate and key: {tls.certificate}"
            password = tls.key_password.get_secret_value() if tls.key_password else ""  # never prompt
            context.load_cert_chain(tls.certificate, tls.key, password)
    except OSError as error:
        raise InputError(f"{files}: cannot be used: {error.strerror}") from None
    return context
