"""`streamscan plan`."""

import json
from collections.abc import Callable
from typing import Annotated, TypeVar

import typer

from streamscan.config.units import SECOND, Duration, parse_rate
from streamscan.errors import InputError

T = TypeVar("T")


def plan(
    rate: Annotated[str, typer.Option(help="The normal rate of events, like 4.23/d.")],
    horizon: Annotated[str, typer.Option(help="How long the test will run, like 40y.")],
    alpha: Annotated[float, typer.Option(help="The chance of any false alarm within the horizon.")],
    window: Annotated[str | None, typer.Option(help="The window to scan. Default: the best for --increase.")] = None,
    increase: Annotated[
        float | None, typer.Option(help="The rise to detect, as a factor. Without --window the default is 2.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON on a terminal too.")] = False,
) -> None:
    """Design a temporal test for a known Poisson rate."""
    import sys
    from dataclasses import asdict

    from streamscan.cli.common import print_results
    from streamscan.config.units import spoken_duration
    from streamscan.studies.plan import design

    def seconds(text: str) -> float:
        return Duration.parse(text).ms / SECOND

    test = design(
        _parsed("--rate", parse_rate, rate),
        _parsed("--horizon", seconds, horizon),
        alpha,
        None if window is None else _parsed("--window", seconds, window),
        increase,
    )
    if as_json or not sys.stdout.isatty():
        print(json.dumps(asdict(test)))
        return
    rows = [
        {
            "quantity": name.removesuffix("_seconds").replace("_", " "),
            "value": spoken_duration(value * SECOND) if value and name.endswith("_seconds") else value,
        }
        for name, value in asdict(test).items()
    ]
    print_results(rows, ["quantity", "value"])


def _parsed(flag: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
