"""Cells whose streams are split further, by covariates or by category."""

from dataclasses import replace

import numpy as np

from streamscan.arrays import Bools, Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.timeline.cells import Cells
from streamscan.timeline.keys import KeyIndex
from streamscan.timeline.layout import Change
from streamscan.timeline.vocabulary import SEPARATOR, joint_field

MAX_STRATA = 5_000


class Strata(Cells):
    """Each stream, with each combination of the values of `fields`, takes the place of a stream."""

    def __init__(self, settings: MonitorSettings, geography: Geography, fields: tuple[str, ...]) -> None:
        self.column = joint_field(("stream", *fields))
        super().__init__(settings, geography)
        # A stratum, or a data set's stream, was being watched before its first case came.
        self._watched = bool(fields or settings.data_sets)
        if fields:
            self.streams = KeyIndex(MAX_STRATA)
            self._regroup()

    @property
    def stream_names(self) -> list[str]:
        return list(self.by_stream())

    def by_stream(self) -> dict[str, dict[tuple[str, ...], int]]:
        """Each stream's strata: the values of the fields, and the position on the first axis of `shape`."""
        streams: dict[str, dict[tuple[str, ...], int]] = {}
        for position, name in enumerate(self.streams.names):
            stream, *values = name.split(SEPARATOR) if self.column != "stream" else [name]
            streams.setdefault(stream, {})[tuple(values)] = position
        return streams

    def admit(self, records: Batch) -> Change | None:
        places = len(self.places)
        change = super().admit(self._by_stratum(records))
        if change and self._watched:
            change.was_zero.reshape(self.shape)[:, :places] = True
        return change

    def locate(self, records: Batch) -> Ints:
        return super().locate(self._by_stratum(records))

    def within(self, field: str, names: tuple[str, ...]) -> Bools:
        if field != "stream":
            return super().within(field, names)
        chosen = [position for name in names for position in self.by_stream().get(name, {}).values()]
        return np.isin(self.group, chosen)

    def _by_stratum(self, records: Batch) -> Batch:
        return replace(records, labels=records.labels | {"stream": records.labels[self.column]})
