"""How records map to the flat list of series that a baseline follows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.config.monitor import Period
from streamscan.ingest.batch import Batch
from streamscan.state import Stateful
from streamscan.timeline.slice import Slice

REGIONS = 8
AT_LIMIT = ("scan_series", "series_limit")


@dataclass(frozen=True)
class Change:
    """A new list of series, in terms of the old one."""

    source: Ints
    """Each series' former position, or -1 if it is new."""
    was_zero: Bools
    """For a new series: it has been watched all along, so its history is zeros rather than unknown."""

    @classmethod
    def all_new(cls, series: int) -> "Change":
        return cls(np.full(series, -1), np.zeros(series, dtype=bool))


class Layout(Stateful, ABC):
    group: Ints
    """Each series' stream, as a position in `stream_names`. Series of one stream borrow strength."""

    def __len__(self) -> int:
        return len(self.group)

    @property
    @abstractmethod
    def stream_names(self) -> list[str]: ...

    @abstractmethod
    def admit(self, records: Batch) -> Change | None:
        """Make room for series that are new in these records."""

    @abstractmethod
    def retire(self, silent: Bools) -> Change | None:
        """Forget those of the long-silent series that may be forgotten."""

    @abstractmethod
    def evict(self, slice_: Slice, idle: Ints) -> Change | None:
        """At the limit, forget the idlest series that may be forgotten, to make room for the slice's new ones.

        `idle` is each series' slices since its last event.
        """

    @abstractmethod
    def locate(self, records: Batch) -> Ints:
        """Each record's series, or -1."""

    @abstractmethod
    def population(self) -> Floats:
        """The population behind each series; zero where it is unknown."""

    @abstractmethod
    def warnings(self) -> list[str]:
        """Sentences about records that fit no series."""

    @abstractmethod
    def within(self, field: str, names: tuple[str, ...]) -> Bools:
        """The series whose records all have one of these names as their `stream` or `location`."""

    def covered(self, periods: Iterable[Period]) -> Bools:
        """The series that any of these periods applies to."""
        covered = np.zeros(len(self), dtype=bool)
        for period in periods:
            limits = (("stream", period.streams), ("location", period.locations))
            covered |= np.logical_and.reduce([self.within(field, names) for field, names in limits if names])
        return covered

    def of_stream(self, name: str) -> Ints:
        return np.flatnonzero(self.group == self.stream_names.index(name))

    def regions(self) -> Ints:
        """A rough split of the series by where they are, into at most REGIONS parts."""
        return np.arange(len(self)) % REGIONS

    def sum(self, series: Ints, weights: Floats) -> Floats:
        """Per series, the sum of its records' weights."""
        return np.bincount(series + 1, weights, len(self) + 1)[1:].astype(np.float64, copy=False)
