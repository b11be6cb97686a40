"""Turns each fresh export of a table into late records: its recent cells, less those of the export before."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamscan.arrays import distinct_rows
from streamscan.ingest.batch import RECORD_ID, Batch, batch_from_state


class Exports:
    """An export has no `reported`, so all of it counts as reported in its newest slice."""

    def __init__(self) -> None:
        self.newest: int | None = None
        """The index of the present export's newest slice."""
        self.revised = False
        """Whether any export has followed another, without which nothing is known of the delays."""
        self.known_from: int | None = None
        """The start of the oldest slice that may be revised."""
        self._cells: list[Batch] = []  # of the slices that may be revised, each dated by its slice's start
        self._changes: list[Batch] = []

    def keep(self, records: Batch, start: int, oldest: int) -> None:
        """Note the slice that begins at `start`, and forget those that begin before `oldest`."""
        self.known_from = start if self.known_from is None else max(oldest, self.known_from)
        self._cells = [cells for cells in self._cells if cells.time[0] >= oldest]
        if len(records):
            self._cells.append(_summed(replace(records, time=np.full(len(records), start))))

    def forget(self) -> None:
        """The newest slice is complete, and so are all before it."""
        self.known_from, self._cells = None, []

    def revise(self, fresh: Batch, since: int) -> None:
        """`fresh` is what a new export has for the closed slices from `since` on, dated by their starts."""
        if RECORD_ID in fresh.numbers:
            fresh = fresh[np.unique(fresh.numbers[RECORD_ID], return_index=True, equal_nan=False)[1]]
        fresh, stale = _summed(fresh), [cells for cells in self._cells if cells.time[0] >= since]
        undone = [Batch(c.time, -c.count, c.labels, {name: -n for name, n in c.numbers.items()}) for c in stale]
        changes = _summed(Batch.concat([fresh, *undone]))
        self._changes.append(changes[np.any([column != 0 for column in (changes.count, *changes.numbers.values())], 0)])
        self._cells = [cells for cells in self._cells if cells.time[0] < since]
        self._cells += [fresh[fresh.time == start] for start in np.unique(fresh.time)]
        self.revised = True

    def take_changes(self) -> list[Batch]:
        changes, self._changes = self._changes, []
        return changes

    def state(self) -> dict[str, Any]:
        cells, changes = ([batch.state() for batch in batches] for batches in (self._cells, self._changes))
        return {"revised": self.revised, "known_from": self.known_from, "cells": cells, "changes": changes}

    def load(self, state: dict[str, Any], columns: set[str]) -> None:
        """Cells that were cut by other `columns` cannot be compared with new ones."""
        if all(batch["labels"].keys() == columns for batch in state["cells"] + state["changes"]):
            self.revised, self.known_from = state["revised"], state["known_from"]
            self._cells, self._changes = (list(map(batch_from_state, state[name])) for name in ("cells", "changes"))


def _summed(records: Batch) -> Batch:
    """One row for each slice and combination of labels."""
    slices = np.unique(records.time, return_inverse=True)[1]
    first, cell = distinct_rows([slices, *(column.codes for column in records.labels.values())], len(records))
    columns = {"count": records.count} | {name: records.numbers[name] for name in records.numbers.keys() & {"total"}}
    sums = {name: np.bincount(cell, column, len(first)).astype(np.float64) for name, column in columns.items()}
    return Batch(records.time[first], sums.pop("count"), records[first].labels, sums)
