"""The `streamscan` command. Each subcommand imports its libraries when it runs, so that start-up is quick."""

import atexit
import gc
import os
import sys
from importlib import import_module

import typer

from streamscan.errors import InputError, RunError, printable

COMMANDS = (
    "demo",
    "replay",
    "init",
    "check",
    "run",
    "publish",
    "alerts",
    "test_alert",
    "scan",
    "plan",
    "evaluate",
    "forecast",
)


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Find bursts, gaps and clusters in event streams, at the false-alarm rate you set.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name.replace("_", "-"))(getattr(import_module(f"streamscan.cli.{name}"), name))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"streamscan {version('streamscan')}")
        raise typer.Exit


def _options(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Show the version."),
) -> None:
    pass


def main() -> None:
    # Sums must not depend on the number of cores, and idle BLAS threads slow small products.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing the libraries makes a million objects, which the collector would otherwise go through many times.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    try:
        build_app()(prog_name="streamscan")
    except InputError as error:
        _fail(str(error), status=2)
    except RunError as error:
        _fail(str(error), status=1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), status=1)


def _fail(message: str, status: int) -> None:
    for line in message.split("\n"):
        print(f"error: {printable(line)}", file=sys.stderr)
    sys.exit(status)
