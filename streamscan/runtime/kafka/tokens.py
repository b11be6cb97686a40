"""Tokens for SASL OAUTHBEARER, from an OIDC token endpoint or from Amazon MSK's signer."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple
from urllib.parse import quote_plus

import aiohttp
from aiokafka.abc import AbstractTokenProvider

from streamscan.config.kafka import SaslSettings
from streamscan.errors import InputError
from streamscan.runtime import http

_RENEW_AFTER = 0.8  # of a token's life, as in Kafka's own client
_RETRY_SECONDS = 1  # aiokafka tries to connect ten times a second
_UNSTATED_LIFE_SECONDS = 60
_MAX_ANSWER_BYTES = 1 << 20

log = logging.getLogger(__name__)


class Grant(NamedTuple):
    token: str
    seconds: float
    """For which it is valid."""


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Each new connection asks for a token. A broker ends a connection whose token has expired, and so renews it."""

    def __init__(self, sasl: SaslSettings, clock: Callable[[], float] = time.time) -> None:
        if sasl.mechanism == "AWS_MSK_IAM" and not find_spec("aws_msk_iam_sasl_signer"):
            raise InputError("kafka.sasl.mechanism: AWS_MSK_IAM needs the extra `msk`: pip install '.[msk]'")
        self.sasl = sasl
        self._clock = clock
        self._turn = asyncio.Lock()
        self._token = self._fault = ""
        self._renew_at = self._expires_at = -math.inf

    async def token(self) -> str:
        """Raises ConnectionError, which aiokafka takes for a failure to connect, and tries again."""
        async with self._turn:
            if (now := self._clock()) >= self._renew_at:
                await self._renew(now)
        if self._clock() >= self._expires_at:
            raise ConnectionError(self._fault or "the token expired as it was issued")
        return self._token

    def extensions(self) -> dict[str, str]:
        return self.sasl.extensions

    async def _renew(self, now: float) -> None:
        try:
            grant = await (asyncio.to_thread(_sign, self.sasl.region) if self.sasl.region else _ask(self.sasl))
        except ConnectionError as error:
            self._renew_at = self._clock() + _RETRY_SECONDS
            if self._fault != (fault := f"no token for Kafka: {error}"):
                log.warning("%s", fault)
            self._fault = fault
        else:
            self._token, self._fault = grant.token, ""
            self._renew_at, self._expires_at = now + _RENEW_AFTER * grant.seconds, now + grant.seconds


async def _ask(sasl: SaslSettings) -> Grant:
    """The client credentials grant of RFC 6749, section 4.4."""
    assert sasl.token_url and sasl.client_id and sasl.client_secret
    headers = http.basic(quote_plus(sasl.client_id), quote_plus(sasl.client_secret.get_secret_value()))
    form = {"grant_type": "client_credentials"} | ({"scope": sasl.scope} if sasl.scope else {})
    try:
        async with (
            aiohttp.ClientSession() as session,
            http.request(session, "POST", sasl.token_url.get_secret_value(), data=form, headers=headers) as reply,
        ):
            status, answer = reply.status, await http.json_object(reply, _MAX_ANSWER_BYTES) or {}
    except http.Unreachable as error:
        raise ConnectionError(f"`token_url` was asked, but {error}") from None
    if status != 200 or not isinstance(token := answer.get("access_token"), str):
        cause = f" ({str(answer['error'])[:100]})" if "error" in answer else " and no token"
        raise ConnectionError(f"`token_url` answered with status {status}{cause}")
    life = str(answer.get("expires_in", "")).partition(".")[0]  # some send it as text
    return Grant(token, int(life) if life.isdecimal() and len(life) < 12 else _UNSTATED_LIFE_SECONDS)


def _sign(region: str) -> Grant:
    from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        token, expires_ms = generate_auth_token(region)
    except AttributeError:  # how the signer fails when there are none
        raise ConnectionError("no AWS credentials were found") from None
    except (BotoCoreError, ClientError, ValueError) as error:
        raise ConnectionError(f"the AWS credentials cannot be used: {error}") from None
    # The signer does not say when temporary credentials end, and botocore renews them with ten minutes to spare.
    return Grant(token, min(expires_ms / 1000 - time.time(), 300))


_providers: list[tuple[asyncio.AbstractEventLoop, TokenProvider]] = []


def shared_provider(sasl: SaslSettings) -> TokenProvider:
    """A worker has dozens of clients, and one token serves them all."""
    loop = asyncio.get_running_loop()
    for owner, provider in _providers:
        if owner is loop and provider.sasl == sasl:
            return provider
    _providers[:] = [*((o, p) for o, p in _providers if not o.is_closed()), (loop, provider := TokenProvider(sasl))]
    return provider
