"""`streamscan replay`: the monitors over a historical feed."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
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
    from streamscan.runtime.workers import Replays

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
    from streamscan.runtime.replay import Replay, in_order, instant
    from streamscan.runtime.sqlite import SqliteStore
    from streamscan.runtime.workers import start_replays

    check_outputs([state, *(report or ())], [])  # a topic may take long to read
    sources, inferred = _sources(feed, config, from_topic, parse_keys(set_, format_), state)
    monitors = [settings for settings, _ in sources]
    inputs = [config, *(path for m in monitors for path in (feed, *m.input_files))]
    check_outputs([state, *(report or ())], inputs)
    if until is not None:
        instant(until, monitors[0], "--until")
    names = [settings.name for settings in monitors]
    with ExitStack() as stack:
        replays = stack.enter_context(start_replays(sources, Replay.progress))
        with _progress_bar(names, replays) if sys.stderr.isatty() else ExitStack():
            descriptions = replays.each(_describe)
        for name, description in zip(names, descriptions, strict=True):
            say(f"{f'{name}: ' if config else ''}understood: {description}")
        with _progress_bar(names, replays) if sys.stderr.isatty() else ExitStack():
            store, notes = stack.enter_context(SqliteStore(state)) if state else None, list[str]()
            if store:
                notes += chain(*replays.each(partial(Replay.restore, path=store.path), map(store.load, names)))
            if report:
                replays.each(Replay.record)
            alerts = list(_streamed(in_order(replays.alerts(until))))
        if alerts and sys.stdout.isatty():
            _print_table(alerts, several=len(names) > 1)
        if report:  # first, since it cannot be made again once the state has moved on
            from streamscan.web.report import is_page, write_sections

            sections = replays.each(partial(Replay.section, page=any(map(is_page, report))))
            for path in report:
                write_sections(path, sections)
                notes.append(f"wrote {path}")
        summaries = replays.each(Replay.summary)
        if store:  # all is fetched before anything is committed, so a worker that dies leaves the file as it was
            for name, checkpoint in zip(names, replays.each(Replay.checkpoint), strict=True):
                checkpoint[0].position["inferred"] = inferred
                store.commit(name, *checkpoint)
    opened = sum(alert.status == "open" for alert in alerts)
    notes.append(f"{opened:,} incident{'' if opened == 1 else 's'} opened")
    for line in dict.fromkeys(chain(notes, *summaries)):
        say(line)


def _describe(replay: "Replay") -> str:
    from streamscan.inference.description import describe

    return describe(replay.feed)


def _sources(
    feed: Path | None, config: Path | None, from_topic: bool, keys: dict[str, Any], state: Path | None
) -> tuple[list[tuple["MonitorSettings", Any]], dict[str, Any]]:
    """Each monitor with its feed, if that is already open; and the keys that were inferred."""
    if config:
        return monitors_with_sources(config, feed, from_topic, keys), {}
    if from_topic:
        raise InputError("--from-topic: needs a configuration; `streamscan init --topic NAME` writes one")
    if not feed:
        raise InputError("name a feed, or a configuration with -c")
    if is_parameter_file(feed):
        raise InputError(f"{feed}: `streamscan scan` runs a parameter file, and `init` makes a configuration of it")
    from streamscan.inference.proposal import propose

    proposal = propose(feed, keys, _kept_keys(state, keys))
    say("assumed, for want of a configuration (`streamscan init` writes this as one):")
    for line in proposal.sentences():
        say(f"  {line}")
    return [(proposal.settings, proposal.table)], proposal.keys


def _kept_keys(state: Path | None, keys: dict[str, Any]) -> dict[str, Any]:
    from streamscan.inference.resuming import kept_keys
    from streamscan.runtime.sqlite import SqliteStore

    if not (state and state.exists()):
        return {}
    with SqliteStore(state) as store:
        saved = store.load(keys.get("name", "feed"))
    if saved and "inferred" not in saved.position and "detectors" not in keys:
        say(
            "this state is from an earlier release, which did not save `min_count`, `min_ratio` or the "
            "`direction` of `burst`; if you had set those, set `detectors` again"
        )
    return kept_keys(saved, keys) if saved else {}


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
def _progress_bar(names: Sequence[str], replays: "Replays[tuple[str, float]]") -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.markup import escape
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    def draw() -> Table:
        bars = Table.grid(padding=(0, 1))
        for monitor, name in enumerate(names):
            stage, done = replays.progress(monitor)
            bars.add_row(escape(name), stage, ProgressBar(1, done, width=30), f"{done:.0%}")
        return bars

    with Live(console=Console(stderr=True), get_renderable=draw, transient=True, redirect_stdout=False):
        yield
