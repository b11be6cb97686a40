"""Stable integer codes for labels, so that work per slice never touches text."""

from collections.abc import Callable, Sequence

import numpy as np

from streamscan.arrays import Ints, distinct_rows
from streamscan.ingest.batch import Labels

SEPARATOR = "\x1f"
ABSENT = -1
_UNASKED = -2


def joint_field(fields: Sequence[str]) -> str:
    """The name of the column that holds several fields as one key."""
    return SEPARATOR.join(fields)


def join(columns: Sequence[Labels], rows: int) -> Labels:
    """Several columns as one, whose names are the parts with SEPARATOR between them."""
    first, codes = distinct_rows([column.codes for column in columns], rows)
    parts = [[name.replace(SEPARATOR, "␟") for name in column[first].values()] for column in columns]
    return Labels(codes, list(map(SEPARATOR.join, zip(*parts, strict=True))))


class Vocabulary:
    """Recodes the labels of successive batches against one growing list of names."""

    def __init__(self) -> None:
        codes = _Codes()
        self.names = codes.names
        self._lookup = Lookup(codes.__getitem__)

    def recode(self, labels: Labels) -> Labels:
        return Labels(self._lookup(labels), self.names)


class _Codes(dict[str, int]):
    """Only a new name costs a call in Python."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def __missing__(self, name: str) -> int:
        self.names.append(name)
        return self.setdefault(name, len(self))


class Lookup:
    """Applies a function from names to integers to a column, once per name while its list of names lasts."""

    def __init__(self, find: Callable[[str], int]) -> None:
        self._find = find
        self._names: list[str] | None = None
        self._found = np.empty(0, dtype=np.int64)

    def __call__(self, labels: Labels) -> Ints:
        if labels.names is not self._names:
            self._names, self._found = labels.names, self._found[:0]
        if (added := len(labels.names) - len(self._found)) > 0:
            self._found = np.concatenate([self._found, np.full(added, _UNASKED)])
        found = self._found[labels.codes]
        if len(found) and found.min() == _UNASKED:
            is_new = np.zeros(len(self._found), dtype=bool)
            is_new[labels.codes[found == _UNASKED]] = True
            codes = np.flatnonzero(is_new)
            self._found[codes] = list(map(self._find, map(labels.names.__getitem__, codes.tolist())))
            found = self._found[labels.codes]
        return found

    def forget_absent(self) -> None:
        """Ask again about the names that were ABSENT."""
        self._found[self._found == ABSENT] = _UNASKED

    def forget(self) -> None:
        self._names = None
