"""Counts a feed's records by day, stream and place, to find what cannot be meant."""

from collections import Counter

import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.columns import needs_locations
from streamscan.ingest.locations import read_geography
from streamscan.ingest.names import listed

_MOST_NAMES = 100_000
_STRAY_SHARE = 0.01


class Census:
    def __init__(self, settings: MonitorSettings) -> None:
        self.settings = settings
        self.days: Counter[int] = Counter()
        self.names: dict[str, set[str]] = {"stream": set(), "location": set()}

    def add(self, batch: Batch) -> None:
        days, rows = np.unique(batch.time // DAY, return_counts=True)
        self.days.update(dict(zip(days.tolist(), rows.tolist(), strict=True)))
        for name, found in self.names.items():
            if len(found) < _MOST_NAMES:
                found.update(batch.labels[name].names)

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
        # Many rows on a single far day are a placeholder, such as 1900-01-01.
        longest = max(map(len, groups))
        kept = [
            group
            for group, size in zip(groups, sizes, strict=True)
            if (size > max(2, _STRAY_SHARE * sum(sizes)) or size == max(sizes)) and len(group) >= min(2, longest)
        ] or groups
        return int(kept[0][0]) * DAY, (int(kept[-1][-1]) + 1) * DAY

    def check_names(self, source: str) -> list[str]:
        """Sentences about streams and places that do not match the settings. Raises if none does."""
        notes = []
        streams = self.names["stream"]
        if absent := [name for name in self.settings.streams or () if name not in streams]:
            notes.append(f"no row is of the stream {listed(absent)}; the feed has {listed(sorted(streams))}")
            if len(absent) == len(self.settings.streams or ()):
                raise InputError(f"{source}: {notes[0]}")
        if self.settings.locations and (places := self.names["location"] - {""}):
            known = set(read_geography(self.settings).names)
            if unknown := sorted(places - known):
                notes.append(f"not in {self.settings.locations}: {listed(unknown, 20)}{_hint(unknown, known)}")
                if len(unknown) == len(places) and needs_locations(self.settings):
                    raise InputError(f"{source}: no location is known; {notes[-1]}")
        return notes


def _hint(unknown: list[str], known: set[str]) -> str:
    alike = {name.lstrip("0").casefold(): name for name in known}
    for name in unknown:
        if other := alike.get(name.lstrip("0").casefold()):
            return f" (labels are text, so {name!r} is not its {other!r})"
    return ""
