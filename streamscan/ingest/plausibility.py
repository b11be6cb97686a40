"""Counts a feed's records by day, stream and place, to find what cannot be meant."""

import unicodedata
from collections import Counter
from itertools import compress

import numpy as np

from streamscan.config.detector import SpatialSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.columns import needs_locations
from streamscan.ingest.decoding.chunk import simplified
from streamscan.ingest.locations import read_geography
from streamscan.ingest.names import TOTALS, listed

_MOST_NAMES = 100_000
_STRAY_SHARE = 0.01


class Plausibility:
    def __init__(self, settings: MonitorSettings) -> None:
        self.settings = settings
        self.days: Counter[int] = Counter()
        self.names: dict[str, set[str]] = {"stream": set(), "location": set()}

    def add(self, batch: Batch) -> None:
        days, rows = np.unique(batch.time // DAY, return_counts=True)
        self.days.update(dict(zip(days.tolist(), rows.tolist(), strict=True)))
        batch = batch.passing()
        for name, found in self.names.items():
            if len(found) < _MOST_NAMES:
                column = batch.labels[name]
                found.update(compress(column.names, np.bincount(column.codes).tolist()))

    def watched(self, batch: Batch) -> int:
        """How many of the records are of streams that the monitor watches."""
        streams, wanted = batch.labels["stream"], self.settings.streams
        if not wanted:
            return len(batch)
        return int(np.array([name in wanted for name in streams.names], dtype=bool)[streams.codes].sum())

    def believable_span(self) -> tuple[int, int]:
        """Without the few records, at either end, that a long silence sets apart from all others."""
        days = np.array(sorted(self.days))
        gaps = np.diff(days)
        length = self.settings.slice.ms
        leap = min(max(366 * DAY, 12 * length), 1_000_000 * length) / DAY
        usual = np.sort(gaps)[(len(gaps) - 1) // 2] if len(gaps) > 2 else 1
        groups = np.split(days, np.flatnonzero(gaps > max(leap, 30 * usual)) + 1)
        sizes = [sum(self.days[day] for day in group.tolist()) for group in groups]
        total = sum(sizes)
        # Many rows on a single far day are a placeholder, such as 1900-01-01.
        kept = [
            group
            for group, size in zip(groups, sizes, strict=True)
            if size > total / 2 or (size > max(2, _STRAY_SHARE * total) and len(group) > 1)
        ] or groups
        return int(kept[0][0]) * DAY, (int(kept[-1][-1]) + 1) * DAY

    def check_names(self, source: str) -> list[str]:
        """Sentences about streams and places that look wrong. Raises InputError if none fits the settings."""
        twins = [note for field, names in self.names.items() for note in _twins(field, names)]
        return self._check_streams(source) + self._check_places(source) + twins + self._totals()

    def _totals(self) -> list[str]:
        places = self.names["location"]
        sums = sorted(name for name in places if simplified(name) in (*TOTALS, "all", "statewide"))
        if not sums or len(sums) == len(places):
            return []
        return [f"{listed(sums)} is read as a location; if its rows sum the others, remove them, or all counts twice"]

    def _check_streams(self, source: str) -> list[str]:
        wanted, found = self.settings.streams or (), self.names["stream"]
        if not (absent := [name for name in wanted if name not in found]):
            return []
        note = f"no row is of the stream {listed(absent)}; the feed has {listed(sorted(found))}"
        if len(absent) == len(wanted):
            raise InputError(f"{source}: {note}")
        return [note]

    def _check_places(self, source: str) -> list[str]:
        places = self.names["location"] - {""}
        known = set(read_geography(self.settings).names) if self.settings.locations else places
        if not (unknown := sorted(places - known)):
            return []
        by_essence = {_essence(name): name for name in known}
        twin = next((name for name in unknown if _essence(name) in by_essence), None)
        note = f"locations that are not in {self.settings.locations}: {listed(unknown, 20)}"
        if twin:
            note += f" (labels are text, so {twin!r} is not its {by_essence[_essence(twin)]!r})"
        if len(unknown) == len(places) and needs_locations(self.settings):
            raise InputError(f"{source}: it has only {note}")
        reported_by_scans = any(isinstance(detector, SpatialSettings) for detector in self.settings.detectors)
        return [] if reported_by_scans and not twin else [note]


def _essence(name: str) -> str:
    """Without what typing and spreadsheets change: case, spacing, leading zeros and a final point."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("0").rstrip(".") or name


def _twins(field: str, names: set[str]) -> list[str]:
    first: dict[str, str] = {}
    pairs = [(twin, name) for name in sorted(names) if (twin := first.setdefault(_essence(name), name)) != name]
    return [f"{one!r} and {other!r} look alike, but count as two {field}s" for one, other in pairs[:3]]
