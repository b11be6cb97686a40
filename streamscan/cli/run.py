"""`streamscan run`: the daemon."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamscan.cli.common import ConfigOption
from streamscan.errors import InputError, RunError, printable

if TYPE_CHECKING:
    from streamscan.alerts.alert import Alert
    from streamscan.config.service import Config

_printing = threading.Lock()


class LogFormat(StrEnum):
    text = "text"
    json = "json"


def run(
    config: ConfigOption,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve HTTP here, in place of `http.listen`.")
    ] = None,
    log_format: Annotated[LogFormat, typer.Option(help="The form of the log on standard error.")] = LogFormat.text,
) -> None:
    """Watch Kafka topics, growing files or standard input, and publish alerts."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a request to reload must not end a daemon that is still starting

    from streamscan.runtime.status.logs import start_logging

    settings = _load(config, listen)
    start_logging(settings, as_json=log_format is LogFormat.json)

    from streamscan.runtime.daemon import run_daemon

    try:
        run_daemon(settings, lambda: _load(config, listen), state_file(config, settings), _announce)
    except (InputError, RunError, OSError) as error:
        if log_format is LogFormat.text:
            raise
        logging.getLogger(__name__).error("%s", error)  # the line that a log collector needs most
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def _load(path: Path, listen: str | None) -> "Config":
    from streamscan.config.kafka import split_address
    from streamscan.config.load import load_config

    settings = load_config(path)
    if not listen:
        return settings
    try:
        split_address(listen)
    except ValueError:
        raise InputError("--listen: must be a host and a port, like 127.0.0.1:9464") from None
    return settings.model_copy(update={"http": settings.http.model_copy(update={"listen": listen})})


def _announce(alerts: Iterable["Alert"]) -> None:
    print_as_they_come((alert, alert.to_json()) for alert in alerts)


def state_file(path: Path, config: "Config") -> Path:
    return config.state or path.with_suffix(".db")


def print_as_they_come(alerts: Iterable[tuple["Alert", str]]) -> None:
    """Rows of a table that has no end on a terminal; otherwise JSON Lines."""
    text = "".join(f"{_row(alert) if sys.stdout.isatty() else line}\n" for alert, line in alerts)
    encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"  # JSON is UTF-8 in any locale
    try:
        with _printing:
            sys.stdout.buffer.write(text.encode(encoding, "backslashreplace"))
            sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        raise RunError(f"cannot write to standard output: {error.strerror}") from None


def _row(alert: "Alert") -> str:
    return printable(f"{alert.time}  {alert.status:<6}  {alert.monitor:<14}  {alert.detector:<8}  {alert.summary}")
