"""A run of raw rows, whose columns are found by name in any letter case or spacing."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

from streamscan.arrays import Floats, Ints
from streamscan.ingest.batch import Rejection
from streamscan.ingest.values.column import Column

_NOTHING: Mapping[Any, Any] = {}


@lru_cache(maxsize=1 << 16)
def simplified(name: object) -> str:
    """`Report Date`, `report_date` and `reportDate` are one name."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def matches(name: str, among: Sequence[str]) -> list[int]:
    """The positions of the names spelled exactly so or, failing that, spelled alike."""
    exact = [index for index, other in enumerate(among) if other == name]
    return exact or [index for index, other in enumerate(among) if simplified(other) == simplified(name)]


@dataclass(kw_only=True)
class Chunk(ABC):
    positions: Ints
    """Each row's line in its file, or its index among messages."""
    rejections: list[Rejection] = field(default_factory=list)
    """Records in the same stretch of input that could not be split into cells."""
    count_column: str | None = None
    """The column that stands in for `count`, in a form whose rows are never single events."""

    def __len__(self) -> int:
        return len(self.positions)

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def column(self, name: str, absent: Any = None) -> "Column | None":
        """None if no row has this field; otherwise `absent` stands in where a row lacks it."""

    def timestamps(self) -> Floats | None:
        """Of each row's Kafka message. It stands in where a record has no time."""
        return None


@dataclass
class Grid(Chunk):
    """Rows under a header."""

    header: list[str]
    columns: list[Column]

    @property
    def names(self) -> list[str]:
        return self.header

    def column(self, name: str, absent: Any = None) -> "Column | None":
        index = self._indices.get(name, self._indices.get(simplified(name)))
        return None if index is None else self.columns[index]

    @cached_property
    def _indices(self) -> dict[str, int]:
        """The first of equal names wins, and an exact name wins over a simplified one."""
        last_first = list(enumerate(self.header))[::-1]
        return {simplified(name): i for i, name in last_first} | {name: i for i, name in last_first}


@dataclass
class Objects(Chunk):
    """Rows that each name their own fields. Dotted paths reach into nested objects."""

    rows: Sequence[Mapping[Any, Any]]

    @cached_property
    def keys(self) -> list[Any]:
        return sorted(set().union(*self.rows), key=str)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(path for row in self.rows[:2000] for path in _paths(row)))

    def column(self, name: str, absent: Any = None) -> "Column | None":
        sources = self._sources(name)
        if len(sources) <= 1:
            return next(([row.get(key, absent) for row in rows] for rows, key in sources), None)
        values = [absent] * len(self.rows)
        for rows, key in reversed(sources):
            values = [row.get(key, value) for row, value in zip(rows, values, strict=True)]
        return values

    def _sources(self, name: str) -> list[tuple[Sequence[Mapping[Any, Any]], Any]]:
        """Any dot may be a step into an object or part of a key. The most deeply nested reading comes first."""
        sources = []
        for dot in (match.start() for match in re.finditer(r"\.", name)):
            for key in self._spelled_like(name[:dot]):
                if key not in self._nested:
                    inner = [value if isinstance(value := row.get(key), dict) else _NOTHING for row in self.rows]
                    self._nested[key] = Objects(inner, positions=self.positions)
                sources += self._nested[key]._sources(name[dot + 1 :])
        return sources + [(self.rows, key) for key in self._spelled_like(name)]

    @cached_property
    def _nested(self) -> dict[Any, "Objects"]:
        return {}

    def _spelled_like(self, name: str) -> list[Any]:
        """The exact spelling comes first."""
        return sorted((key for key in self.keys if simplified(key) == simplified(name)), key=lambda key: key != name)


def _paths(row: Mapping[Any, Any], depth: int = 8) -> list[str]:
    paths = []
    for key, value in row.items():
        if isinstance(value, dict) and depth:
            paths += [f"{key}.{path}" for path in _paths(value, depth - 1)]
        elif not isinstance(value, list):
            paths.append(str(key))
    return paths
