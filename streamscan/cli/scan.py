"""`streamscan scan`."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from streamscan.cli.common import check_outputs, is_parameter_file, monitors_with_feeds, print_results, say
from streamscan.errors import InputError

if TYPE_CHECKING:
    from streamscan.config.monitor import MonitorSettings
    from streamscan.ingest.batch import Batch
    from streamscan.ingest.geography import Geography
    from streamscan.studies.scan import Findings

_COLUMNS = ("monitor", "detector", "start", "score", "p_value", "recurrence_days", "summary")
_LOG_EVERY = 5.0  # seconds between lines of progress, where there is no terminal to redraw
_REDRAW_EVERY = 0.2


class _Options(NamedTuple):
    top: int
    replicates: int | None
    threads: int | None
    reports: list[Path]


def scan(
    feed: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FEED]", help="A SaTScan .prm file, or a feed to read in place of the monitors' `file`."
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="CONFIG", help="The configuration file.")
    ] = None,
    top: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Clusters to list per detector.")] = 10,
    replicates: Annotated[
        int | None,
        typer.Option(min=0, max=999_999, metavar="N", help="Monte Carlo replicates, usually 999; 0 gives no p-values."),
    ] = None,
    threads: Annotated[
        int | None, typer.Option(min=1, max=256, metavar="N", help="Threads for the replicates. Results are the same.")
    ] = None,
    report: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Write an HTML report, or the clusters as .csv or .geojson. Repeatable."),
    ] = None,
) -> None:
    """Rank a feed's clusters, with p-values, or run a SaTScan parameter file."""
    options = _Options(top, replicates, threads, report or [])
    if config and not is_parameter_file(config) and not is_parameter_file(feed):
        scans = list(_scan_monitors(config, feed, options))
    elif (path := feed or config) and not (feed and config) and is_parameter_file(path):
        scans = [_run_parameters(path, options)]
    else:
        raise InputError("name a configuration with -c, or a SaTScan .prm file by itself")
    print_results([cluster for findings in scans for cluster in findings.clusters], _COLUMNS)
    for output in report or ():
        from streamscan.web.scan import write_scan_report

        write_scan_report(output, scans)
        say(f"wrote {output}")


def _scan_monitors(config: Path, feed: Path | None, options: _Options) -> Iterator["Findings"]:
    from streamscan.ingest.feed import Feed
    from streamscan.ingest.locations import read_geography
    from streamscan.ingest.satscan.cases import is_plain_case_list, read_data_sets
    from streamscan.studies.scan import has_spatial_detector

    monitors = monitors_with_feeds(config, feed)
    check_outputs(options.reports, [config, *(path for settings in monitors for path in settings.input_files)])
    for settings in monitors:
        if not has_spatial_detector(settings) and any(map(has_spatial_detector, monitors)):
            say(f"{settings.name}: skipped, since it has no spatial detector")
            continue
        assert settings.file
        if is_plain_case_list(settings.file, settings):
            cases = read_data_sets(settings.file, settings)
            findings, read = _analyse(settings, read_geography(settings), [cases.in_order()], options), cases.report()
        else:
            places = read_geography(settings)
            source = Feed(settings.file, settings, places)
            export = (source.first, source.last) if source.is_export else None
            findings, read = _analyse(settings, places, source.batches(), options, export), source.tally.report()
        for note in (*read, *findings.notes):
            say(f"{settings.name}: {note}")
        yield findings


def _run_parameters(path: Path, options: _Options) -> "Findings":
    from streamscan.ingest.locations import read_geography
    from streamscan.studies.satscan.job import SatscanJob

    job = SatscanJob(path)
    check_outputs([*job.outputs.values(), *options.reports], [path, *job.settings.input_files])
    geography = read_geography(job.settings)
    records = job.records(geography)
    for note in job.notes:
        say(note)
    options = options._replace(top=1 if job.only_best else options.top, threads=options.threads or job.threads)
    findings = _analyse(job.settings, geography, [records], options)
    job.write(findings)
    for note in (*findings.notes, *(f"wrote {output}" for output in job.outputs.values())):
        say(note)
    return findings


def _analyse(
    settings: "MonitorSettings",
    places: "Geography",
    batches: Iterable["Batch"],
    options: _Options,
    export: tuple[int, int] | None = None,
) -> "Findings":
    from streamscan.studies.scan import scan_feed

    replicates = settings.study.replicates if options.replicates is None else options.replicates
    with _progress(settings.name) as progress:
        return scan_feed(settings, places, batches, options.top, replicates, options.threads or 1, progress, export)


@contextmanager
def _progress(name: str) -> Iterator[Callable[[int, int], None]]:
    """One line that is redrawn on a terminal, and otherwise a line now and then. A short run shows nothing."""
    terminal, width = sys.stderr.isatty(), 0
    started = shown = time.monotonic()

    def show(done: int, count: int) -> None:
        nonlocal shown, width
        if (now := time.monotonic()) - shown < (_REDRAW_EVERY if terminal else _LOG_EVERY):
            return
        shown, text = now, f"{name}: {done:,} of {count:,} replicates after {now - started:,.0f} s"
        width = len(text)
        print(f"\r{text}" if terminal else text, end="" if terminal else "\n", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if terminal and width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr)
