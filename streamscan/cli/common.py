"""Arguments and display that several commands share."""

import json
import os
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
_UNWRITTEN_FORMS = (".pdf", ".png", ".docx", ".xlsx")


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


def is_parameter_file(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".prm"


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Before the work, not after it."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: {'this is a folder' if path.is_dir() else 'its folder does not exist'}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path}: no permission to write it")
        if path.suffix.lower() in _UNWRITTEN_FORMS:
            raise InputError(f"{path}: no {path.suffix} can be written; a report is .html, .csv or .geojson")
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already uses that file, and will not overwrite it")
        taken.add(path.resolve())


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
