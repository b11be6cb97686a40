"""`streamscan init`: a commented configuration for a feed."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from streamscan.cli.common import say
from streamscan.cli.keys import FormatOption, SetOption, parse_keys


def init(
    feed: Annotated[Path, typer.Argument(metavar="FEED", help="A file of records.")],
    format_: FormatOption = None,
    set_: SetOption = None,
) -> None:
    """Print a commented configuration that suits a feed."""
    from streamscan.inference.description import describe
    from streamscan.inference.proposal import propose
    from streamscan.ingest.feed import Feed

    proposal = propose(feed, parse_keys(set_, format_))
    say(f"understood: {describe(Feed(proposal.table, proposal.settings))}")
    sys.stdout.buffer.write(proposal.to_yaml().encode())
