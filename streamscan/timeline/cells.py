"""The series of a spatial detector: a cell for every stream at every place."""

from typing import Any

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.ingest.limits import MAX_PLACES
from streamscan.timeline.keys import KeyIndex
from streamscan.timeline.layout import AT_LIMIT, REGIONS, Change, Layout
from streamscan.timeline.places import Places
from streamscan.timeline.slice import Slice

MAX_STREAMS = 200


class Cells(Layout):
    """Cell `s * places + p` is stream s at place p, so flat arrays reshape to `shape`."""

    saved = ("streams", "places", "version")

    def __init__(self, settings: MonitorSettings, geography: Geography) -> None:
        self.streams = KeyIndex(MAX_STREAMS, sorted(set(settings.streams or ())))
        self.places = Places(geography, on_grid=bool(settings.grid))
        self.version = 0  # rises whenever streams or places come or go
        self._regions: Ints | None = None
        self._regroup()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.streams), len(self.places)

    @property
    def stream_names(self) -> list[str]:
        return self.streams.names

    def admit(self, records: Batch) -> Change | None:
        streams, places = self.shape
        if not self.streams.admit(records.labels["stream"]) + self.places.admit(records.labels["location"]):
            return None
        source = np.full(self.shape, -1)
        source[:streams, :places] = np.arange(streams * places).reshape(streams, places)
        # A grid covers the map from the start; a named place or a stream may simply not have existed.
        was_zero = np.zeros(self.shape, dtype=bool)
        was_zero[:streams] = self.places.on_grid
        return self._changed(source, was_zero)

    def retire(self, silent: Bools) -> Change | None:
        keep = silent.reshape(self.shape).sum(axis=0) < len(self.streams)
        if self.places.listed or self.places.on_grid or keep.all():
            return None
        self.places.keep(keep)
        return self._reduced(keep)

    def evict(self, slice_: Slice, idle: Ints) -> Change | None:
        """Only places that the feed alone names. Streams and grid cells keep their positions for good."""
        streams, places = ([rows.labels[f] for rows in (slice_.records, slice_.late)] for f in ("stream", "location"))
        excess = 0 if self.places.listed else self.places.excess(places)
        if excess or self.streams.excess(streams):
            slice_.omitted.add(AT_LIMIT)
        if not excess or self.places.on_grid or not len(self):
            return None
        spared = self.places.among(slice_.in_incident)
        kept = self.places.evict(excess, idle.reshape(self.shape).min(axis=0), spared, places)
        return None if kept is None else self._reduced(kept)

    def locate(self, records: Batch) -> Ints:
        stream = self.streams.find(records.labels["stream"])
        place = self.places.find(records.labels["location"])
        return np.where((stream >= 0) & (place >= 0), stream * len(self.places) + place, -1)

    def within(self, field: str, names: tuple[str, ...]) -> Bools:
        if field == "stream":
            return np.repeat(self.streams.among(names), len(self.places))
        return np.tile(self.places.among(names), len(self.streams))

    def at(self, streams: Ints, places: Ints) -> Ints:
        """The cell of each of these streams at each of these places."""
        return (streams[:, None] * len(self.places) + places).ravel()

    def population(self) -> Floats:
        known = self.places.geography.population
        return np.zeros(len(self)) if known is None else np.tile(known, len(self.streams))

    def regions(self) -> Ints:
        if not self.places.has_coordinates:
            return super().regions()
        if self._regions is None:
            self._regions = np.tile(self.places.split(REGIONS), len(self.streams))
        return self._regions

    def warnings(self) -> list[str]:
        found = []
        if self.streams.refused:
            found.append(
                f"left out {self.streams.refused:,} of the records: the limit is {self.streams.limit:,} streams"
            )
        if self.places.evicted:
            cause = f"the limit is {MAX_PLACES:,} places"
            found.append(f"spatial scans evicted {self.places.evicted:,} of the idlest places for new ones: {cause}")
        if self.places.refused:
            if self.places.listed:
                names = ", ".join(map(repr, self.places.refused_names))
                cause = f"their locations are not among the monitor's places: {names}"
            elif len(self.places) < MAX_PLACES:
                cause = "they have no coordinates"
            else:
                cause = f"the limit is {MAX_PLACES:,} places"
            found.append(f"spatial scans left out {self.places.refused:,} of the records: {cause}")
        return found

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._regroup()

    def _reduced(self, places: Bools) -> Change:
        source = np.arange(len(self)).reshape(len(self.streams), len(places))[:, places]
        return self._changed(source, np.zeros(self.shape, dtype=bool))

    def _changed(self, source: Ints, was_zero: Bools) -> Change:
        self.version += 1
        self._regroup()
        return Change(source.ravel(), was_zero.ravel())

    def _regroup(self) -> None:
        self._regions = None
        self.group = np.repeat(np.arange(len(self.streams)), len(self.places))
