"""Chooses where the places come from: a grid over the coordinates, or files that lie beside the feed."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from streamscan.arrays import Floats
from streamscan.errors import InputError
from streamscan.ingest.inference.choices import Choice, Choices, as_settings
from streamscan.ingest.locations import read_geography

_SIDES_KM = (0.25, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)
_MOST_CELLS = 300
_KM_PER_DEGREE = 111.2


def choose_grid(points: Floats) -> Choices:
    """`points`, shaped (records, 2), are latitudes and longitudes."""
    km = points * _KM_PER_DEGREE
    km[:, 1] *= np.cos(np.radians(points[:, 0]))
    fine_enough = (side for side in _SIDES_KM if len(np.unique(km // side @ [1, 1e6])) <= _MOST_CELLS)
    return {"grid": Choice(f"{next(fine_enough, _SIDES_KM[-1])}km", "bins the coordinates into places")}


def find_map_files(folder: Path, places: set[str], choices: Choices) -> Choices:
    """A locations or edges file is used only if it names most of the feed's places."""
    found: Choices = {}
    for key in ("locations", "edges"):
        for path in sorted(folder.glob(f"{key}.*")):
            with suppress(InputError):
                names = read_geography(as_settings(choices | found, **{key: path})).names
                if key not in found and len(places.intersection(names)) > len(places) / 2:
                    found[key] = Choice(str(path), "found beside the feed, and it names the feed's places")
    return found
