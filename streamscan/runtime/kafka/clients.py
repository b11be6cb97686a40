"""Makes aiokafka's clients with safe settings, and gets rid of them even when the broker is gone."""

import asyncio
import logging
from contextlib import suppress
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.conn import AIOKafkaConnection
from aiokafka.errors import KafkaConnectionError, KafkaError, ProducerFenced
from aiokafka.protocol.metadata import MetadataRequest

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.http import tls_context
from streamscan.runtime.kafka.tokens import shared_provider

FAULTS = (KafkaError, OSError)  # OSError includes timeouts
MAX_MESSAGE_BYTES = 8 << 20
TRANSACTION_SECONDS = 60
REQUEST_SECONDS = 5  # a frozen broker accepts connections, so only a timeout moves a client on to another
BATCH_BYTES = 256 << 10
POLL_MS = 250
_CLIENT_ID = "streamscan"
_STOP_SECONDS = 2

Client = TypeVar("Client", AIOKafkaConsumer, AIOKafkaProducer)

_lingering: set[asyncio.Task[None]] = set()


class _LastWord(logging.Handler):
    """aiokafka logs ten lines a second during an outage, yet only its log says why it could not connect."""

    cause = ""

    def emit(self, record: logging.LogRecord) -> None:
        if str(record.msg).startswith("Unable connect") and isinstance(record.args, tuple):
            error = record.args[-1]
            self.cause = str(error) or type(error).__name__


_last_word = _LastWord()
logging.getLogger("aiokafka").addHandler(_last_word)
logging.getLogger("aiokafka").propagate = False


_send = AIOKafkaConnection.send


def _send_without_creating_topics(self: AIOKafkaConnection, request: Any, *arguments: Any, **options: Any) -> Any:
    """aiokafka has no `allow.auto.create.topics`. Other clients in this process are not affected."""
    if isinstance(request, MetadataRequest) and self._client_id == _CLIENT_ID:
        request._allow_auto_topic_creation = False
    return _send(self, request, *arguments, **options)


AIOKafkaConnection.send = _send_without_creating_topics


def ignore_echoes(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """An exception handler for the loop. aiokafka also sets each fault that we handle on futures that no one awaits."""
    if not isinstance(context.get("exception"), KafkaError):
        loop.default_exception_handler(context)


def explain(error: BaseException) -> str:
    if isinstance(error, ProducerFenced):
        return "another worker has taken over, or the transaction timed out"
    if isinstance(error, KafkaConnectionError) and "bootstrap" in str(error):
        return f"no broker could be reached ({_last_word.cause or 'no answer'})"
    if type(error) is KafkaError and error.__cause__:  # aiokafka's "unexpected error"
        return explain(error.__cause__)
    if isinstance(error, TimeoutError):
        return "Kafka did not answer in time"
    return str(error) or type(error).__name__


def connection(kafka: KafkaSettings) -> dict[str, Any]:
    """The arguments that every client takes."""
    transport = "SSL" if kafka.tls else "PLAINTEXT"
    options = {
        "bootstrap_servers": kafka.brokers,
        "client_id": _CLIENT_ID,
        "request_timeout_ms": REQUEST_SECONDS * 1000,
        "security_protocol": f"SASL_{transport}" if kafka.sasl else transport,
        "ssl_context": tls_context(kafka.tls, "kafka.tls") if kafka.tls else None,
    }
    if kafka.sasl and kafka.sasl.password is None:
        options |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": shared_provider(kafka.sasl)}
    elif kafka.sasl and kafka.sasl.password is not None:
        options["sasl_mechanism"] = kafka.sasl.mechanism
        options["sasl_plain_username"] = kafka.sasl.username
        options["sasl_plain_password"] = kafka.sasl.password.get_secret_value()
    return options


async def consumer(kafka: KafkaSettings, **options: Any) -> AIOKafkaConsumer:
    """It reads committed bytes only, and neither commits nor resets offsets by itself."""
    defaults = {
        "enable_auto_commit": False,
        "auto_offset_reset": "none",
        "isolation_level": "read_committed",
        "fetch_max_wait_ms": POLL_MS,
        "fetch_max_bytes": 8 << 20,
    }
    return await _started(AIOKafkaConsumer(**(connection(kafka) | defaults | options)))


async def producer(kafka: KafkaSettings, batch_bytes: int = BATCH_BYTES, **options: Any) -> AIOKafkaProducer:
    """Starting one with a `transactional_id` fences every earlier one with that id."""
    return await _started(
        AIOKafkaProducer(
            **connection(kafka),
            enable_idempotence=True,
            transaction_timeout_ms=TRANSACTION_SECONDS * 1000,
            max_request_size=MAX_MESSAGE_BYTES,
            max_batch_size=min(batch_bytes, BATCH_BYTES),
            retry_backoff_ms=20,
            **options,
        )
    )


async def _started(client: Client) -> Client:
    try:
        async with asyncio.timeout(TRANSACTION_SECONDS):
            await client.start()
    except BaseException:
        await dismiss(client)
        raise
    return client


async def dismiss(client: AIOKafkaConsumer | AIOKafkaProducer | None) -> None:
    """Stopping waits for the broker. If that is away, it goes on in the background."""

    async def stop() -> None:
        with suppress(*FAULTS):
            await client.stop()  # type: ignore[union-attr]

    if client is not None:
        task = asyncio.create_task(stop())
        _lingering.add(task)
        task.add_done_callback(_lingering.discard)
        await asyncio.wait([task], timeout=_STOP_SECONDS)
