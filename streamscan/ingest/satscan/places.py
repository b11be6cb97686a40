"""SaTScan's files about places: coordinates, grid, network, neighbors and max circle size."""

from dataclasses import replace

import numpy as np

from streamscan.arrays import Bools, Floats
from streamscan.config.monitor import MonitorSettings
from streamscan.config.study import SatscanFile
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography, distances
from streamscan.ingest.limits import MAX_NUMBER, MAX_PLACES
from streamscan.ingest.satscan.population import read_censuses
from streamscan.ingest.satscan.rows import TextRows, parse_number


def read_coordinates(file: SatscanFile, settings: MonitorSettings) -> Geography:
    stated = settings.format.coordinates
    rows = TextRows(file, ["location", "latitude", "longitude (or x, y)"], settings.format.encoding)
    points, names = _points(rows, 1, stated == "latlon"), rows.labels(0)
    first = np.unique(names.codes, return_index=True)[1]
    moved = (points != points[first[names.codes]]).any(axis=1)
    rows.refuse(moved, lambda row: f"{rows.quoted(row, 0)} is listed twice, with different coordinates")
    _check_count(len(first), file)
    order = sorted(range(len(first)), key=names.names.__getitem__)
    return Geography(sorted(names.names), points[first[order]], stated != "xy" and bool(_on_globe(points).all()))


def with_satscan_files(geography: Geography, settings: MonitorSettings) -> Geography:
    """With what the files under `zones` and the population files of `data_sets` add."""
    zones, encoding = settings.zones, settings.format.encoding
    if zones.network:
        geography = _with_network(geography, TextRows(zones.network, ["location"], encoding, ragged=True))
        _check_count(len(geography.names), zones.network)
    if zones.neighbors:
        geography = _with_neighbors(geography, TextRows(zones.neighbors, ["location"], encoding, ragged=True))
        _check_count(len(geography.names), zones.neighbors)
    if zones.centers:
        rows = TextRows(zones.centers, ["latitude", "longitude (or x, y)"], encoding)
        geography = replace(geography, centres=_points(rows, 0, geography.on_sphere))
    if zones.population:
        rows = TextRows(zones.population, ["location", "size"], encoding)
        geography = replace(geography, sizes=_sizes(rows, geography.names))
    near = settings.study.last_day or settings.study.first_day
    censuses = {s.name: read_censuses(s.population, encoding, near) for s in settings.data_sets if s.population}
    if censuses and not geography.names and not settings.grid:
        geography = replace(geography, names=sorted({name for own in censuses.values() for name in own.places}))
    return replace(geography, censuses=censuses)


def _points(rows: TextRows, first: int, on_sphere: bool) -> Floats:
    if rows.width > first + 2:
        raise rows.fault(0, "has more than two coordinates")
    points = np.column_stack([rows.numbers(column, "coordinate", -MAX_NUMBER) for column in (first, first + 1)])
    rows.refuse(~_on_globe(points) & on_sphere, lambda _: "is not a latitude followed by a longitude")
    return points


def _on_globe(points: Floats) -> Bools:
    return (np.abs(points[:, 0]) <= 90) & (np.abs(points[:, 1]) <= 180)


def _check_count(places: int, file: SatscanFile) -> None:
    if places > MAX_PLACES:
        raise InputError(f"{file.path}: it has more places than the limit of {MAX_PLACES:,}")


def _including(geography: Geography, names: set[str]) -> Geography:
    """What is known of only some of the places is of no use."""
    if not (new := sorted(names - set(geography.names))):
        return geography
    unmapped = () if geography.coordinates is None else tuple(new)
    everywhere = sorted([*new, *geography.names])
    return Geography(everywhere, on_sphere=geography.on_sphere, edges=geography.edges, unmapped=unmapped)


def _with_network(geography: Geography, rows: TextRows) -> Geography:
    """A line is a place alone, or a link with or without its length. Of two links that join one pair, the shorter."""
    points = {} if geography.coordinates is None else dict(zip(geography.names, geography.coordinates, strict=True))
    links: dict[tuple[str, str], float] = {}
    for row, (*ends, length) in enumerate(fields if len(fields) > 2 else [*fields, ""] for fields in rows.rows):
        if len(ends) > 2 or "" in ends:
            raise rows.fault(row, "needs location, location and, if it is known, the distance")
        if len(ends) == 1:
            continue
        if length:
            if (distance := parse_number(length)) is None or distance < 0:
                raise rows.fault(row, f"the distance {rows.quoted(row, 2)} is not a number from 0 to {MAX_NUMBER:g}")
        elif unknown := [end for end in ends if end not in points]:
            raise rows.fault(row, f"has no distance, and {unknown[0]!r} has no coordinates")
        else:
            distance = float(distances(points[ends[0]], points[ends[1]], geography.on_sphere))
        pair = min(ends), max(ends)
        links[pair] = min(distance, links.get(pair, distance))
    return replace(_including(geography, {name for fields in rows.rows for name in fields[:2]}), links=links)


def _with_neighbors(geography: Geography, rows: TextRows) -> Geography:
    rings = [list(filter(None, fields)) for fields in rows.rows]
    rows.refuse(np.array([len(set(ring)) < len(ring) for ring in rings]), lambda _: "names a location twice")
    return replace(_including(geography, {name for ring in rings for name in ring}), rings=rings)


def _sizes(rows: TextRows, names: list[str]) -> Floats:
    if rows.width > 2:
        raise rows.fault(0, "has more than a location and its size")
    position, places = {name: index for index, name in enumerate(names)}, rows.labels(0)
    found = np.array([position.get(name, -1) for name in places.names])[places.codes]
    rows.refuse(found < 0, lambda row: f"{rows.quoted(row, 0)} is not among the places")
    sizes = np.bincount(found, rows.numbers(1, "the size"), len(names)).astype(np.float64)
    if not sizes.any():
        raise InputError(f"{rows.path}: every size is zero")
    return sizes
