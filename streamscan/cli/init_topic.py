"""`streamscan init --topic`: a commented configuration for a Kafka topic."""

from pathlib import Path
from typing import Any

import yaml

from streamscan.cli.topics import read_topic
from streamscan.config.kafka import KafkaSettings
from streamscan.config.load import load_config, load_kafka
from streamscan.errors import InputError
from streamscan.inference.proposal import Proposal
from streamscan.inference.topic import propose_for_topic
from streamscan.ingest.payloads.framing import schema_ids
from streamscan.ingest.payloads.history import Block

SAMPLE_MESSAGES = 100_000
_FLAGS = {"kafka.brokers": "--brokers", "kafka.schema_registry.url": "--registry", "monitors[0].topic": "--topic"}


def sample_topic(
    topic: str, brokers: str | None, registry: str | None, config: Path | None, keys: dict[str, Any]
) -> tuple[Proposal, str]:
    """The monitor, and the `kafka` section to print with it."""
    if config and (brokers or registry):
        raise InputError("give -c, or --brokers and --registry, not both")
    kafka, section = _from_flags(topic, brokers, registry)
    if config:
        kafka, section = load_kafka(config)
    history = read_topic(kafka, topic, _framed, SAMPLE_MESSAGES)
    return propose_for_topic(history, keys), section


def _framed(block: Block) -> set[int]:
    return schema_ids([*block.values, *filter(None, block.keys)])


def _from_flags(topic: str, brokers: str | None, registry: str | None) -> tuple[KafkaSettings, str]:
    section: dict[str, Any] = {"brokers": brokers or KafkaSettings().brokers}
    section |= {"schema_registry": {"url": registry}} if registry else {}
    try:
        kafka = load_config({"kafka": section, "monitors": [{"name": "any", "topic": topic, "slice": "1d"}]}).kafka
    except InputError as error:
        message = str(error)
        for key, flag in _FLAGS.items():
            message = message.replace(f"configuration: {key}", flag)
        raise InputError(message) from None
    return kafka, yaml.safe_dump({"kafka": section})
