"""Chooses where the places come from: a grid over the coordinates, files beside the feed, or the feed itself."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from streamscan.arrays import Floats
from streamscan.errors import InputError
from streamscan.inference.choices import Choice, Choices, as_settings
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


def find_map_files(feed: Path, places: set[str], choices: Choices) -> Choices:
    """A locations or edges file is used only if it names most of the feed's places."""
    found: Choices = {}
    itself = [feed] if feed.is_file() and len(places) > 1 else []  # a pipe cannot be opened again
    for key, last_resort in (("locations", itself), ("edges", [])):
        for path in [*sorted(feed.parent.glob(f"{key}.*")), *last_resort]:
            with suppress(InputError):
                geography = read_geography(as_settings(choices | found, **{key: path}))
                if path == feed and geography.coordinates is None:
                    break
                if len(places.intersection(geography.names)) > len(places) / 2:
                    beside = "found beside the feed, and it names the feed's places"
                    found[key] = Choice(str(path), "the feed gives each place one position" if path == feed else beside)
                    break
    return found
