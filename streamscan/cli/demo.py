"""`streamscan demo`."""

import csv
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from streamscan.cli.common import check_outputs, say
from streamscan.errors import RunError

if TYPE_CHECKING:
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
    from streamscan.web.recorder import Recorder
    from streamscan.web.report import write_report

    check_outputs([report], [])
    configs = [examples() / "config" / f"{feed}.yaml" for feed in FEEDS]
    say("The first run after installing takes longer, because it compiles the scans.")
    recorders, as_table = [], table or sys.stdout.isatty()
    for settings in (monitor for config in configs for monitor in load_config(config).monitors):
        say(f"replaying {settings.name} ...")
        replay = Replay(settings)
        recorders.append(Recorder(replay.monitor))
        with progress_lines(replay.progress) if table else nullcontext():
            for alert in replay.alerts():
                if not as_table:
                    print(alert.to_json(), flush=True)
        _show(recorders[-1], sys.stdout if as_table else sys.stderr)
    write_report(report, recorders)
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
def progress_lines(progress: Callable[[], tuple[str, float]]) -> Iterator[None]:
    """Every few seconds, say how far the work has come, and how many functions numba has compiled for it.

    These are plain lines, since a progress bar would show nothing in a pipe or a log.
    """
    from numba.core.event import install_recorder

    began, done = time.monotonic(), threading.Event()

    def report() -> None:
        while not done.wait(PROGRESS_SECONDS):
            stage, share = progress()
            started = sum(event.is_start for _, event in compiler.buffer)
            finished = sum(event.is_end for _, event in compiler.buffer)
            compiling = f"; compiling function {finished + 1}" if started > finished else ""
            say(f"  {time.monotonic() - began:3.0f} s: {stage}, {share:.0%} done{compiling}")

    with install_recorder("numba:compile") as compiler:
        thread = threading.Thread(target=report, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def _show(recorder: "Recorder", output: TextIO) -> None:
    """A sentence for each incident."""
    settings, incidents = recorder.monitor.settings, recorder.incidents()
    assert settings.file
    with (settings.file.parent / "known.csv").open(encoding="utf-8") as file:
        known = list(csv.DictReader(file))
    lines = [f"{len(incidents)} incident{'' if len(incidents) == 1 else 's'} in {settings.name}:"]
    lines += [f"  {_sentence(record, recorder, known)}" for record in incidents]
    print(*lines, "", sep="\n", file=output, flush=True)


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
