"""The report of a forecast."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from streamscan.studies.forecast.cityscan import CityScan
from streamscan.web.basemap import BaseMap
from streamscan.web.export import Export, Row
from streamscan.web.report import write_as_named
from streamscan.web.view import wall_clock

COLUMNS = ("monitor", "target", "start", "end", "rank", "location", "expected", "ratio", "near", "probability")


def write_forecast_report(path: Path, scans: Sequence[CityScan]) -> None:
    """Write the page or, to a name that ends in .csv or .geojson, every place in order of risk."""
    rows, views = [], []
    for scan in scans:
        forecast = scan.forecast(top=len(scan.cells.places))
        basemap = BaseMap(scan.monitor, scan.cells.places.geography)
        whole = msgspec.structs.asdict(forecast)
        rows += [Row(whole | msgspec.structs.asdict(place), [place.location], basemap) for place in forecast.places]
        views.append(whole | _setting(scan, basemap))
    write_as_named(path, Export(COLUMNS, rows), lambda: {"forecasts": views})


def _setting(scan: CityScan, basemap: BaseMap) -> dict[str, Any]:
    assert scan.risk_map
    return {
        "start": wall_clock(scan.calendar, scan.risk_map.start),
        "end": wall_clock(scan.calendar, scan.risk_map.end),
        "slice": scan.calendar.ms,
        "daily": scan.calendar.length.follows_calendar,
        "warnings": scan.warnings(),
        "map": basemap.sheet(scan.cells.places.names),
    }
