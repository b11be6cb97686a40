"""The series of a temporal detector: one for each combination of its `by` fields."""

from typing import Any

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.ingest.batch import Batch, Labels
from streamscan.ingest.geography import Geography
from streamscan.timeline.keys import KeyIndex
from streamscan.timeline.layout import AT_LIMIT, Change, Layout
from streamscan.timeline.slice import Slice
from streamscan.timeline.vocabulary import SEPARATOR, joint_field

MAX_SERIES = 100_000


class Series(Layout):
    saved = ("keys",)

    def __init__(self, by: tuple[str, ...], geography: Geography, streams: tuple[str, ...] | None) -> None:
        self.by = by
        self.column = joint_field(by)
        # Streams that the configuration names are watched from the start, even before their first record.
        self._declared = sorted(set(streams)) if streams and by == ("stream",) else []
        self._only = set(streams or ())
        self._geography = geography
        self.keys = KeyIndex(MAX_SERIES, self._declared)
        self._regroup()

    @property
    def stream_names(self) -> list[str]:
        return self._streams

    def admit(self, records: Batch) -> Change | None:
        before = len(self.keys)
        if not (added := self.keys.admit(records.labels[self.column])):
            return None
        self._regroup()
        source = np.concatenate([np.arange(before), np.full(added, -1)])
        return Change(source, self._listed())

    def retire(self, silent: Bools) -> Change | None:
        keep = ~silent
        keep[: len(self._declared)] = True
        if silent.any():
            keep |= self._listed()
        if keep.all():
            return None
        self.keys.keep(keep)
        return self._reduced(keep)

    def evict(self, slice_: Slice, idle: Ints) -> Change | None:
        columns = [records.labels[self.column] for records in (slice_.records, slice_.late)]
        if not (excess := self.keys.excess(columns)):
            return None
        slice_.omitted.add(AT_LIMIT)
        spared = self._listed() | self.keys.among([*self._declared, *slice_.in_incident])
        kept = self.keys.evict(excess, idle, spared, columns)
        return None if kept is None else self._reduced(kept)

    def locate(self, records: Batch) -> Ints:
        return self.keys.find(records.labels[self.column])

    def within(self, field: str, names: tuple[str, ...]) -> Bools:
        if field not in self.by:
            return np.full(len(self), field == "stream" and bool(self._only) and self._only <= set(names))
        if (field, names) not in self._within:
            wanted = set(names)
            self._within[field, names] = np.array([name in wanted for name in self._field(field)], dtype=bool)
        return self._within[field, names]

    def population(self) -> Floats:
        if self._geography.population is None or "location" not in self.by:
            return np.zeros(len(self))
        known = dict(zip(self._geography.names, self._geography.population, strict=True))
        return np.array([known.get(name, 0.0) for name in self._field("location")])

    def warnings(self) -> list[str]:
        found, cause = [], f"a detector follows at most {MAX_SERIES:,} series"
        if self.keys.evicted:
            found.append(f"evicted {self.keys.evicted:,} of the idlest series for new ones: {cause}")
        if self.keys.refused:
            found.append(f"left out {self.keys.refused:,} of the records: {cause}")
        return found

    def labels(self, series: int) -> dict[str, str]:
        """The value of each `by` field."""
        key = self.keys.names[series]
        return dict(zip(self.by, key.split(SEPARATOR) if len(self.by) > 1 else [key], strict=False))

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._regroup()

    def _reduced(self, kept: Bools) -> Change:
        self._regroup()
        return Change(np.flatnonzero(kept), np.zeros(len(self), dtype=bool))

    def _listed(self) -> Bools:
        """The series that stand for a place of the locations file. Those are watched from start to end."""
        listed = set(self._geography.names)
        if not listed or set(self.by) - {"stream"} != {"location"}:
            return np.zeros(len(self.keys), dtype=bool)
        return np.array([name in listed for name in self._field("location")], dtype=bool)

    def _field(self, field: str) -> list[str]:
        if len(self.by) == 1:
            return self.keys.names
        position = self.by.index(field)
        return [key.split(SEPARATOR)[position] for key in self.keys.names]

    def _regroup(self) -> None:
        streams = Labels.of(self._field("stream") if "stream" in self.by else [""] * len(self.keys))
        self.group, self._streams = streams.codes, streams.names
        self._within: dict[tuple[str, tuple[str, ...]], Bools] = {}
