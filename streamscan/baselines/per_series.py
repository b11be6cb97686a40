"""State with one entry per series, which follows the layout as series come and go."""

from typing import Any, ClassVar

import numpy as np

from streamscan.arrays import Ints
from streamscan.jit import Struct
from streamscan.state import Stateful


class PerSeries(Stateful):
    fills: ClassVar[dict[str, float]] = {}
    """The arrays whose last axis is the series, and the value that a new series starts with. All are saved."""
    watched: ClassVar[tuple[str, ...]] = ()
    """Those that record watching, not counts: a series known to have been zero takes them from a sibling."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.saved = (*vars(cls).get("saved", ()), *vars(cls).get("fills", ()))

    def load(self, state: dict[str, Any]) -> None:
        if isinstance(self, Struct):  # compiled code would index past an array that is too small
            series = np.shape(state[next(iter(self.fills))])[-1]
            for name in self.fills:
                if np.shape(state[name]) != (*getattr(self, name).shape[:-1], series):
                    raise ValueError(f"{name} has the shape {np.shape(state[name])}")
        super().load(state)

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        """Per series: its former position, and for a new one a sibling's former position. -1 means none."""
        for name, fill in self.fills.items():
            old = getattr(self, name)
            origin = np.maximum(source, sibling) if name in self.watched else source
            new = old.take(origin, axis=-1) if old.shape[-1] else np.empty((*old.shape[:-1], len(origin)), old.dtype)
            new[..., origin < 0] = fill
            setattr(self, name, new)
