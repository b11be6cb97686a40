"""Centres, neighbours and outlines of places that have shapes."""

from collections.abc import Sequence

import numpy as np
import shapely

from streamscan.arrays import Floats, Ints

_SLIVER = 0.002  # of a typical place's width: borders that were drawn or rounded apart miss each other by less
_DRAWN_POINTS = 40_000  # about 700 kB of a page
_SCREEN = 4000  # pixels across the whole map, at the most that anyone zooms in


def centre(shape: shapely.Geometry, on_sphere: bool) -> Floats:
    """The centroid of the largest polygon, as x and y. Distant islands would pull that of the whole out to sea."""
    main = max(_polygons(shape), key=lambda polygon: polygon.area, default=shape)
    west, _, east, _ = main.bounds
    if on_sphere and 180 < east - west < 360:  # it crosses the date line
        main = shapely.transform(main, lambda points: np.column_stack([points[:, 0] % 360, points[:, 1]]))
    x, y = shapely.get_coordinates(main.centroid)[0]
    return np.array([x - 360 if on_sphere and x > 180 else x, y])


def neighbours(shapes: Sequence[shapely.Geometry]) -> Ints:
    """The pairs of places whose polygons touch, if only at a corner. Shape (pairs, 2), sorted, smaller index first."""
    parts = [(place, polygon) for place, shape in enumerate(shapes) for polygon in _polygons(shape)]
    if not parts:
        return np.empty((0, 2), dtype=np.int64)
    places, found = np.array([place for place, _ in parts]), [polygon for _, polygon in parts]
    reach = _SLIVER * np.sqrt(np.median(np.bincount(places, shapely.area(found))[np.unique(places)]))
    pairs = places[shapely.STRtree(found).query(found, "dwithin", reach)].T
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)


def outlines(shapes: Sequence[shapely.Geometry]) -> list[list[Floats]] | None:
    """For each place, the outer rings of its polygons as (points, 2), simplified to fit in a page."""
    parts = [sorted(_polygons(shape), key=lambda polygon: -polygon.area) for shape in shapes]
    if not any(parts):
        return None
    west, south, east, north = shapely.total_bounds(shapes)
    widths = np.sqrt([found[0].area for found in parts if found])
    finest = min(max(east - west, north - south) / _SCREEN, np.median(widths) / 50) or 1e-6
    places = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    filled = shapely.polygons([polygon.exterior for found in parts for polygon in found])
    largest = np.diff(places, prepend=-1) > 0
    for tolerance in finest * 2.0 ** np.arange(12):
        shown = largest | (shapely.area(filled) > tolerance**2)
        places, largest, filled = places[shown], largest[shown], shapely.simplify(filled[shown], tolerance)
        if shapely.get_num_coordinates(filled).sum() <= _DRAWN_POINTS + 8 * len(parts):
            break
    digits = int(np.ceil(-np.log10(finest))) + 1
    rings: list[list[Floats]] = [[] for _ in parts]
    for place, polygon in zip(places.tolist(), filled, strict=True):
        rings[place].append(shapely.get_coordinates(polygon).round(digits))
    return rings


def _polygons(shape: shapely.Geometry) -> list[shapely.Polygon]:
    if isinstance(shape, shapely.Polygon):
        return [] if shape.is_empty else [shape]
    return [polygon for part in getattr(shape, "geoms", ()) for polygon in _polygons(part)]
