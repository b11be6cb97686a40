"""Reads a GeoJSON file as `locations`: a name, a shape and perhaps a population for each place."""

import json
import math
from collections import defaultdict
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from streamscan.arrays import Floats
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest import polygons
from streamscan.ingest.decoding.chunk import matches
from streamscan.ingest.decoding.opening import TextTable, json_documents
from streamscan.ingest.geography import Geography
from streamscan.ingest.limits import MAX_EDGES, MAX_PLACES
from streamscan.ingest.names import likely_columns, listed, words
from streamscan.ingest.records import own_name
from streamscan.ingest.values.labels import label
from streamscan.ingest.values.numbers import NumberReader


class MapFeatures(NamedTuple):
    shapes: list[shapely.Geometry]
    properties: dict[str, list[str]]
    """Each property's value in each feature. A feature's own id is the property `id`, unless it has one."""
    numbers: list[int]
    """Each feature's position in the file, from 1."""
    notes: list[str]


def read_geojson(path: Path, settings: MonitorSettings) -> tuple[Geography, list[str]]:
    """With sentences about what had to be assumed."""
    key = _key(path, _features(path, settings).properties, settings)
    geography, notes = _geography(path, _version(path), settings.format.encoding, key, not settings.edges)
    if settings.baseline.kind == "population" and geography.population is None:
        raise InputError(f"{path}: a `population` baseline needs a number in the property 'population' of each feature")
    alone = any(detector.kind == "graph" for detector in settings.detectors) and not settings.edges
    return geography, notes + (_unconnected(geography) if alone else [])


def better_key(path: Path, settings: MonitorSettings, places: Collection[str]) -> str | None:
    """The property that names more of a feed's places than the one in use."""
    properties = _features(path, settings).properties
    found = {name: len(set(values).intersection(places)) for name, values in properties.items()}
    best = max(found, key=found.__getitem__)
    return best if found[best] > found[_key(path, properties, settings)] else None


def _version(path: Path) -> tuple[int, int]:
    """A run asks for its map several times, and a detailed one takes seconds to read."""
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def _features(path: Path, settings: MonitorSettings) -> MapFeatures:
    return _read_features(path, _version(path), settings.format.encoding)


@lru_cache(maxsize=1)
def _read_features(path: Path, _version: tuple[int, int], code_page: str | None) -> MapFeatures:
    features = [f for document in json_documents(TextTable(path, str(path), (), code_page)) for f in _listed(document)]
    if len(features) > MAX_PLACES:
        raise InputError(f"{path}: it has more features than the limit of {MAX_PLACES:,}")
    shapes, rows, numbers = [], [], []
    for number, feature in enumerate(features, 1):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            advice = "; convert TopoJSON to GeoJSON" if isinstance(feature, dict) and "arcs" in feature else ""
            raise InputError(f"{path}: item {number} is not a GeoJSON feature{advice}")
        if not (shape := _shape(feature.get("geometry"), f"{path}, feature {number}")).is_empty:
            given = feature["properties"] if isinstance(feature.get("properties"), dict) else {}
            named = {"id": feature.get("id"), **given}.items()
            rows.append({name: label(value) for name, value in named if not isinstance(value, list | dict)})
            shapes.append(shape)
            numbers.append(number)
    if not shapes:
        raise InputError(f"{path}: it has no feature with a geometry")
    names = dict.fromkeys(name for row in rows for name, value in row.items() if value)
    skipped = len(features) - len(shapes)
    notes = [f"{skipped:,} of its features have no geometry, and are left out"] if skipped else []
    return MapFeatures(shapes, {name: [row.get(name, "") for row in rows] for name in names}, numbers, notes)


def _listed(document: Any) -> list[Any]:
    inner = document.get("features") if isinstance(document, dict) else document
    return inner if isinstance(inner, list) else [document]


def _shape(geometry: Any, place: str) -> shapely.Geometry:
    if geometry is None:
        return shapely.Point()
    try:
        shape = shapely.force_2d(shapely.geometry.shape(geometry))
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise ValueError
    except (shapely.errors.ShapelyError, AttributeError, LookupError, TypeError, ValueError, OverflowError):
        raise InputError(f"{place}: its geometry is not valid GeoJSON: {json.dumps(geometry)[:60]}") from None
    return shape


def _key(path: Path, properties: dict[str, list[str]], settings: MonitorSettings) -> str:
    """The property that names the places."""
    names = list(properties)
    stated = settings.format.location_property
    for choice in [stated] if stated else ["location", own_name(settings, "location")]:
        if found := matches(choice, names):
            return names[found[0]]
    distinct = [name for name, values in properties.items() if all(values) and len(set(values)) == len(values)]
    worded = [name for word in ("name", "code", "id") for name in distinct if word in words(name)]
    if not stated and (likely := likely_columns("location", distinct) or worded or distinct * (len(distinct) == 1)):
        return likely[0]
    cause = f"no feature has the property {stated!r}" if stated else "it is not clear which property names the places"
    if not names:
        raise InputError(f"{path}: its features have no properties; give each a `name`")
    raise InputError(f"{path}: {cause}; among {listed(names)}, choose one as in {advice((distinct or names)[0])}")


def advice(name: str) -> str:
    return f"`format: {{location_property: {name if name.isidentifier() else json.dumps(name, ensure_ascii=False)}}}`"


@lru_cache(maxsize=8)
def _geography(
    path: Path, version: tuple[int, int], code_page: str | None, key: str, with_edges: bool
) -> tuple[Geography, list[str]]:
    features = _read_features(path, version, code_page)
    rows = defaultdict(list)  # features of one name are parts of one place
    for row, name in enumerate(features.properties[key]):
        if not name:
            raise InputError(f"{path}, feature {features.numbers[row]}: its {key!r} is empty")
        rows[name].append(row)
    names = sorted(rows)
    shapes = [shapely.GeometryCollection([features.shapes[row] for row in rows[name]]) for name in names]
    west, south, east, north = shapely.total_bounds(shapes)
    on_sphere = bool(west >= -360 and east <= 360 and south >= -90.01 and north <= 90.01)
    notes = [] if on_sphere else ["its coordinates are not longitude and latitude, so they are read as x and y"]
    centres = np.array([polygons.centre(shape, on_sphere) for shape in shapes])
    pairs = polygons.neighbours(shapes) if with_edges else np.empty((0, 2), dtype=np.int64)
    if len(pairs) > MAX_EDGES:
        raise InputError(f"{path}: more pairs of its places touch than the limit of {MAX_EDGES:,}; give `edges`")
    geography = Geography(
        names=names,
        coordinates=centres[:, ::-1].copy() if on_sphere else centres,
        on_sphere=on_sphere,
        population=_population(features, [rows[name] for name in names]),
        edges=[(names[a], names[b]) for a, b in pairs.tolist()] or None,
        outlines=polygons.outlines(shapes),
    )
    return geography, features.notes + notes


def _population(features: MapFeatures, rows: list[list[int]]) -> Floats | None:
    names = list(features.properties)
    if not (found := matches("population", names) or matches("pop", names)):
        return None
    numbers = NumberReader("point").read(features.properties[names[found[0]]], "population")[0]
    # The parts of a place either share its population out, or each repeat the whole.
    population = np.array([math.fsum(set(numbers[parts].tolist())) for parts in rows])
    return None if np.isnan(population).any() else population


def _unconnected(geography: Geography) -> list[str]:
    if geography.edges is None:
        return ["none of its places touch, so `graph` links each to those nearest to it"]
    alone = sorted(set(geography.names).difference(*geography.edges))
    return [f"`graph` scans {listed(alone)} alone, as no other place touches them; `edges` can link them"] * bool(alone)
