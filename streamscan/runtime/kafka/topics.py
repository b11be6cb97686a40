"""Looks topics up without creating them by accident, and creates streamscan's own."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Self

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import TopicAlreadyExistsError, TopicAuthorizationFailedError, for_code
from aiokafka.protocol.metadata import MetadataRequest

from streamscan.config.kafka import KafkaSettings
from streamscan.errors import RunError
from streamscan.runtime.kafka import clients

BROKER_DEFAULT = -1
DEAD_LETTER_TOPIC = {"max.message.bytes": str(clients.MAX_MESSAGE_BYTES)}
OUTPUT_TOPIC = DEAD_LETTER_TOPIC | {"retention.ms": "-1"}  # alerts are small, and a dead sink may need old ones
STATE_TOPIC = DEAD_LETTER_TOPIC | {
    "cleanup.policy": "compact",
    "segment.bytes": str(128 << 20),  # the open segment is never compacted
    "segment.ms": str(3_600_000),
}
_REQUEST_SECONDS = 5
_CREATE_SECONDS = 30

log = logging.getLogger(__name__)


class Topics:
    def __init__(self, kafka: KafkaSettings, patience: float = 5) -> None:
        """Entering tries to connect for `patience` seconds. Kafka's faults leave the block as `RunError`."""
        self.kafka = kafka
        self._patience = patience
        self._client = AIOKafkaClient(**clients.connection(kafka), request_timeout_ms=_REQUEST_SECONDS * 1000)

    async def __aenter__(self) -> Self:
        deadline = asyncio.get_running_loop().time() + self._patience
        while True:
            try:
                await self._client.bootstrap()
            except clients.FAULTS as error:
                if asyncio.get_running_loop().time() >= deadline:
                    raise RunError(f"Kafka at {self.kafka.brokers}: {clients.explain(error)}") from None
                await asyncio.sleep(1)
            else:
                return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        await self._client.close()
        if isinstance(error, clients.FAULTS):
            raise RunError(f"Kafka at {self.kafka.brokers}: {clients.explain(error)}") from error

    async def partitions(self, topics: Iterable[str]) -> dict[str, int]:
        """How many partitions each topic has. One that does not exist is left out."""
        request = MetadataRequest(list(topics), allow_auto_topic_creation=False)
        reply = await self._client.send(self._client.get_random_node(), request)
        found = reply.to_object()["topics"]
        for topic in found:
            if topic["error_code"] == TopicAuthorizationFailedError.errno:
                raise RunError(f"this user may not use topic {topic['topic']}")
        return {topic["topic"]: len(topic["partitions"]) for topic in found if topic["partitions"]}

    async def ensure(self, topic: str, settings: Mapping[str, str], partitions: int = BROKER_DEFAULT) -> int:
        """Create the topic unless it exists. Returns how many partitions it has."""
        if not await self.partitions([topic]):
            await self._create(topic, settings, partitions)
        return await asyncio.wait_for(self.wait_for(topic), _CREATE_SECONDS)

    async def wait_for(self, topic: str) -> int:
        while not (found := await self.partitions([topic])):  # noqa: ASYNC110 (no event tells of it)
            await asyncio.sleep(0.2)
        return found[topic]

    async def ensure_state(self) -> None:
        topic, wanted = self.kafka.state_topic, self.kafka.state_partitions
        if (found := await self.ensure(topic, STATE_TOPIC, wanted)) != wanted:
            raise RunError(
                f"topic {topic} has {found} partitions, but `kafka.state_partitions` is {wanted}; "
                "their number decides where state is kept, so it must stay what it first was"
            )
        async with self._admin() as admin:
            question = ConfigResource(ConfigResourceType.TOPIC, topic, {"cleanup.policy": None})
            (reply,) = await admin.describe_configs([question])
        for entry in reply.to_object()["resources"][0]["config_entries"]:
            if entry["config_value"] != "compact":
                raise RunError(f"topic {topic} must have cleanup.policy=compact, or Kafka would delete the state")

    async def _create(self, topic: str, settings: Mapping[str, str], partitions: int) -> None:
        wish = NewTopic(topic, 1, 1, topic_configs=dict(settings))
        wish.num_partitions, wish.replication_factor = partitions, BROKER_DEFAULT  # its constructor refuses -1
        async with self._admin() as admin:
            ((_, code, message),) = (await admin.create_topics([wish])).topic_errors
        if not code:
            log.info("created topic %s", topic)
        elif code != TopicAlreadyExistsError.errno:
            raise RunError(f"cannot create topic {topic}: {message or for_code(code).__name__}")

    @asynccontextmanager
    async def _admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        admin = AIOKafkaAdminClient(**clients.connection(self.kafka))
        try:
            await admin.start()
            yield admin
        finally:
            await admin.close()
