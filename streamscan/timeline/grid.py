"""Bins bare coordinates into cells of nearly equal area, each named by its centre."""

import numpy as np

from streamscan.arrays import Floats, distinct_rows
from streamscan.ingest.batch import Labels

EARTH_RADIUS_KM = 6371.0088


def grid_cells(lat: Floats, lon: Floats, side_km: float) -> Labels:
    """The cell of each point, named like `40.742,-73.997`. A point without coordinates has no cell.

    Every band of latitude holds a whole number of cells, so the grid closes at the date line and the poles.
    """
    placed = np.isfinite(lat) & np.isfinite(lon)
    bands = max(1, round(np.pi * EARTH_RADIUS_KM / side_km))
    band = np.clip(np.where(placed, lat + 90, 0) / 180 * bands, 0, bands - 1).astype(np.int64)
    centre_lat = (band + 0.5) * 180 / bands - 90
    columns = np.maximum(1, np.rint(2 * bands * np.cos(np.radians(centre_lat))))
    column = (np.where(placed, lon + 180, 0) / 360 * columns % columns).astype(np.int64)
    centre_lon = (column + 0.5) * 360 / columns - 180
    first, codes = distinct_rows([band, column, placed.astype(np.int64)], len(lat))
    digits = max(1, int(np.ceil(np.log10(20 * bands / 180))))
    names = [f"{centre_lat[i]:.{digits}f},{centre_lon[i]:.{digits}f}" if placed[i] else "" for i in first]
    return Labels(codes, names)


def cell_centre(name: str) -> tuple[float, float]:
    """Latitude and longitude."""
    lat, lon = name.split(",")
    return float(lat), float(lon)
