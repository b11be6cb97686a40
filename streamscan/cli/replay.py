"""`streamscan replay`: the monitors over a historical feed."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamscan.cli.common import FeedArgument, check_outputs, is_parameter_file, print_results, say
from streamscan.cli.keys import FormatOption, SetOption, parse_keys
from streamscan.cli.topics import FromTopicOption, monitors_with_sources
from streamscan.errors import InputError

if TYPE_CHECKING:
    from streamscan.alerts.alert import Alert
    from streamscan.config.monitor import MonitorSettings
    from streamscan.runtime.replay import Replay

_COLUMNS = ["time", "status", "detector", "summary", "p_value"]


def replay(
    feed: FeedArgument = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="CONFIG", help="Without one, settings are inferred from FEED."),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Resume from this file, and save to it at the end.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop after the last slice that ends by then.")
    ] = None,
    report: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Write an HTML report, or the incidents as .csv or .geojson. Repeatable."),
    ] = None,
    from_topic: FromTopicOption = False,
    format_: FormatOption = None,
    set_: SetOption = None,
) -> None:
    """Run the monitors over a historical feed, at full speed."""
    from streamscan.inference.description import describe
    from streamscan.runtime.fitting import fit_executor
    from streamscan.runtime.replay import Replay, instant, merged_alerts
    from streamscan.runtime.sqlite import SqliteStore

    check_outputs([state, *(report or ())], [])  # a topic may take long to read
    sources = _sources(feed, config, from_topic, parse_keys(set_, format_))
    monitors = [settings for settings, _ in sources]
    inputs = [config, *(path for m in monitors for path in (feed, *m.input_files))]
    check_outputs([state, *(report or ())], inputs)
    if until is not None:
        instant(until, monitors[0], "--until")
    with ExitStack() as stack:
        executor = stack.enter_context(fit_executor())
        replays = [Replay(settings, source, executor) for settings, source in sources]
        with _progress_bar(replays) if sys.stderr.isatty() else ExitStack():
            descriptions = {run.settings.name: describe(run.feed) for run in replays}
        for name, description in descriptions.items():
            say(f"{f'{name}: ' if config else ''}understood: {description}")
        with _progress_bar(replays) if sys.stderr.isatty() else ExitStack():
            store = stack.enter_context(SqliteStore(state)) if state else None
            notes = [note for run in replays if store for note in run.resume(store)]
            if report:
                from streamscan.web.recorder import Recorder
                from streamscan.web.report import write_report

                recorders = [Recorder(run.monitor) for run in replays]
            alerts = list(_streamed(merged_alerts(replays, until)))
        if alerts and sys.stdout.isatty():
            _print_table(alerts, several=len(replays) > 1)
        for path in report or ():  # first, since it cannot be made again once the state has moved on
            write_report(path, recorders, {run.settings.name: run.feed.tally for run in replays})
            notes.append(f"wrote {path}")
        for run in replays:
            if store:
                run.save(store)
    opened = sum(alert.status == "open" for alert in alerts)
    notes.append(f"{opened:,} incident{'' if opened == 1 else 's'} opened")
    for line in dict.fromkeys(notes + [line for run in replays for line in run.summary()]):
        say(line)


def _sources(
    feed: Path | None, config: Path | None, from_topic: bool, keys: dict[str, Any]
) -> list[tuple["MonitorSettings", Any]]:
    """Each monitor, and its feed if that is already open."""
    if config:
        return monitors_with_sources(config, feed, from_topic, keys)
    if from_topic:
        raise InputError("--from-topic: needs a configuration; `streamscan init --topic NAME` writes one")
    if not feed:
        raise InputError("name a feed, or a configuration with -c")
    if is_parameter_file(feed):
        raise InputError(f"{feed}: `streamscan scan` runs a parameter file, and `init` makes a configuration of it")
    from streamscan.inference.proposal import propose

    proposal = propose(feed, keys)
    say("assumed, for want of a configuration (`streamscan init` writes this as one):")
    for line in proposal.sentences():
        say(f"  {line}")
    return [(proposal.settings, proposal.table)]


def _streamed(alerts: Iterable["Alert"]) -> Iterator["Alert"]:
    """A pipe gets each alert as it is found. A terminal gets a table at the end."""
    for alert in alerts:
        if not sys.stdout.isatty():
            sys.stdout.buffer.write(f"{alert.to_json()}\n".encode())
            sys.stdout.buffer.flush()
        yield alert


def _print_table(alerts: Iterable["Alert"], several: bool) -> None:
    from msgspec.structs import asdict

    print_results(map(asdict, alerts), ["monitor", *_COLUMNS] if several else _COLUMNS)


@contextmanager
def _progress_bar(replays: Sequence["Replay"]) -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.markup import escape
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    def draw() -> Table:
        bars = Table.grid(padding=(0, 1))
        for run in replays:
            stage, done = run.progress()
            bars.add_row(escape(run.settings.name), stage, ProgressBar(1, done, width=30), f"{done:.0%}")
        return bars

    with Live(console=Console(stderr=True), get_renderable=draw, transient=True, redirect_stdout=False):
        yield
