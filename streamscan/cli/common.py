"""Arguments and display that several commands share."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamscan.errors import InputError, printable

if TYPE_CHECKING:
    from streamscan.config.monitor import MonitorSettings

ConfigOption = Annotated[Path, typer.Option("--config", "-c", metavar="CONFIG", help="The configuration file.")]
FeedArgument = Annotated[
    Path | None, typer.Argument(metavar="[FEED]", help="A feed to read in place of the monitors' `file`.")
]


def say(text: str) -> None:
    """A line for the user, on standard error."""
    print(printable(text), file=sys.stderr)


def print_results(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> None:
    """A table of `columns` on a terminal; otherwise every field, as JSON Lines."""
    if not sys.stdout.isatty():
        for row in rows:
            print(json.dumps(row, ensure_ascii=False, separators=(",", ":"), allow_nan=False))
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*(column.replace("_", " ") for column in columns), box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(_cell(row[column])) for column in columns))
    Console().print(table)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return "-" if value is None else printable(str(value))


def monitors_with_feeds(config: Path, feed: Path | None) -> list["MonitorSettings"]:
    """The configured monitors that have a file to read, which is `feed` if one is given."""
    from streamscan.config.load import load_config

    monitors = [m.model_copy(update={"file": feed}) if feed else m for m in load_config(config).monitors]
    if not any(monitor.file for monitor in monitors):
        raise InputError(f"{config}: no monitor has a `file`; add one, or name a feed on the command line")
    for monitor in monitors:
        if not monitor.file:
            say(f"{monitor.name}: skipped, since it has no `file`")
    return [monitor for monitor in monitors if monitor.file]
