"""State with one entry per series, which follows the layout as series come and go."""

from typing import ClassVar

import numpy as np

from streamscan.arrays import Ints
from streamscan.state import Stateful


class PerSeries(Stateful):
    fills: ClassVar[dict[str, float]] = {}
    """The arrays whose last axis is the series, and the value that a new series starts with. All are saved."""
    watched: ClassVar[tuple[str, ...]] = ()
    """Those that record watching, not counts: a series known to have been zero takes them from a sibling."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.saved = (*vars(cls).get("saved", ()), *vars(cls).get("fills", ()))

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        """Per series: its former position, and for a new one a sibling's former position. -1 means none."""
        for name, fill in self.fills.items():
            old = getattr(self, name)
            origin = np.maximum(source, sibling) if name in self.watched else source
            new = old.take(origin, axis=-1) if old.shape[-1] else np.empty((*old.shape[:-1], len(origin)), old.dtype)
            new[..., origin < 0] = fill
            setattr(self, name, new)
