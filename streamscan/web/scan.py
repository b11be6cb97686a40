"""The report of `scan`."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from streamscan.studies.scan import Findings
from streamscan.timeline.calendar import Calendar
from streamscan.web.basemap import BaseMap
from streamscan.web.export import Export, Row
from streamscan.web.report import write_as_named
from streamscan.web.view import wall_clock

COLUMNS = (
    "monitor", "detector", "rank", "start", "end", "direction", "streams", "locations", "attributes", "terms",
    "observed", "expected", "score", "p_value", "recurrence_days", "summary",
)  # fmt: skip


def write_scan_report(path: Path, scans: Sequence[Findings]) -> None:
    """Write the page or, to a name that ends in .csv or .geojson, the clusters alone."""
    rows, views = [], []
    for findings in scans:
        basemap = BaseMap(findings.settings, findings.geography)
        for analysis in findings.analyses:
            clusters: list[dict[str, Any]] = [
                {**cluster, "rank": rank} for rank, cluster in enumerate(analysis.clusters, 1)
            ]
            rows += [Row(cluster, cluster["locations"], basemap) for cluster in clusters]
            calendar = Calendar.of(findings.settings)
            timelines = [analysis.study.timeline(index) if analysis.study else None for index in range(len(clusters))]
            view = {
                "monitor": findings.settings.name,
                "about": analysis.study.about if analysis.study else f"{analysis.name}, up to the feed's last slice",
                "notes": findings.notes,
                "slice": calendar.ms,
                "daily": calendar.length.follows_calendar,
                "clusters": [_drawn(*pair, calendar) for pair in zip(clusters, timelines, strict=True)],
                "map": basemap.sheet(name for cluster in clusters for name in cluster["locations"]),
            }
            views.append(view)
    write_as_named(path, Export(COLUMNS, rows), lambda: {"scans": views})


def _drawn(cluster: dict[str, Any], timeline: dict[str, list[Any]] | None, calendar: Calendar) -> dict[str, Any]:
    window = [round(1000 * datetime.fromisoformat(cluster[key]).timestamp()) for key in ("start", "end")]
    if timeline:
        timeline = timeline | {"starts": [wall_clock(calendar, start) for start in timeline["starts"]]}
    return cluster | {"window": [wall_clock(calendar, time) for time in window], "timeline": timeline}
