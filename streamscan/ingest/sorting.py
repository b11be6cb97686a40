"""Sorts any number of records by time in bounded memory, by merging sorted runs from a temporary file."""

import os
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from streamscan.ingest.batch import EARLIEST, LATEST, Batch, Labels
from streamscan.state import pack, unpack

RUN_BYTES = 20 << 20
_BLOCKS_PER_RUN = 32
_BLOCKS_PER_MERGE = 8
_BYTES_PER_NAME = 60


@dataclass(frozen=True)
class _Block:
    """A stretch of one sorted run."""

    first: int
    last: int
    content: Batch | tuple[int, int]
    """The records, or their offset and size in the file."""


class ExternalSort:
    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._run: list[Batch] = []
        self._run_bytes = 0
        self._file: IO[bytes] | None = None

    def add(self, batch: Batch) -> None:
        if len(batch):
            self._run.append(batch)
            self._run_bytes += 8 * len(batch) * (2 + len(batch.labels) + len(batch.numbers))
            for labels in batch.labels.values():
                self._run_bytes += sum(map(len, labels.names)) + _BYTES_PER_NAME * len(labels.names)
        if self._run_bytes >= RUN_BYTES:
            self._spill()

    def between(self, start: int = EARLIEST, end: int = LATEST) -> Iterator[Batch]:
        """The records from `start` to `end` (exclusive), in order of time."""
        if self._run and self._file:
            self._spill()
        elif self._run:  # a small feed never leaves memory
            run = self._take_run()
            self._blocks.append(_Block(int(run.time[0]), int(run.time[-1]), run))
        blocks = sorted((b for b in self._blocks if b.first < end and b.last >= start), key=lambda b: b.first)
        waiting: list[Batch] = []
        for index in range(0, len(blocks), _BLOCKS_PER_MERGE):
            after = index + _BLOCKS_PER_MERGE
            merged = _in_order(Batch.concat(waiting + [self._load(block) for block in blocks[index:after]]))
            # No block still to come holds anything before its own first record.
            settled = min(end, blocks[after].first + 1) if after < len(blocks) else end
            begin, cut = np.searchsorted(merged.time, [start, settled])
            if begin < cut:
                yield merged[begin:cut]
            waiting = [_compacted(merged[cut:])] if cut < len(merged) else []

    def _take_run(self) -> Batch:
        run, self._run, self._run_bytes = Batch.concat(self._run), [], 0
        return _in_order(run)

    def _spill(self) -> None:
        if not self._file:
            self._file = TemporaryFile(prefix="streamscan-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        run = self._take_run()
        size = -(-len(run) // _BLOCKS_PER_RUN)
        for start in range(0, len(run), size):
            part = _compacted(run[start : start + size])
            labels = {name: [column.codes, column.names] for name, column in part.labels.items()}
            offset = self._file.seek(0, os.SEEK_END)
            written = self._file.write(pack([part.time, part.count, labels, part.numbers]))
            self._blocks.append(_Block(int(part.time[0]), int(part.time[-1]), (offset, written)))

    def _load(self, block: _Block) -> Batch:
        if isinstance(block.content, Batch):
            return block.content
        assert self._file
        offset, size = block.content
        self._file.seek(offset)
        time, count, labels, numbers = unpack(self._file.read(size))
        return Batch(time, count, {name: Labels(*column) for name, column in labels.items()}, numbers)


def _in_order(batch: Batch) -> Batch:
    return batch[np.argsort(batch.time, kind="stable")] if (np.diff(batch.time) < 0).any() else batch


def _compacted(batch: Batch) -> Batch:
    """Without the names that no row uses."""
    labels = {}
    for name, column in batch.labels.items():
        used = np.bincount(column.codes, minlength=1) > 0
        names = [column.names[code] for code in np.flatnonzero(used).tolist()]
        labels[name] = Labels((np.cumsum(used) - 1)[column.codes], names)
    return Batch(batch.time, batch.count, labels, batch.numbers)
