"""`streamscan demo`."""

import csv
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamscan.cli.common import check_outputs, say
from streamscan.errors import RunError

if TYPE_CHECKING:
    from streamscan.runtime.replay import Replay
    from streamscan.web.incidents import IncidentRecord
    from streamscan.web.recorder import Recorder

FEEDS = ("nyc-flights-2013", "nyc-departures-2013")
PROGRESS_SECONDS = 5.0


def demo(
    report: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the report.")] = Path(
        "streamscan-demo.html"
    ),
    table: Annotated[
        bool, typer.Option("--table", help="Show progress, and print the table of incidents even into a pipe.")
    ] = False,
) -> None:
    """Find the real incidents in a year of flights from New York, and write a report."""
    from streamscan.config.load import load_config
    from streamscan.runtime.replay import Replay
    from streamscan.runtime.workers import start_replays
    from streamscan.web.report import write_sections

    check_outputs([report], [])
    configs = [examples() / "config" / f"{feed}.yaml" for feed in FEEDS]
    say("The first run after installing takes longer, because it compiles the scans.")
    monitors = [monitor for config in configs for monitor in load_config(config).monitors]
    # The monitors of one feed need much the same functions, which one worker compiles only once.
    groups = [[index for index, m in enumerate(monitors) if m.topic == feed] for feed in FEEDS]
    as_table = table or sys.stdout.isatty()
    with (
        progress_words() as words,
        start_replays([(m, None) for m in monitors], words, groups=groups, fit_apart=False) as replays,
    ):
        replays.each(Replay.record)
        for index, alerts in enumerate(replays.alerts()):
            say(f"replaying {monitors[index].name} ...")
            with progress_lines(partial(replays.progress, index)) if table else nullcontext():
                for alert in alerts:
                    if not as_table:
                        print(alert.to_json(), flush=True)
                incidents = replays.ask(index, _incidents)
            print(*incidents, "", sep="\n", file=sys.stdout if as_table else sys.stderr, flush=True)
        write_sections(report, replays.each(Replay.section))
    say(f"Open the report, with charts and maps: {report.resolve()}")
    say("Then try your own data: streamscan replay FILE.csv --report report.html")


def examples() -> Path:
    """The folder that holds config/ and replay_data/: the checkout, or the copy that a wheel carries."""
    installed = find_spec("streamscan_examples")
    folders = [Path(__file__).parents[2], *map(Path, (installed and installed.submodule_search_locations) or ())]
    for folder in folders:
        if (folder / "replay_data" / FEEDS[0]).is_dir():
            return folder
    raise RunError("the example feeds are missing from this installation; install streamscan again")


@contextmanager
def progress_words() -> Iterator[Callable[["Replay"], str]]:
    """Words how far a replay has come, and how many functions numba has compiled in the process that runs it."""
    from numba.core.event import install_recorder

    def words(replay: "Replay") -> str:
        stage, share = replay.progress()
        started = sum(event.is_start for _, event in compiler.buffer)
        finished = sum(event.is_end for _, event in compiler.buffer)
        return f"{stage}, {share:.0%} done" + (f"; compiling function {finished + 1}" if started > finished else "")

    with install_recorder("numba:compile") as compiler:
        yield words


@contextmanager
def progress_lines(progress: Callable[[], str]) -> Iterator[None]:
    """A plain line every few seconds, since a progress bar would show nothing in a pipe or a log."""
    began, done = time.monotonic(), threading.Event()

    def report() -> None:
        while not done.wait(PROGRESS_SECONDS):
            say(f"  {time.monotonic() - began:3.0f} s: {progress()}")

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _incidents(replay: "Replay") -> list[str]:
    """A heading, and a sentence for each incident."""
    settings, recorder = replay.settings, replay.recorder
    assert settings.file and recorder
    incidents = recorder.incidents()
    with (settings.file.parent / "known.csv").open(encoding="utf-8") as file:
        known = list(csv.DictReader(file))
    heading = f"{len(incidents)} incident{'' if len(incidents) == 1 else 's'} in {settings.name}:"
    return [heading, *(f"  {_sentence(record, recorder, known)}" for record in incidents)]


def _sentence(record: "IncidentRecord", recorder: "Recorder", known: list[dict[str, str]]) -> str:
    calendar, alert = recorder.monitor.calendar, record.peak
    first, last = calendar.local(record.window[0]), calendar.local(record.window[1] - 1)
    when = f"{first:%d %b %Y}" if calendar.length.follows_calendar else f"{first:%d %b %Y %H:%M}"
    events = [
        row["event"]
        for row in known
        if row["first"] <= f"{last:%Y-%m-%d}" and f"{first:%Y-%m-%d}" <= row["last"]
        if not row["location"] or row["location"] in alert.locations
    ]
    return f"{when}  {alert.summary}" + "".join(f"  [known event: {event}]" for event in events)
