"""Chooses the rows that pass the tests of `where`."""

import math
import re
from collections.abc import Callable

import numpy as np

from streamscan.arrays import Bools
from streamscan.config.where import Condition
from streamscan.ingest.values.column import Column
from streamscan.ingest.values.labels import label, read_labels
from streamscan.ingest.values.numbers import NumberReader


def passes(column: Column, condition: Condition, numbers: NumberReader) -> Bools:
    """A cell that is no number fails `min` and `max`."""
    passed = np.ones(len(column), dtype=bool)
    if condition.one_of is not None:
        wanted = {_comparable(label(value)) for value in condition.one_of}
        passed &= _for_labels(column, lambda text: _comparable(text) in wanted)
    if condition.least is not None or condition.most is not None:
        values = numbers.read(column, "where")[0]
        passed &= values >= (-math.inf if condition.least is None else condition.least)
        passed &= values <= (math.inf if condition.most is None else condition.most)
    if condition.unless:
        passed &= ~passes(column, condition.unless, numbers)
    return passed


def _for_labels(column: Column, test: Callable[[str], bool]) -> Bools:
    labels = read_labels(column)[0]
    return np.array([test(name) for name in labels.names], dtype=bool)[labels.codes]


def _comparable(text: str) -> str:
    """Programs write one truth value as true, True or TRUE, and one whole number as 500 or 500.0."""
    if text.lower() in ("true", "false"):
        return text.lower()
    return text.partition(".")[0] if re.fullmatch(r"-?\d+\.0+", text) else text
