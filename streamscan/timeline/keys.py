"""A list of names that grows with the feed, in an order that does not depend on arrival."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from streamscan.arrays import Bools, Ints
from streamscan.ingest.batch import Labels
from streamscan.state import Stateful
from streamscan.timeline.vocabulary import ABSENT, Lookup

_EXAMPLES = 20


class KeyIndex(Stateful):
    saved = ("names", "refused", "refused_names")

    def __init__(self, limit: int, names: Sequence[str] = (), skip_blank: bool = False) -> None:
        self.limit = limit
        self.names = list(names)
        self.refused = 0  # records whose name found no room
        self.refused_names: list[str] = []  # the first few
        self.evicted = 0  # names that made room for others, since this process took the list over
        self._skip_blank = skip_blank
        self._lookup = Lookup(lambda name: self._index.get(name, ABSENT))
        self._reindex()

    def __len__(self) -> int:
        return len(self.names)

    def find(self, labels: Labels) -> Ints:
        """Each row's position in the list, or ABSENT."""
        return self._lookup(labels)

    def admit(self, labels: Labels) -> int:
        """Append the names that are new, as far as there is room, and return how many."""
        if not (self.find(labels) == ABSENT).any():
            return 0
        new = sorted(self._new_names(labels))
        admitted = new[: max(0, self.limit - len(self))]
        self._index.update(zip(admitted, range(len(self), len(self) + len(admitted)), strict=True))
        self.names += admitted
        if admitted:
            self._lookup.forget_absent()
        self.refused += int((self.find(labels) == ABSENT).sum())
        refused = new[len(admitted) : len(admitted) + _EXAMPLES]
        self.refused_names = list(dict.fromkeys(self.refused_names + refused))[:_EXAMPLES]
        return len(admitted)

    def excess(self, columns: Sequence[Labels]) -> int:
        """How many of the new names in these columns would find no room."""
        if len(self) + sum(len(labels.codes) for labels in columns) <= self.limit:
            return 0
        new = {name for labels in columns for name in self._new_names(labels)}
        return max(0, len(self) + len(new) - self.limit)

    def evict(self, count: int, idle: Ints, spared: Bools, columns: Sequence[Labels]) -> Bools | None:
        """Remove up to `count` of the names that have been idle longest. Returns which were kept, if any went.

        A name in `columns` stays. So does one that has only now fallen silent, which may yet be a gap.
        """
        eligible = ~spared & (idle > 0)
        for positions in map(self.find, columns):
            eligible[positions[positions != ABSENT]] = False
        candidates = np.flatnonzero(eligible)[::-1]  # of equally idle ones, the newest has learned least
        if not len(leaving := candidates[np.argsort(-idle[candidates], kind="stable")[:count]]):
            return None
        kept = np.ones(len(self), dtype=bool)
        kept[leaving] = False
        self.evicted += len(leaving)
        self.keep(kept)
        return kept

    def among(self, names: Iterable[str]) -> Bools:
        """Which of the list's names are among these."""
        found = np.zeros(len(self), dtype=bool)
        found[[self._index[name] for name in names if name in self._index]] = True
        return found

    def keep(self, which: Bools) -> None:
        self.names = list(compress(self.names, which))
        self._reindex()

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._reindex()

    def _new_names(self, labels: Labels) -> list[str]:
        codes = np.unique(labels.codes[self.find(labels) == ABSENT]).tolist()
        return [labels.names[code] for code in codes if labels.names[code] or not self._skip_blank]

    def _reindex(self) -> None:
        self._index = {name: position for position, name in enumerate(self.names)}
        self._lookup.forget()
