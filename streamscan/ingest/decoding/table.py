"""What every kind of file and data frame offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import Chunk

CHUNK_CELLS = 250_000


class NoRows(InputError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name}: it holds no rows")


class Table(ABC):
    numbered_by_line = False
    point_is_usual = True
    """Whether 1.234 can be taken for a fraction without looking further."""
    growing_at: int | None = None
    """When it was read, if more rows are still to come, as in a topic."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.progress = 0.0
        """How far the latest reading has come, from 0 to 1."""
        self.notes: list[str] = []
        """What had to be assumed."""

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """Every row, from the start."""

    @cached_property
    def head(self) -> Chunk:
        """The first rows."""
        rejected = None
        for chunk in self.chunks():
            if len(chunk):
                return chunk
            rejected = rejected or next(iter(chunk.rejections), None)
        if rejected:
            raise InputError(f"{self.place(rejected.position)}: {rejected.cause}; no row can be used")
        raise NoRows(self.name)

    def place(self, position: int) -> str:
        return f"{self.name}:{position}" if self.numbered_by_line else f"{self.name}, row {position}"
