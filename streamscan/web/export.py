"""Incidents as CSV for spreadsheets, and as GeoJSON for maps."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from streamscan.timeline.calendar import iso
from streamscan.web.atlas import Atlas
from streamscan.web.recorder import Recorder, Story

COLUMNS = (
    "incident", "monitor", "detector", "status", "time", "start", "end", "direction", "streams", "locations",
    "attributes", "terms", "observed", "expected", "score", "p_value", "recurrence_days", "summary",
)  # fmt: skip
# Where a cell may begin, given that some spreadsheets split at semicolons or tabs whatever the quotes say.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


def to_csv(recorders: Sequence[Recorder]) -> bytes:
    """A row per incident. The byte-order mark tells spreadsheets that it is UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(COLUMNS)
    for recorder in recorders:
        writer.writerows(map(_cell, _fields(story).values()) for story in recorder.stories())
    return text.getvalue().encode("utf-8-sig")


def to_geojson(recorders: Sequence[Recorder]) -> bytes:
    """A feature per incident. GeoJSON holds only longitude and latitude, so x and y go in the properties."""
    features = []
    for recorder in recorders:
        atlas = Atlas(recorder.monitor)
        for story in recorder.stories():
            properties, geometry = _fields(story), None
            points = list(atlas.positions(story.strongest.locations).values())
            if points and atlas.on_sphere:
                geometry = {"type": "MultiPoint", "coordinates": points}
            elif points:
                properties["xy"] = points
            features.append(
                {
                    "type": "Feature",
                    "id": properties["incident"],
                    "geometry": geometry,
                    "properties": properties,
                }
            )
    return msgspec.json.encode({"type": "FeatureCollection", "features": features})


def _fields(story: Story) -> dict[str, Any]:
    fields = msgspec.structs.asdict(story.strongest) | {
        "status": "open" if story.open else "close",
        "time": iso(story.detected),
        "start": iso(story.start),
        "end": iso(story.end),
    }
    return {column: fields[column] for column in COLUMNS}


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        value = [f"{name}: {', '.join(values)}" for name, values in value.items()]
    if isinstance(value, list):
        value = " | ".join(value)
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
