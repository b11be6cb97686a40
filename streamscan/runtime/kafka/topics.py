"""Looks topics up without creating them by accident, and creates streamscan's own."""

import asyncio
import logging
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import (
    InvalidConfigurationError,
    InvalidRequestError,
    KafkaConnectionError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
    for_code,
)
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest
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
_DEFAULT_LIMIT = 1_000_000  # bytes in a message, where the topic's settings may not be read
_CREATE_SECONDS = 30
_SETTING_REFUSED = (InvalidConfigurationError.errno, InvalidRequestError.errno, PolicyViolationError.errno)

log = logging.getLogger(__name__)


class TopicAdmin:
    def __init__(self, kafka: KafkaSettings, patience: float = 5) -> None:
        """Entering tries to connect for `patience` seconds. Kafka's faults leave the block as `RunError`."""
        self.kafka = kafka
        self._patience = patience
        self._client = AIOKafkaClient(**clients.connection(kafka))
        self._answered: int | None = None  # the broker that did so last

    async def __aenter__(self) -> Self:
        await self.connect()
        return self

    async def connect(self) -> None:
        deadline = asyncio.get_running_loop().time() + self._patience
        while True:
            try:
                await self._bootstrap()
            except clients.FAULTS as error:
                if asyncio.get_running_loop().time() >= deadline:
                    raise RunError(f"Kafka at {self.kafka.brokers}: {clients.explain(error)}") from None
                await asyncio.sleep(1)
            else:
                return

    async def _bootstrap(self) -> None:
        """aiokafka takes the refusal of a token for consent. It shows only in an answer that names no broker."""
        await self._client.bootstrap()
        if self.kafka.sasl and self.kafka.sasl.password is None and not self._client.cluster.brokers():
            raise ConnectionError("the broker refuses the token; check its scope, audience and `extensions`")

    async def close(self) -> None:
        await self._client.close()

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        await self.close()
        if isinstance(error, clients.FAULTS):
            raise RunError(f"Kafka at {self.kafka.brokers}: {clients.explain(error)}") from error

    async def partitions(self, topics: Iterable[str]) -> dict[str, int]:
        """How many partitions each topic has. One that does not exist is left out."""
        found = (await self._ask(MetadataRequest(list(topics), allow_auto_topic_creation=False)))["topics"]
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
        policy = (await self._setting([topic], "cleanup.policy")).get(topic)
        if policy is None:
            raise RunError(f"cannot check that topic {topic} is compacted; grant this user DescribeConfigs on it")
        if policy != "compact":
            raise RunError(f"topic {topic} must have cleanup.policy=compact, or Kafka would delete the state")

    async def limits(self, topics: Collection[str]) -> dict[str, int]:
        """The most bytes that one message may have in each topic."""
        found = await self._setting(topics, "max.message.bytes")
        return {topic: min(int(found.get(topic, _DEFAULT_LIMIT)), clients.MAX_MESSAGE_BYTES) for topic in topics}

    async def _setting(self, topics: Iterable[str], name: str) -> dict[str, str]:
        """A topic is left out if this user may not read its settings."""
        request = DescribeConfigsRequest([(ConfigResourceType.TOPIC.value, topic, [name]) for topic in topics])
        found: dict[str, str] = {}
        for resource in (await self._ask(request))["resources"]:
            if resource["error_code"] not in (0, TopicAuthorizationFailedError.errno):
                raise for_code(resource["error_code"])(resource["resource_name"])
            for entry in resource["config_entries"]:
                if entry["config_value"]:  # a hosted broker may hide it
                    found[resource["resource_name"]] = entry["config_value"]
        return found

    async def _create(self, topic: str, settings: Mapping[str, str], partitions: int) -> None:
        code, cause = await self._ask_to_create(topic, settings, partitions)
        if code in _SETTING_REFUSED:
            code, cause = await self._ask_to_create(topic, await self._allowed(topic, settings, partitions), partitions)
        if not code:
            log.info("created topic %s", topic)
        elif code != TopicAlreadyExistsError.errno:
            raise RunError(f"cannot create topic {topic}: {cause}")

    async def _allowed(self, topic: str, settings: Mapping[str, str], partitions: int) -> dict[str, str]:
        """Hosted brokers fix or bound some settings. Only compaction is essential, so the others are tried in turn."""
        allowed = {name: value for name, value in settings.items() if name == "cleanup.policy"}
        if (await self._ask_to_create(topic, allowed, partitions, trial=True))[0]:
            return allowed
        for name in sorted(settings.keys() - allowed.keys()):
            code, cause = await self._ask_to_create(topic, allowed | {name: settings[name]}, partitions, trial=True)
            if code in _SETTING_REFUSED:
                log.warning(
                    "topic %s: the broker refuses %s=%s, so its own holds: %s", topic, name, settings[name], cause
                )
            else:
                allowed[name] = settings[name]
        return allowed

    async def _ask_to_create(
        self, topic: str, settings: Mapping[str, str], partitions: int, trial: bool = False
    ) -> tuple[int, str]:
        """The broker's error code, and its words."""
        wish: tuple[Any, ...] = (topic, partitions, BROKER_DEFAULT, [], list(settings.items()))
        request = CreateTopicsRequest([wish], timeout=_CREATE_SECONDS * 1000, validate_only=trial)
        if controller := self._client.cluster.controller:  # with ZooKeeper, no other broker will do
            self._answered = controller.nodeId
        (outcome,) = (await self._ask(request))["topic_errors"]
        if (code := outcome["error_code"]) and for_code(code).retriable:
            raise for_code(code)(topic)
        return code, outcome["error_message"] or for_code(code).__name__

    async def _ask(self, request: object) -> dict[str, Any]:
        """Any broker will do, so this fails only if none answers."""
        if not self._client.cluster.brokers():
            await self._bootstrap()
        fault: Exception = KafkaConnectionError("the cluster names no broker")
        for node in sorted((b.nodeId for b in self._client.cluster.brokers()), key=lambda n: n != self._answered):
            try:
                reply = await self._client.send(node, request)
            except clients.FAULTS as error:
                fault = error
            else:
                self._answered = node
                return reply.to_object()
        await self._bootstrap()  # the brokers may have come back at other addresses
        raise fault
