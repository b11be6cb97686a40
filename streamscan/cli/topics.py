"""Feeds for `replay` and `evaluate`, which may be files or the history of topics."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamscan.cli.common import monitors_with_feeds, say
from streamscan.cli.keys import with_keys
from streamscan.errors import InputError

if TYPE_CHECKING:
    from streamscan.config.kafka import KafkaSettings
    from streamscan.config.monitor import MonitorSettings
    from streamscan.ingest.payloads.history import TopicHistory
    from streamscan.runtime.kafka.download import Needs

FromTopicOption = Annotated[
    bool,
    typer.Option("--from-topic", help="Read what each monitor's `topic` retains. It is implied if none has a `file`."),
]


def monitors_with_sources(
    config: Path, feed: Path | None, from_topic: bool, keys: dict[str, Any]
) -> list[tuple["MonitorSettings", Any]]:
    """Each monitor with `keys` set, and its topic's table, or None for its file."""
    from streamscan.config.load import load_config

    if feed and from_topic:
        raise InputError("name a feed or give --from-topic, not both")
    settings = load_config(config)
    on_kafka = [with_keys(monitor, keys) for monitor in settings.monitors if monitor.topic]
    if from_topic and not on_kafka:
        raise InputError(f"{config}: no monitor has a `topic`")
    if not from_topic and (feed or not on_kafka or any(monitor.file for monitor in settings.monitors)):
        return [(with_keys(monitor, keys), None) for monitor in monitors_with_feeds(config, feed)]
    for monitor in (monitor for monitor in settings.monitors if not monitor.topic):
        say(f"{monitor.name}: skipped, since it has no `topic`")
    return _with_tables(settings.kafka, on_kafka)


def _with_tables(kafka: "KafkaSettings", monitors: Sequence["MonitorSettings"]) -> list[tuple["MonitorSettings", Any]]:
    from streamscan.ingest.payloads.history import TopicTable
    from streamscan.ingest.payloads.reader import PayloadReader

    def history(topic: str) -> "TopicHistory":
        readers = [PayloadReader(monitor, {}) for monitor in monitors if monitor.topic == topic]
        return read_topic(kafka, topic, lambda b: {n for r in readers for n in r.needed_schemas(b.values, b.envelopes)})

    for monitor in monitors:
        if monitor.format.message in ("avro", "protobuf") and not kafka.schema_registry:
            raise InputError(f"--format message={monitor.format.message}: needs `kafka.schema_registry`")
        if monitor.shard_by == "partition":
            say(f"{monitor.name}: all partitions are scanned together here, though `run` scans each by itself")
    histories = {topic: history(topic) for topic in dict.fromkeys(str(monitor.topic) for monitor in monitors)}
    return [(monitor, TopicTable(histories[str(monitor.topic)], monitor)) for monitor in monitors]


def read_topic(kafka: "KafkaSettings", topic: str, needs: "Needs", newest: int | None = None) -> "TopicHistory":
    from rich.console import Console
    from rich.progress import Progress

    from streamscan.runtime.kafka.download import download

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(f"reading topic {topic}", total=1)
        history = download(kafka, topic, needs, newest, lambda share: bar.update(task, completed=share))
    say(f"topic {topic}: read {'all' if history.is_whole else 'a sample of'} {history.messages:,} messages")
    return history
