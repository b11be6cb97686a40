"""Fetches schemas from a Confluent-compatible registry. An id never changes its meaning, so each is fetched once."""

import asyncio
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import aiohttp
import msgspec

from streamscan.config.kafka import RegistrySettings
from streamscan.errors import RunError
from streamscan.ingest.payloads.framing import Registered, Schema, compile_schema
from streamscan.runtime import http

MAX_SCHEMA_BYTES = 4 << 20  # with its references
MAX_REFERENCES = 200
_MOST_CACHED = 1000
_REPLICATION_SECONDS = 3  # for which a registry's replica may not know a schema that was just registered
_UNKNOWN_SECONDS = 60  # after which an id that it did not know is asked for again
_NOT_FOUND = (40401, 40402, 40403)  # subject, version, schema; a bare 404 is more likely a wrong address


class RegistryFault(Exception):
    """The registry has not said what a schema is, so its messages must wait."""


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Answer(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Unknown(ValueError):
    pass


class SchemaRegistry:
    """One reader's view of it."""

    def __init__(self, settings: RegistrySettings | None, clock: Callable[[], float] = time.monotonic) -> None:
        self.schemas: dict[int, Registered] = {}
        self._settings = settings
        self._clock = clock
        self._missed: dict[int, float] = {}  # when the registry first said that it has no such schema
        self._options: dict[str, Any] = {"headers": {}}
        if settings and settings.token:
            self._options["headers"] = {"Authorization": f"Bearer {settings.token.get_secret_value()}"}
        if settings and settings.username and settings.password:
            self._options["headers"] = http.basic(settings.username, settings.password.get_secret_value())
        if settings and settings.tls:
            self._options["ssl"] = http.tls_context(settings.tls, "kafka.schema_registry.tls")

    async def fetch(self, ids: set[int]) -> bool:
        """Put these into `schemas`, or raise RegistryFault. False means that some must be asked for again shortly."""
        if not ids or not self._settings:
            return True
        self._forget(keep=ids)
        if wanted := sorted(ids - self.schemas.keys()):
            async with aiohttp.ClientSession() as session:
                for number in wanted:
                    await self._fetch(session, number)
        return ids <= self.schemas.keys()

    def _forget(self, keep: set[int]) -> None:
        oldest = self._clock() - _UNKNOWN_SECONDS
        stale = {number for number, since in self._missed.items() if since < oldest and number in self.schemas}
        crowd = self.schemas.keys() - keep if len(self.schemas) > _MOST_CACHED else set()
        for number in stale | crowd:
            self.schemas.pop(number)
            self._missed.pop(number, None)

    async def _fetch(self, session: aiohttp.ClientSession, number: int) -> None:
        try:
            answer = await self._ask(session, f"schemas/ids/{number}")
            references: dict[str, str] = {}
            await self._follow(session, answer, references, set())
            schema = Schema((answer.schema_type or "avro").lower(), answer.schema, references)
            self.schemas[number] = await asyncio.to_thread(compile_schema, number, schema)
            self._missed.pop(number, None)
        except _Unknown as error:
            if (now := self._clock()) - self._missed.setdefault(number, now) >= _REPLICATION_SECONDS:
                self.schemas[number] = Registered(None, None, f"schema {number} is not in the registry{error}")
        except ValueError as error:
            self.schemas[number] = Registered(None, None, f"schema {number} cannot be used: {error}")
        except http.Unreachable as error:
            raise RegistryFault(f"the schema registry did not give schema {number}: {error}") from None
        except (RunError, OSError) as error:
            raise RegistryFault(f"schema {number} could not be compiled: {error}") from None

    async def _follow(
        self, session: aiohttp.ClientSession, answer: _Answer, found: dict[str, str], seen: set[str]
    ) -> None:
        for reference in answer.references or ():
            if reference.name in seen:
                continue
            seen.add(reference.name)
            if len(seen) > MAX_REFERENCES or sum(map(len, found.values())) > MAX_SCHEMA_BYTES:
                raise ValueError(
                    f"its references pass the limit of {MAX_REFERENCES}, or of {MAX_SCHEMA_BYTES >> 20} MiB"
                )
            path = f"subjects/{quote(reference.subject, safe='')}/versions/{reference.version}?deleted=true"
            inner = await self._ask(session, path, f" with its reference {reference.name!r}")
            await self._follow(session, inner, found, seen)
            found[reference.name] = inner.schema

    async def _ask(self, session: aiohttp.ClientSession, path: str, what: str = "") -> _Answer:
        assert self._settings
        url = f"{self._settings.url.get_secret_value().rstrip('/')}/{path}"
        async with http.request(session, "GET", url, **self._options) as reply:
            status, body = reply.status, await http.json_object(reply, MAX_SCHEMA_BYTES)
        if status == 200 and body is None:
            raise ValueError(f"it is larger than the limit of {MAX_SCHEMA_BYTES >> 20} MiB")
        if status == 404 and body and body.get("error_code") in _NOT_FOUND:
            raise _Unknown(what)
        if status != 200:
            advice = {401: "; check its credentials", 403: "; check this user's rights", 404: "; check its `url`"}
            raise http.Unreachable(f"it answered with status {status}{advice.get(status, '')}")
        try:
            return msgspec.convert(body, _Answer)
        except msgspec.ValidationError:
            raise http.Unreachable("its answer is not a schema; check its `url`") from None
