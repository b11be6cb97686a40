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
        self.names: list[str] = []
        self._codes: dict[str, int] = {}
        self._lookup = Lookup(self._intern)

    def recode(self, labels: Labels) -> Labels:
        return Labels(self._lookup(labels), self.names)

    def _intern(self, name: str) -> int:
        code = self._codes.setdefault(name, len(self.names))
        if code == len(self.names):
            self.names.append(name)
        return code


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
            codes = np.unique(labels.codes[found == _UNASKED])
            self._found[codes] = [self._find(labels.names[code]) for code in codes.tolist()]
            found = self._found[labels.codes]
        return found

    def forget_absent(self) -> None:
        """Ask again about the names that were ABSENT."""
        self._found[self._found == ABSENT] = _UNASKED

    def forget(self) -> None:
        self._names = None
