"""An incident's own counts around its time, which a chart of the whole feed would drown."""

from collections import deque
from itertools import groupby

import msgspec
import numpy as np

from streamscan.alerts.alert import Alert
from streamscan.alerts.wording import MAX_LISTED
from streamscan.arrays import Floats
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
        self._rows += _size(slice_)
        while len(self._slices) > MAX_SLICES or self._rows > MAX_ROWS:
            self._rows -= _size(self._slices.popleft())

    def close_up(self, alert: Alert, since: int) -> CloseUp | None:
        """What the alert's streams, places and attributes recorded, from a while before `since` until now."""
        wanted = {"stream": alert.streams, "location": alert.locations, **alert.attributes}
        inside = sum(slice_.end > since for slice_ in self._slices)
        if inside == len(self._slices) or any(len(names) >= MAX_LISTED for names in wanted.values()):
            return None
        slices = list(self._slices)[-inside - max(_LEAD_IN, 2 * inside) :]
        # Slices share their lists of names until the monitor renews them. Joining across that would be slow.
        runs = groupby((slice_.records for slice_ in slices), lambda r: [id(c.names) for c in r.labels.values()])
        observed = np.concatenate([_observed(list(run), wanted) for _, run in runs])
        return CloseUp([slice_.start for slice_ in slices], observed.tolist())


def _size(slice_: Slice) -> int:
    return len(slice_.records) + len(slice_.late)


def _observed(slices: list[Batch], wanted: dict[str, list[str]]) -> Floats:
    """Per slice, the total count or the mean value of the records that have the wanted labels."""
    records = Batch.concat(slices)
    position = np.repeat(np.arange(len(slices)), list(map(len, slices)))
    values = records.numbers.get("value", records.count)
    keep = np.isfinite(values)
    for column, labels in records.labels.items():
        fields = column.split(SEPARATOR)
        for part, field in enumerate(fields):
            if names := set(wanted.get(field, ())):
                codes = np.unique(labels.codes).tolist()
                chosen = [c for c in codes if labels.names[c].split(SEPARATOR, len(fields) - 1)[part] in names]
                keep &= np.isin(labels.codes, chosen)
    total = np.bincount(position[keep], values[keep], len(slices)).astype(np.float64)
    if "value" not in records.numbers:
        return total
    rows = np.bincount(position[keep], minlength=len(slices))
    return total / np.where(rows, rows, np.nan)
