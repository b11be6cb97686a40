"""`streamscan demo`."""

import csv
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamscan.cli.common import say
from streamscan.cli.replay import check_outputs
from streamscan.errors import RunError

if TYPE_CHECKING:
    from streamscan.web.incidents import IncidentRecord
    from streamscan.web.recorder import Recorder

FEEDS = ("nyc-flights-2013", "nyc-departures-2013")


def demo(
    report: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the report.")] = Path(
        "streamscan-demo.html"
    ),
) -> None:
    """Find the real incidents in a year of flights from New York, and write a report."""
    from streamscan.config.load import load_config
    from streamscan.runtime.replay import Replay
    from streamscan.web.recorder import Recorder
    from streamscan.web.report import write_report

    check_outputs([report], [])
    configs = [examples() / "config" / f"{feed}.yaml" for feed in FEEDS]
    say("The first run after installing takes longer, because it compiles the scans.")
    recorders = []
    for settings in (monitor for config in configs for monitor in load_config(config).monitors):
        say(f"replaying {settings.name} ...")
        replay = Replay(settings)
        recorders.append(Recorder(replay.monitor))
        for alert in replay.alerts():
            if not sys.stdout.isatty():
                print(alert.to_json(), flush=True)
        _show(recorders[-1])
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


def _show(recorder: "Recorder") -> None:
    """A sentence for each incident. They go to standard error when a pipe takes the alerts."""
    settings, incidents = recorder.monitor.settings, recorder.incidents()
    assert settings.file
    with (settings.file.parent / "known.csv").open(encoding="utf-8") as file:
        known = list(csv.DictReader(file))
    lines = [f"{len(incidents)} incident{'' if len(incidents) == 1 else 's'} in {settings.name}:"]
    lines += [f"  {_sentence(record, recorder, known)}" for record in incidents]
    print(*lines, "", sep="\n", file=sys.stdout if sys.stdout.isatty() else sys.stderr)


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
