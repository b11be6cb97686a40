"""Nets negative counts against the other rows of their cell."""

from dataclasses import replace

import numpy as np

from streamscan.arrays import Bools, Floats, distinct_rows
from streamscan.ingest.batch import Batch

# What statistics offices write for "withheld" or "not known": -1, and a repeated digit such as -99 or -8888.
_CODES = np.array([-1, *(-int(digit * length) for digit in "789" for length in range(1, 9))], dtype=np.float64)


def netted(records: Batch) -> tuple[Batch, Bools]:
    """The records of one slice with no negative count, and which cells became missing for a negative total."""
    negative = records.count < 0
    if not negative.any():
        return records, negative
    first, cell = distinct_rows([column.codes for column in records.labels.values()], len(records))
    total = np.bincount(cell, records.count)
    total[np.abs(total) < 1e-9 * np.bincount(cell, np.abs(records.count) * (records.count % 1 != 0))] = 0  # rounding
    corrected = np.bincount(cell, negative) > 0
    count = np.where(corrected[cell], 0, records.count)
    count[first[corrected]] = np.where(total < 0, np.nan, total)[corrected]
    return replace(records, count=count), total < 0


def possible_codes(counts: Floats) -> list[str]:
    """Those of the counts that may stand for "not known"."""
    return [f"{count:.0f}" for count in counts[np.isin(counts, _CODES)].tolist()]
