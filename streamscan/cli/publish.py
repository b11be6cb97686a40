"""`streamscan publish`: a historical feed into its Kafka topic."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamscan.cli.common import ConfigOption, FeedArgument, say
from streamscan.errors import InputError

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

    from streamscan.config.monitor import MonitorSettings


def publish(
    config: ConfigOption,
    feed: FeedArgument = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="N", help="Play event time N times faster than life. By default, without waiting."),
    ] = None,
) -> None:
    """Replay a historical feed into its Kafka topic."""
    import asyncio
    from functools import partial

    from rich.console import Console
    from rich.progress import Progress

    from streamscan.config.load import load_config
    from streamscan.ingest.feed import Feed
    from streamscan.runtime.kafka.publish import publish as send
    from streamscan.runtime.tasks import together

    if speed is not None and not speed > 0:
        raise InputError("--speed: must be more than 0")
    settings, console = load_config(config), Console(stderr=True)
    feeds = {topic: Feed(*found) for topic, found in _feeds_by_topic(config, feed, settings.monitors).items()}
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        shown = {topic: partial(_advance, bar, bar.add_task(topic, total=None)) for topic in feeds}
        asyncio.run(together(send(settings.kafka, topic, feeds[topic], speed, shown[topic]) for topic in feeds))
    for topic, source in feeds.items():
        for line in source.tally.report():
            say(line)
        say(f"published {source.tally.used + source.tally.filtered:,} records to topic {topic}")


def _advance(bar: "Progress", task: "TaskID", share: float) -> None:
    bar.update(task, completed=share, total=1)


def _feeds_by_topic(
    config: Path, feed: Path | None, monitors: tuple["MonitorSettings", ...]
) -> dict[str, tuple[Path, "MonitorSettings"]]:
    """A topic that several monitors share is filled once, with every stream."""
    feeds: dict[str, tuple[Path, MonitorSettings]] = {}
    for monitor in monitors:
        if monitor.topic and (path := feed or monitor.file):
            if monitor.format.message != "json" or monitor.format.records or monitor.reads("$key", "$headers"):
                raise InputError(f"{config}: `publish` writes plain JSON records, which {monitor.name!r} does not read")
            feeds.setdefault(monitor.topic, (path, monitor.model_copy(update={"streams": None})))
    if not feeds:
        raise InputError(f"{config}: no monitor has both a `topic` and a feed; add `topic`, or name a feed")
    return feeds
