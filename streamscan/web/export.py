"""Rows as CSV for spreadsheets, and as GeoJSON for maps."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from streamscan.web.basemap import BaseMap

# Where a cell may begin, given that some spreadsheets split at semicolons or tabs whatever the quotes say.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


@dataclass(frozen=True)
class Row:
    fields: dict[str, Any]
    locations: list[str]
    basemap: BaseMap


@dataclass(frozen=True)
class Export:
    columns: tuple[str, ...]
    rows: Sequence[Row]

    def csv(self) -> bytes:
        """The byte-order mark tells spreadsheets that it is UTF-8."""
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(self.columns)
        writer.writerows([_cell(row.fields[column]) for column in self.columns] for row in self.rows)
        return text.getvalue().encode("utf-8-sig")

    def geojson(self) -> bytes:
        """GeoJSON holds only longitude and latitude, so x and y go in the properties."""
        features = []
        for row in self.rows:
            properties, geometry = {column: row.fields[column] for column in self.columns}, None
            points = list(row.basemap.positions(row.locations).values())
            if points and row.basemap.on_sphere:
                geometry = {"type": "MultiPoint", "coordinates": points}
            elif points:
                properties["xy"] = points
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
        return msgspec.json.encode({"type": "FeatureCollection", "features": features})


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        value = [f"{name}: {', '.join(values)}" for name, values in value.items()]
    if isinstance(value, list):
        value = " | ".join(value)
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
