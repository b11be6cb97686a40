"""A list of names that grows with the feed, in an order that does not depend on arrival."""

from collections.abc import Sequence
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
        absent = self.find(labels) == ABSENT
        if not absent.any():
            return 0
        codes = np.unique(labels.codes[absent]).tolist()
        new = sorted(labels.names[code] for code in codes if labels.names[code] or not self._skip_blank)
        admitted = new[: max(0, self.limit - len(self))]
        self._index.update(zip(admitted, range(len(self), len(self) + len(admitted)), strict=True))
        self.names += admitted
        if admitted:
            self._lookup.forget_absent()
        self.refused += int((self.find(labels) == ABSENT).sum())
        refused = new[len(admitted) : len(admitted) + _EXAMPLES]
        self.refused_names = list(dict.fromkeys(self.refused_names + refused))[:_EXAMPLES]
        return len(admitted)

    def keep(self, which: Bools) -> None:
        self.names = list(compress(self.names, which))
        self._reindex()

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._reindex()

    def _reindex(self) -> None:
        self._index = {name: position for position, name in enumerate(self.names)}
        self._lookup.forget()
