"""JSON objects that all have the same keys. They decode twice as fast as dictionaries, and are far smaller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from operator import attrgetter
from types import GenericAlias
from typing import Any

import msgspec

from streamscan.arrays import Ints
from streamscan.ingest.decoding.chunk import Chunk, Objects, matches, simplified
from streamscan.ingest.limits import MAX_MESSAGE_RECORDS
from streamscan.ingest.values.column import Column

_MOST_KEYS = 200
_NAMED_ROWS = 2000

Shape = tuple[tuple[str, "Shape | None"], ...]
"""Each key, with the shape of its value if that is an object."""


@dataclass
class Uniform(Chunk):
    """It gives the cells that `Objects` would."""

    shape: Shape
    rows: list[Any]

    @property
    def names(self) -> list[str]:
        return self._as_objects(self.rows[:_NAMED_ROWS]).names

    def column(self, name: str, absent: Any = None) -> "Column | None":
        parts, keys = name.split("."), [key for key, _ in self.shape]
        cuts = [cut for cut in range(1, len(parts) + 1) if matches(".".join(parts[:cut]), keys)]
        if not cuts:
            return None
        found, rest = matches(".".join(parts[: cuts[0]]), keys), ".".join(parts[cuts[0] :])
        is_nested = cuts[0] < len(parts)
        if len(cuts) > 1 or (is_nested and sum(simplified(key) == simplified(keys[found[0]]) for key in keys) > 1):
            return self._as_objects(self.rows).column(name, absent)  # the path can be read in several ways
        index = min(found, key=keys.__getitem__)
        values, inner = list(map(attrgetter(f"f{index}"), self.rows)), self.shape[index][1]
        if not is_nested:
            return values if inner is None else msgspec.to_builtins(values)
        if inner is not None and all(values):
            return Uniform(inner, values, positions=self.positions).column(rest, absent)
        return self._as_objects(values).column(rest, absent)

    def _as_objects(self, values: list[Any]) -> Objects:
        rows = [row if isinstance(row, dict) else {} for row in msgspec.to_builtins(values)]
        return Objects(rows, positions=self.positions[: len(rows)])


def decode_uniform(first: dict[str, Any], texts: Sequence[bytes], positions: Ints, is_strict: bool) -> Uniform:
    """Raises ValueError unless all have the keys of the first, and, if it `is_strict`, no arrays or further objects."""
    shape = _shape(first)
    return Uniform(shape, list(map(_decoder(shape, is_strict), texts)), positions=positions)


def decode_uniform_arrays(first: dict[str, Any], texts: Sequence[bytes], positions: Ints) -> Uniform:
    """Raises ValueError unless each text is an array, within the limit, of objects that are strictly like the first."""
    shape = _shape(first)
    arrays = list(map(_decoder(shape, True, in_array=True), texts))
    if max(sizes := list(map(len, arrays))) > MAX_MESSAGE_RECORDS:
        raise ValueError("too many records")
    return Uniform(shape, list(chain.from_iterable(arrays)), positions=positions.repeat(sizes))


def _shape(row: dict[str, Any]) -> Shape:
    if len(row) > _MOST_KEYS:
        raise ValueError("too many keys")
    return tuple((key, _shape(value) if isinstance(value, dict) else None) for key, value in row.items())


@lru_cache(maxsize=64)
def _decoder(shape: Shape, is_strict: bool, in_array: bool = False) -> Callable[[bytes], Any]:
    row = _struct(shape, str | int | float | bool | None if is_strict else Any)
    return msgspec.json.Decoder(GenericAlias(list, row) if in_array else row).decode


def _struct(shape: Shape, leaf: Any) -> Any:
    fields = [(f"f{n}", leaf if inner is None else _struct(inner, leaf) | None) for n, (_, inner) in enumerate(shape)]
    names = {f"f{n}": key for n, (key, _) in enumerate(shape)}
    return msgspec.defstruct("Row", fields, rename=names, forbid_unknown_fields=True, gc=False)
