"""`streamscan init`: a commented configuration for a feed."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from streamscan.cli.common import is_parameter_file, say
from streamscan.cli.keys import FormatOption, SetOption, parse_keys
from streamscan.errors import InputError


def init(
    feed: Annotated[Path, typer.Argument(metavar="FEED", help="A file of records, or a SaTScan .prm file.")],
    format_: FormatOption = None,
    set_: SetOption = None,
) -> None:
    """Print a commented configuration that suits a feed."""
    if is_parameter_file(feed):
        return _translate(feed, bool(format_ or set_))
    from streamscan.inference.description import describe
    from streamscan.inference.proposal import propose
    from streamscan.ingest.feed import Feed

    proposal = propose(feed, parse_keys(set_, format_))
    say(f"understood: {describe(Feed(proposal.table, proposal.settings))}")
    sys.stdout.buffer.write(proposal.to_yaml().encode())
    return None


def _translate(path: Path, has_keys: bool) -> None:
    from streamscan.inference.satscan import configuration_of

    if has_keys:
        raise InputError("--set and --format do not apply to a parameter file; edit the configuration that it gives")
    text, notes = configuration_of(path)
    for note in notes:
        say(note)
    sys.stdout.buffer.write(text.encode())
