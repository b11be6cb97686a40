"""`streamscan scan`."""

from typing import Annotated

import typer

from streamscan.cli.common import ConfigOption, FeedArgument, monitors_with_feeds, print_results, say

_COLUMNS = ("monitor", "detector", "start", "score", "p_value", "recurrence_days", "summary")


def scan(
    config: ConfigOption,
    feed: FeedArgument = None,
    top: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Clusters to list per detector.")] = 10,
    replicates: Annotated[
        int, typer.Option(min=0, max=999_999, metavar="N", help="Monte Carlo replicates; 0 gives no p-values.")
    ] = 999,
    threads: Annotated[
        int, typer.Option(min=1, max=256, metavar="N", help="Threads for the replicates. Results are the same.")
    ] = 1,
) -> None:
    """Rank the clusters that end with the feed's last slice, with p-values."""
    from streamscan.ingest.feed import Feed
    from streamscan.ingest.locations import read_geography
    from streamscan.studies.scan import has_spatial_detector, scan_feed

    monitors = monitors_with_feeds(config, feed)
    clusters = []
    for settings in monitors:
        if not has_spatial_detector(settings) and any(map(has_spatial_detector, monitors)):
            say(f"{settings.name}: skipped, since it has no spatial detector")
            continue
        assert settings.file
        source = Feed(settings.file, settings)
        findings = scan_feed(settings, read_geography(settings), source.batches(), top, replicates, threads)
        for note in (*source.tally.report(), *findings.notes):
            say(f"{settings.name}: {note}")
        clusters += findings.clusters
    print_results(clusters, _COLUMNS)
