"""Remembers the ids of recent records, for `unique_by`."""

import numpy as np

from streamscan.arrays import Bools, Floats
from streamscan.ingest.batch import RECORD_ID, Batch
from streamscan.ingest.limits import REMEMBERED_IDS
from streamscan.ingest.transforms.fingerprints import fingerprints, search
from streamscan.state import Stateful

_BLOCKS = 16  # ids are added to one block and forgotten a block at a time, so neither copies them all


class RecentIds(Stateful):
    saved = ("blocks",)

    def __init__(self, capacity: int = REMEMBERED_IDS) -> None:
        self.capacity = capacity
        self.blocks: list[Floats] = []
        """Sorted fingerprints, oldest block first."""

    def repeats(self, records: Batch) -> Bools:
        """Which records have an id that was seen before. A record without an id repeats nothing."""
        ids = records.numbers[RECORD_ID]
        # Arrival order must not decide which copy counts. The earliest does, and among those the largest.
        content = fingerprints(records.labels.values()) if records.labels else ids
        order = np.lexsort([*records.numbers.values(), content, -records.count, records.time, ids])
        order = order[~np.isnan(ids[order])]
        ids = ids[order]
        known = np.diff(ids, prepend=-1) == 0
        for block in self.blocks:
            known |= search(block, ids)[1]
        self._remember(ids[~known])
        repeated = np.zeros(len(records), dtype=bool)
        repeated[order] = known
        return repeated

    def _remember(self, ids: Floats) -> None:
        if self.blocks and len(self.blocks[-1]) < self.capacity // _BLOCKS:
            self.blocks[-1] = np.insert(self.blocks[-1], np.searchsorted(self.blocks[-1], ids), ids)
        elif len(ids):
            self.blocks.append(ids)
        while sum(map(len, self.blocks[1:])) >= self.capacity:
            del self.blocks[0]
