"""Counts a feed's records by day, stream and place, to find what cannot be meant."""

import unicodedata
from collections import Counter
from itertools import compress

import numpy as np

from streamscan.arrays import Ints, distinct_rows
from streamscan.config.detector import SpatialSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.columns import needs_locations
from streamscan.ingest.decoding.chunk import simplified
from streamscan.ingest.geography import Geography
from streamscan.ingest.leaps import CONFIRMATIONS, SILENCE_FACTOR, rejected_after, stray_after
from streamscan.ingest.locations import naming_advice, read_geography
from streamscan.ingest.names import TOTALS, listed

_MOST_NAMES = 100_000
_STRAY_SHARE = 0.01
_FEWEST_ROWS = 20  # from which to judge how long a feed falls silent
_NEAR_GAPS = 10


class Plausibility:
    def __init__(self, settings: MonitorSettings, geography: Geography | None) -> None:
        self.settings = settings
        self.geography = geography
        self.days: Counter[int] = Counter()
        self.names: dict[str, set[str]] = {"stream": set(), "location": set()}

    def add(self, batch: Batch, positions: Ints | None = None) -> None:
        """With `positions`, the cells that come from one row of a wide table count as that one row."""
        days = batch.time // DAY
        if positions is not None:
            days = days[distinct_rows([positions, days - days.min(initial=0)], len(days))[0]]
        days, rows = np.unique(days, return_counts=True)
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
        leap = rejected_after(self.settings.slice.ms) / DAY
        usual = np.sort(gaps)[(len(gaps) - 1) // 2] if len(gaps) > 2 else 1
        groups = np.split(days, np.flatnonzero(gaps > max(leap, 30 * usual)) + 1)
        sizes = list(map(self._rows, groups))
        total = sum(sizes)
        # Many rows on a single far day are a placeholder, such as 1900-01-01.
        kept = [
            group
            for group, size in zip(groups, sizes, strict=True)
            if size > total / 2 or (size > max(2, _STRAY_SHARE * total) and len(group) > 1)
        ] or groups
        days = self._without_strays(days[(days >= kept[0][0]) & (days <= kept[-1][-1])])
        return int(days[0]) * DAY, (int(days[-1]) + 1) * DAY

    def _without_strays(self, days: Ints) -> Ints:
        """A row or two with the wrong month lie less far out, but further than the feed ever falls silent."""
        gaps = np.diff(days)
        if not len(gaps) or self._rows(days) < _FEWEST_ROWS:
            return days
        long = np.quantile(gaps, 0.9, method="lower") if len(gaps) > 2 else 1
        silences = np.flatnonzero(gaps > max(stray_after(self.settings.slice.ms) / DAY, SILENCE_FACTOR * long))
        # The first cases of an epidemic are far apart too, but so are those next to them.
        inner = [gaps[at + 1 :][:_NEAR_GAPS] if 2 * at < len(gaps) else gaps[:at][-_NEAR_GAPS:] for at in silences]
        sudden = [
            not len(near) or gaps[at] > SILENCE_FACTOR * (near.max() + np.ptp(near))
            for at, near in zip(silences, inner, strict=True)
        ]
        groups = np.split(days, silences[np.array(sudden, dtype=bool)] + 1)
        solid = [group for group in groups if self._rows(group) >= CONFIRMATIONS] or groups
        return days[(days >= solid[0][0]) & (days <= solid[-1][-1])]

    def _rows(self, days: Ints) -> int:
        return sum(self.days[day] for day in days.tolist())

    def check_names(self, source: str) -> list[str]:
        """Sentences about streams and places that look wrong. Raises InputError if none fits the settings."""
        twins = [note for field, names in self.names.items() for note in _twins(field, names)]
        return self._check_streams(source) + self._check_places(source) + twins + self._totals()

    def _totals(self) -> list[str]:
        places = self.names["location"]
        sums = sorted(name for name in places if simplified(name) in (*TOTALS, "all", "statewide"))
        if not sums or len(sums) == len(places):
            return []
        advice = "if its rows sum the others, leave them out with `where`, or all counts twice"
        return [f"{listed(sums)} is read as a location; {advice}"]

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
        known = set((self.geography or read_geography(self.settings)).names) if self.settings.locations else places
        if not (unknown := sorted(places - known)):
            return []
        by_essence = {_essence(name): name for name in known}
        twin = next((name for name in unknown if _essence(name) in by_essence), None)
        note = f"locations that are not in {self.settings.locations}: {listed(unknown, 20)}"
        if twin:
            note += f" (labels are text, so {twin!r} is not its {by_essence[_essence(twin)]!r})"
        note += (advice := naming_advice(self.settings, places))
        if len(unknown) == len(places) and needs_locations(self.settings):
            raise InputError(f"{source}: it has only {note}")
        reported_by_scans = any(isinstance(detector, SpatialSettings) for detector in self.settings.detectors)
        return [] if reported_by_scans and not twin and not advice else [note]


def _essence(name: str) -> str:
    """Without what typing and spreadsheets change: case, spacing, leading zeros and a final point."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("0").rstrip(".") or name


def _twins(field: str, names: set[str]) -> list[str]:
    first: dict[str, str] = {}
    pairs = [(twin, name) for name in sorted(names) if (twin := first.setdefault(_essence(name), name)) != name]
    return [f"{one!r} and {other!r} look alike, but count as two {field}s" for one, other in pairs[:3]]
