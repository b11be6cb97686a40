"""`streamscan init`: a commented configuration for a feed."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from streamscan.errors import InputError

FormatOption = Annotated[
    list[str] | None,
    typer.Option("--format", metavar="KEY=VALUE", help="Resolve an ambiguous file, as in date_order=dmy."),
]


def init(
    feed: Annotated[Path, typer.Argument(metavar="FEED", help="A file of records.")],
    format_: FormatOption = None,
) -> None:
    """Print a commented configuration that suits a feed."""
    from streamscan.inference.proposal import propose

    sys.stdout.buffer.write(propose(feed, parse_format(format_)).to_yaml().encode())


def parse_format(pairs: list[str] | None) -> dict[str, Any]:
    """The keys of a monitor's `format`, validated."""
    from pydantic import ValidationError

    from streamscan.config.reading import FormatSettings

    given = dict(pair.partition("=")[::2] for pair in pairs or ())
    for key in given.keys() - FormatSettings.model_fields.keys():
        raise InputError(f"--format {key}: unknown key; use one of {', '.join(FormatSettings.model_fields)}")
    try:
        return FormatSettings.model_validate(given).model_dump(exclude_unset=True)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        cause = error["msg"].replace("Input should", "must").removeprefix("Value error, ")
        raise InputError(f"--format {error['loc'][0]}: {cause}") from None
