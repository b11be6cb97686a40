"""Finds the header among the titles, notes and blank rows at the top of a table."""

import re
from collections.abc import Collection, Sequence
from statistics import median_low
from typing import Any

from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import simplified
from streamscan.ingest.limits import MAX_COLUMNS
from streamscan.ingest.values.labels import label

SAMPLE_ROWS = 200
_DEEPEST_HEADER = 100
_NUMERIC = re.compile(r"[-+]?\d")


def hits(row: Sequence[Any], expected: Collection[str]) -> int:
    """How many of the expected names the row holds."""
    return len({simplified(label(cell)) for cell in row} & set(map(simplified, expected)))


def find_header(rows: Sequence[Sequence[Any]], expected: Collection[str]) -> int | None:
    """The header's index among the first rows of a table, or None if they are all blank."""
    filled = {
        index: texts
        for index, row in enumerate(rows[:SAMPLE_ROWS])
        if (texts := [text for cell in row if (text := label(cell))])
    }
    if not filled:
        return None
    widths = [len(texts) for texts in filled.values()]
    usual = median_low(widths[len(widths) // 2 :])
    # One name may be lacking, above row labels or an index.
    wide_enough = [i for i, texts in filled.items() if len(texts) >= max(usual - 1, min(usual, 2))]
    candidates = [index for index in wide_enough if index < _DEEPEST_HEADER] or wide_enough

    def merit(index: int) -> tuple[int, bool, bool]:
        wordy = not any(_NUMERIC.match(text) for text in filled[index])
        near_the_top = index <= candidates[min(len(candidates) - 1, 8)]
        above_data = any(_NUMERIC.match(text) for text in filled.get(index + 1, ()))
        full = len(filled[index]) >= usual
        return hits(filled[index], expected), wordy and near_the_top and above_data and full, index == first

    first = next((index for index in candidates if index + 1 in filled), candidates[0])
    return max(candidates, key=merit)


def column_names(row: Sequence[Any], source: str) -> list[str]:
    if len(row) > MAX_COLUMNS:
        raise InputError(f"{source}: {len(row):,} columns are more than the limit of {MAX_COLUMNS:,}")
    return [" ".join(label(cell).split()).removeprefix("# ") for cell in row]
