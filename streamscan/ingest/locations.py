"""Reads the locations and edges files. They fix the map, so any fault in them is an error."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamscan.arrays import Floats
from streamscan.config.monitor import MonitorSettings
from streamscan.config.study import SatscanFile
from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import matches, simplified
from streamscan.ingest.decoding.opening import TextTable, open_table
from streamscan.ingest.geography import Geography
from streamscan.ingest.limits import MAX_EDGES, MAX_PLACES
from streamscan.ingest.names import TOTALS, likely_columns, listed
from streamscan.ingest.records import COORDINATE_NAMES, own_name
from streamscan.ingest.satscan.places import read_coordinates, with_satscan_files
from streamscan.ingest.values.ambiguity import infer_decimal
from streamscan.ingest.values.column import Faults, cells
from streamscan.ingest.values.labels import read_labels
from streamscan.ingest.values.numbers import NumberReader

_NUMBER_NAMES = {**COORDINATE_NAMES, "x": ("x",), "y": ("y",), "population": ("population", "pop")}
_GEOJSON = re.compile(rb'[\s\x1e]*[{[].*?"(?:type"\s*:\s*"(?:Feature|Topology)|features"\s*:\s*\[)', re.DOTALL)
_ENDS = (("source", "from"), ("target", "to"))


def read_geography(settings: MonitorSettings) -> Geography:
    geography = Geography()
    if coordinates := _coordinates_file(settings):
        geography = read_coordinates(coordinates, settings)
    elif settings.locations and _is_geojson(settings.locations):
        from streamscan.ingest.geojson import read_geojson  # Shapely is slow to import, and few monitors need it

        geography = read_geojson(settings.locations, settings)[0]
    elif settings.locations:
        geography = _read_locations(settings.locations, settings)
    geography = _with_edges(geography, settings.edges, settings) if settings.edges else geography
    return with_satscan_files(geography, settings)


def map_notes(settings: MonitorSettings) -> list[str]:
    """What has to be assumed to read the two files."""
    paths = [path for path in (None if _coordinates_file(settings) else settings.locations, settings.edges) if path]
    return [f"{path}: {note}" for path in paths for note in _notes(path, settings)]


def naming_advice(settings: MonitorSettings, places: Collection[str]) -> str:
    """The end of a message about places that the locations file lacks, if it has them under another property."""
    if not settings.locations or not _is_geojson(settings.locations):
        return ""
    from streamscan.ingest.geojson import advice, better_key

    key = better_key(settings.locations, settings, places)
    return f"; its property {key!r} fits the feed better, so set {advice(key)}" if key else ""


def _coordinates_file(settings: MonitorSettings) -> SatscanFile | None:
    if settings.locations and settings.locations.suffix.lower() == ".geo":
        return settings.zones.coordinates or SatscanFile(path=settings.locations)
    return settings.zones.coordinates


def _notes(path: Path, settings: MonitorSettings) -> list[str]:
    if not _is_geojson(path):
        return _Sheet(path, ["location", *_ENDS[0]], settings).table.notes
    from streamscan.ingest.geojson import read_geojson

    return read_geojson(path, settings)[1]


def _is_geojson(path: Path) -> bool:
    try:
        start = TextTable(path, str(path), (), None).start(1 << 16) if path.is_file() else b""
    except InputError:  # a workbook is no packed text, and what is damaged is reported when it is read
        return False
    return bool(_GEOJSON.match(start))


class _Sheet:
    """The distinct rows of a table's wanted columns. So a long feed with coordinates is its own locations file."""

    def __init__(self, path: Path, expected: Sequence[str], settings: MonitorSettings) -> None:
        self.table = open_table(path, expected, settings.format.model_copy(update={"sheet": None}))
        self.names = self.table.head.names
        self._wanted: list[str] = []
        self._rows: list[tuple[int, tuple[object, ...]]] = []  # each with its position

    def read(self, wanted: list[str], limit: int) -> None:
        distinct: dict[str, tuple[int, tuple[object, ...]]] = {}
        for chunk in self.table.chunks():
            for rejection in chunk.rejections:
                raise InputError(f"{self.table.place(rejection.position)}: {rejection.cause}")
            columns = ([None] * len(chunk) if column is None else cells(column) for column in map(chunk.column, wanted))
            for position, row in zip(chunk.positions.tolist(), zip(*columns, strict=True), strict=True):
                distinct.setdefault(repr(row), (position, row))
            if len(distinct) > limit:
                raise InputError(f"{self.table.name}: it has more different rows than the limit of {limit:,}")
        self._wanted, self._rows = wanted, list(distinct.values())

    def find(self, choices: Sequence[str]) -> str | None:
        for choice in choices:
            if len(found := matches(choice, self.names)) > 1:
                raise InputError(f"{self.table.name}: more than one column is named {choice!r}")
            if found:
                return self.names[found[0]]
        return None

    def require(self, choices: Sequence[str]) -> str:
        if (name := self.find(choices)) is None:
            raise InputError(f"{self.table.name}: no column {choices[0]!r} among {listed(self.names)}")
        return name

    def drop_totals(self, key: str) -> None:
        if simplified(self.cells(key)[-1]) in TOTALS:
            self._rows.pop()

    def cells(self, name: str) -> list[object]:
        column = self._wanted.index(name)
        return [row[column] for _, row in self._rows]

    def labels(self, name: str) -> list[str]:
        labels, faults = read_labels(self.cells(name))
        values = labels.values()
        self.refuse(name, faults or {row: "is empty" for row, value in enumerate(values) if not value})
        return values

    def refuse(self, name: str, faults: Faults) -> None:
        if faults:
            position, _ = self._rows[min(faults)]
            raise InputError(f"{self.table.place(position)}: {name} {faults[min(faults)]}")


def _read_locations(path: Path, settings: MonitorSettings) -> Geography:
    keys = ["location", own_name(settings, "location")]
    sheet = _Sheet(path, [*keys, *(n for names in _NUMBER_NAMES.values() for n in names)], settings)
    key = sheet.require([*keys, *likely_columns("location", sheet.names), "id", "code", "name"])
    on_sphere = bool(sheet.find(_NUMBER_NAMES["lat"]) or sheet.find(_NUMBER_NAMES["lon"]))
    axes = ["lat", "lon"] if on_sphere else ["x", "y"] if sheet.find(["x", "y"]) else []
    counted = bool(sheet.find(_NUMBER_NAMES["population"])) or settings.baseline.kind == "population"
    if not axes and not counted and not settings.edges:
        raise InputError(f"{path}: no columns lat and lon, or x and y, among {listed(sheet.names)}")
    headings = {field: sheet.require(_NUMBER_NAMES[field]) for field in axes + ["population"] * counted}
    sheet.read([key, *headings.values()], MAX_PLACES)
    sheet.drop_totals(key)
    names = sheet.labels(key)
    numbers = _read_numbers(sheet, headings, settings)
    rows = _first_of_each(sheet, key, names, np.column_stack([np.zeros(len(names)), *numbers.values()]))
    population = numbers["population"][rows] if counted else None
    return Geography(
        names=[names[row] for row in rows],
        coordinates=np.column_stack([numbers[axis] for axis in axes])[rows] if axes else None,
        on_sphere=on_sphere,
        population=None if population is None or np.isnan(population).any() else population,
    )


def _read_numbers(sheet: _Sheet, names: dict[str, str], settings: MonitorSettings) -> dict[str, Floats]:
    columns = {field: sheet.cells(name) for field, name in names.items()}
    # The feed's decimal mark need not be this file's, so it only breaks a tie.
    mark = infer_decimal(columns.items(), sheet.table.name, sheet.table.point_is_usual, settings.format.decimal)
    numbers = {}
    for field, column in columns.items():
        numbers[field], faults = NumberReader(mark).read(column, field)
        if field != "population" or settings.baseline.kind == "population":
            faults = dict.fromkeys(np.flatnonzero(np.isnan(numbers[field])).tolist(), "is empty") | faults
        sheet.refuse(names[field], faults)
    return numbers


def _first_of_each(sheet: _Sheet, key: str, names: list[str], values: Floats) -> list[int]:
    """The row of each place, in order of name, so that the order of rows cannot change an alert."""
    first: dict[str, int] = {}
    for row, name in enumerate(names):
        if (earlier := first.setdefault(name, row)) != row and not np.array_equal(values[earlier], values[row], True):
            sheet.refuse(key, {row: f"{name!r} is listed twice, with different values"})
    return [first[name] for name in sorted(first)]


def _with_edges(geography: Geography, path: Path, settings: MonitorSettings) -> Geography:
    sheet = _Sheet(path, [name for names in _ENDS for name in names], settings)
    sheet.read(headings := [sheet.require(names) for names in _ENDS], MAX_EDGES)
    ends = {name: sheet.labels(name) for name in headings}
    names = geography.names or sorted({name for column in ends.values() for name in column})
    if len(names) > MAX_PLACES:
        raise InputError(f"{path}: it names more places than the limit of {MAX_PLACES:,}")
    known = set(names)
    for name, column in ends.items():
        unknown = {row: place for row, place in enumerate(column) if place not in known}
        sheet.refuse(name, {row: f"{p!r} is not in {settings.locations}" for row, p in unknown.items()})
    edges = sorted({(min(a, b), max(a, b)) for a, b in zip(*ends.values(), strict=True) if a != b})
    return replace(geography, names=names, edges=edges)
