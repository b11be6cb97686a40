"""`streamscan init`: a commented configuration for a feed."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from streamscan.cli.common import is_parameter_file, say
from streamscan.cli.keys import FormatOption, SetOption, parse_keys
from streamscan.errors import InputError


def init(
    feed: Annotated[
        Path | None, typer.Argument(metavar="[FEED]", help="A file of records, or a SaTScan .prm file.")
    ] = None,
    topic: Annotated[str | None, typer.Option(metavar="NAME", help="Sample this Kafka topic in place of FEED.")] = None,
    brokers: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="The topic's cluster.")] = None,
    registry: Annotated[str | None, typer.Option(metavar="URL", help="The topic's schema registry.")] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="CONFIG", help="Reach the topic by this `kafka` section.")
    ] = None,
    format_: FormatOption = None,
    set_: SetOption = None,
) -> None:
    """Print a commented configuration that suits a feed or a topic."""
    from streamscan.inference.description import describe
    from streamscan.inference.proposal import propose
    from streamscan.ingest.feed import Feed

    if bool(feed) == bool(topic) or (feed and (brokers or registry or config)):
        raise InputError("name either a feed, or a topic with --topic and the flags that reach it")
    if feed and is_parameter_file(feed):
        return _translate(feed, bool(format_ or set_))
    if topic:
        from streamscan.cli.init_topic import sample_topic

        proposal, kafka = sample_topic(topic, brokers, registry, config, parse_keys(set_, format_))
    else:
        proposal, kafka = propose(feed, parse_keys(set_, format_)), ""
    say(f"understood: {describe(Feed(proposal.table, proposal.settings))}")
    sys.stdout.buffer.write((proposal.to_yaml() + kafka).encode())
    return None


def _translate(path: Path, has_keys: bool) -> None:
    from streamscan.inference.satscan import configuration_of

    if has_keys:
        raise InputError("--set and --format do not apply to a parameter file; edit the configuration that it gives")
    text, notes = configuration_of(path)
    for note in notes:
        say(note)
    sys.stdout.buffer.write(text.encode())
