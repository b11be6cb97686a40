"""The report of a forecast."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from streamscan.studies.forecast.cityscan import CityScan
from streamscan.web.atlas import Atlas
from streamscan.web.export import Export, Row
from streamscan.web.report import write_as_named
from streamscan.web.view import wall_clock

COLUMNS = ("monitor", "target", "start", "end", "rank", "location", "expected", "ratio", "near")


def write_forecast_report(path: Path, scans: Sequence[CityScan]) -> None:
    """Write the page or, to a name that ends in .csv or .geojson, every place in order of risk."""
    rows, views = [], []
    for scan in scans:
        forecast = scan.forecast(top=len(scan.cells.places))
        atlas = Atlas(scan.monitor, scan.cells.places.geography)
        whole = msgspec.structs.asdict(forecast)
        rows += [Row(whole | msgspec.structs.asdict(place), [place.location], atlas) for place in forecast.places]
        views.append(whole | _setting(scan, atlas))
    write_as_named(path, Export(COLUMNS, rows), lambda: {"forecasts": views})


def _setting(scan: CityScan, atlas: Atlas) -> dict[str, Any]:
    assert scan.outlook
    return {
        "start": wall_clock(scan.calendar, scan.outlook.start),
        "end": wall_clock(scan.calendar, scan.outlook.end),
        "slice": scan.calendar.ms,
        "daily": scan.calendar.length.follows_calendar,
        "warnings": scan.warnings(),
        "map": atlas.sheet(scan.cells.places.names),
    }
