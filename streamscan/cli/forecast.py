"""`streamscan forecast`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamscan.cli.common import ConfigOption, FeedArgument, check_outputs, monitors_with_feeds, print_results, say
from streamscan.errors import InputError, printable

if TYPE_CHECKING:
    from streamscan.config.monitor import MonitorSettings
    from streamscan.studies.forecast.cityscan import CityScan


def forecast(
    config: ConfigOption,
    feed: FeedArgument = None,
    top: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many places to list.")] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a page with a map, or every place as .csv or .geojson."),
    ] = None,
) -> None:
    """Rank places by next period's risk, from leading indicators."""
    from streamscan.web.forecast import write_forecast_report

    monitors = [monitor for monitor in monitors_with_feeds(config, feed) if monitor.forecast]
    if not monitors:
        raise InputError(f"{config}: no monitor says what to forecast; add `forecast: {{target: STREAM}}` to one")
    check_outputs([report], [config, *(path for m in monitors for path in (m.file, m.locations, m.edges))])
    scans = []
    for monitor in monitors:
        scans.append(_learn(monitor))
        _show(scans[-1], top)
    if report:
        write_forecast_report(report, scans)
        say(f"wrote {report}")


def _learn(monitor: "MonitorSettings") -> "CityScan":
    from streamscan.ingest.feed import Feed
    from streamscan.ingest.locations import read_geography
    from streamscan.studies.forecast.replay import forecast_feed

    assert monitor.file
    geography, feed = read_geography(monitor), Feed(monitor.file, monitor)
    say(f"{monitor.name}: forecasting each past period in turn, for the back-test ...")
    scan = forecast_feed(monitor, geography, feed.batches())
    for line in (*(f"{monitor.name}: {warning}" for warning in scan.warnings()), *feed.tally.report()):
        say(line)
    return scan


def _show(scan: "CityScan", top: int | None) -> None:
    import msgspec

    from streamscan.studies.forecast.wording import backtest_words, headline, indicator_words

    result = scan.forecast(top)
    if not sys.stdout.isatty():
        print(result.to_json())
        for line in (headline(result, scan.calendar), *indicator_words(result), backtest_words(result)):
            say(line)
        return
    print(printable(headline(result, scan.calendar)))
    print_results(msgspec.to_builtins(result.places), ["rank", "location", "expected", "probability", "ratio", "near"])
    for line in (*indicator_words(result), backtest_words(result)):
        print(printable(line))
    ways = ("forecast", "long_run", "last_period")
    rows = [
        {"top": f"{catch.top:.0%}", "places": catch.places}
        | {way: None if (share := getattr(catch, way)) is None else f"{share:.1%}" for way in ways}
        for catch in result.backtest.caught
    ]
    print_results(rows, list(rows[0]))
