"""Checks a feed's columns against what its monitor needs."""

import difflib
import json
from collections.abc import Collection

from streamscan.config.dates import is_clock
from streamscan.config.detector import SpatialSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import Chunk, Grid, matches, simplified
from streamscan.ingest.names import likely_columns, listed
from streamscan.ingest.records import JOIN, find_column, own_name, transform_fields
from streamscan.ingest.values.column import cells
from streamscan.ingest.values.times import as_number


def read_fields(settings: MonitorSettings) -> tuple[str, ...]:
    return (*settings.time_fields, "count", *settings.label_fields, *settings.number_fields)


def header_names(settings: MonitorSettings) -> set[str]:
    """Names that mark a row as the header."""
    own = (own_name(settings, field) for field in (*read_fields(settings), *transform_fields(settings)))
    return {"date", "timestamp", *(part for name in own for part in name.split(JOIN))}


def needs_locations(settings: MonitorSettings) -> bool:
    placed = (settings.locations or settings.edges) and any(isinstance(d, SpatialSettings) for d in settings.detectors)
    by_place = any("location" in detector.label_fields() for detector in settings.detectors)
    return not settings.grid and bool(placed or by_place)


def required_fields(settings: MonitorSettings) -> list[str]:
    optional = {"count", "stream", "location", *settings.time_fields[1:]} - settings.fields.keys()
    optional -= {"count"} if settings.measure == "proportion" else set()
    optional -= {"stream"} if settings.streams else set()
    optional -= {"location"} if needs_locations(settings) else set()
    optional -= {"count"} if settings.cumulative else set()
    return [*(field for field in read_fields(settings) if field not in optional), *transform_fields(settings)]


def check_columns(head: Chunk, settings: MonitorSettings, source: str) -> None:
    """Of objects only the time is demanded here, since another field may first occur far down."""
    if head.timestamps() is not None and find_column(head, settings, "time") is None:
        return
    demanded = required_fields(settings) if isinstance(head, Grid) else ["time"]
    for field in demanded:
        if find_column(head, settings, field) is None:
            raise missing_field(field, head.names, settings, source)
    for field in read_fields(settings):
        if isinstance(head, Grid) and len(matches(name := own_name(settings, field), head.names)) > 1:
            raise InputError(f"{source}: more than one column is named {name!r}; rename or remove the others")
    times = cells(find_column(head, settings, "time")[:20])  # type: ignore[index]
    if all(is_clock(str(time)) for time in times):
        name = own_name(settings, "time")
        day = next((other for other in likely_columns("time", head.names) if not matches(other, [name])), "date")
        raise InputError(
            f"{source}: {name!r} holds times of day with no date; join two columns with "
            + _mapping("time", day + JOIN + name)
        )


def missing_field(field: str, names: list[str], settings: MonitorSettings, source: str) -> InputError:
    name = own_name(settings, field)
    if sum(name[:1].isdigit() for name in names) * 2 >= len(names) and field == "time":
        return InputError(f"{source}: no header names a column {name!r}; the first row is {listed(names)}")
    if len(names) == 1 and field == "time" and len(names[0].split()) > 4:  # no choice of column could help
        return InputError(
            f"{source}: its lines do not split into columns; the first is {listed(names)}. "
            "Export it as CSV or JSON Lines, with the time in a column of its own"
        )
    if field in transform_fields(settings) and field not in read_fields(settings):
        key = "where" if field in settings.where else "unique_by"
        alike = "".join(f"; did you mean {other!r}?" for other in difflib.get_close_matches(name, names, n=1))
        return InputError(f"{source}: `{key}` names {name!r}, but there is no such column among {listed(names)}{alike}")
    close = difflib.get_close_matches(name, names, n=1, cutoff=0.75) or likely_columns(field, names)
    return InputError(
        f"{source}: no column {name!r} among {listed(names)}; "
        f"say which holds the {field}, as in {_mapping(field, close[0] if close else 'COLUMN')}"
    )


def overlooked(head: Chunk, settings: MonitorSettings, fields_seen: Collection[str]) -> list[str]:
    """A sentence for a column that seems to hold the counts, which the monitor does not read."""
    if "count" in fields_seen or settings.measure == "value":
        return []
    taken = {simplified(own_name(settings, field)) for field in (*read_fields(settings), *transform_fields(settings))}
    spare = [name for name in head.names if name and simplified(name) not in taken]
    if matches("value", spare):
        return [
            "each row counts as one event; if 'value' holds measurements, set `measure: value`, "
            f"and if counts, {_mapping('count', 'value')}"
        ]
    for name in likely_columns("count", spare) or (spare if len(spare) == 1 else []):
        if as_number(cells(head.column(name)[:1])[0]) is not None:  # type: ignore[index]
            return [f"each row counts as one event; if {name!r} holds counts, set {_mapping('count', name)}"]
    return []


def _mapping(field: str, name: str) -> str:
    return f"`fields: {{{field}: {name if name.isidentifier() else json.dumps(name, ensure_ascii=False)}}}`"
