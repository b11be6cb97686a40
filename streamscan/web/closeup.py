"""An incident's own counts around its time, which a chart of the whole feed would drown."""

from collections import deque

import msgspec
import numpy as np

from streamscan.alerts.alert import Alert
from streamscan.alerts.wording import MAX_LISTED
from streamscan.ingest.batch import Batch
from streamscan.timeline.slice import Slice
from streamscan.timeline.vocabulary import SEPARATOR

MAX_SLICES = 400
MAX_ROWS = 200_000
_LEAD_IN = 40  # slices shown before an incident, at least


class CloseUp(msgspec.Struct, frozen=True):
    starts: list[int]
    """When each slice begins, in epoch milliseconds."""
    observed: list[float]


class RecentSlices:
    """The records of the last few slices."""

    def __init__(self) -> None:
        self._slices: deque[Slice] = deque()
        self._rows = 0

    def add(self, slice_: Slice) -> None:
        self._slices.append(slice_)
        self._rows += len(slice_.records)
        while len(self._slices) > MAX_SLICES or self._rows > MAX_ROWS:
            self._rows -= len(self._slices.popleft().records)

    def close_up(self, alert: Alert, since: int) -> CloseUp | None:
        """What the alert's streams, places and attributes recorded, from a while before `since` until now."""
        wanted = {"stream": alert.streams, "location": alert.locations, **alert.attributes}
        inside = sum(slice_.end > since for slice_ in self._slices)
        if inside == len(self._slices) or any(len(names) >= MAX_LISTED for names in wanted.values()):
            return None
        slices = list(self._slices)[-inside - max(_LEAD_IN, 2 * inside) :]
        records = Batch.concat([slice_.records for slice_ in slices])
        position = np.repeat(np.arange(len(slices)), [len(slice_.records) for slice_ in slices])
        values = records.numbers.get("value", records.count)
        keep = np.isfinite(values)
        for column, labels in records.labels.items():
            for part, field in enumerate(column.split(SEPARATOR)):
                if names := set(wanted.get(field, ())):
                    codes = np.unique(labels.codes).tolist()
                    keep &= np.isin(labels.codes, [c for c in codes if _part(labels.names[c], column, part) in names])
        observed = np.bincount(position[keep], values[keep], len(slices)).astype(np.float64)
        if "value" in records.numbers:
            rows = np.bincount(position[keep], minlength=len(slices))
            observed /= np.where(rows, rows, np.nan)
        return CloseUp([slice_.start for slice_ in slices], observed.tolist())


def _part(name: str, column: str, part: int) -> str:
    return name.split(SEPARATOR)[part] if SEPARATOR in column else name
