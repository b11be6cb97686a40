"""The first rows of a feed, and which of its columns have been taken for which field."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from streamscan.arrays import Floats
from streamscan.config.reading import DecimalMark
from streamscan.errors import InputError
from streamscan.ingest.batch import Labels
from streamscan.ingest.decoding.chunk import Chunk, matches
from streamscan.ingest.decoding.table import Table
from streamscan.ingest.names import likely_columns, listed, words
from streamscan.ingest.records import JOIN
from streamscan.ingest.values.ambiguity import infer_decimal
from streamscan.ingest.values.labels import read_labels
from streamscan.ingest.values.numbers import is_missing, number_readings

_FIRST_ROWS = 2000  # enough to tell what a column holds
_MOST_ROWS = 20_000  # following each series through time takes more
_MOST_CELLS = 500_000
_MOST = 0.8  # of cells must fit a guess; the rest may be faults or footers
_POINT = re.compile(r"-?\d{1,3}\.\d+°?[,; ]+-?\d{1,3}\.\d+")


class Sample:
    """A column that is taken for a field leaves `spare`."""

    def __init__(self, table: Table, given: Mapping[str, str], decimal: DecimalMark | None) -> None:
        """`given` holds the fields that the user has set. One that is set to nothing gets no column."""
        self.table = table
        self.source = table.name
        self.decimal = decimal
        names = [name for name in dict.fromkeys(table.head.names) if name]
        self.length = max(20, min(_MOST_ROWS, _MOST_CELLS // max(1, len(names))))
        self.chunks: list[Chunk] = []
        for chunk in filter(len, table.chunks()):
            self.chunks.append(chunk)
            if sum(map(len, self.chunks)) >= self.length:
                break
        self.length = min(self.length, sum(map(len, self.chunks)))
        self.labels = {name: self._read(name) for name in names}
        self.rows = min(self.length, _FIRST_ROWS, max(20, 100 * _FIRST_ROWS // max(1, len(names))))
        self.texts = {name: labels[: self.rows].values() for name, labels in self.labels.items()}
        """Of the first `rows`. `labels` holds `length` rows."""
        self.spare = [name for name, labels in self.labels.items() if not all(map(is_missing, labels.names))]
        self._filled: dict[str, list[str]] = {}
        self.fields: dict[str, str] = {}
        self.given = dict(given)
        for field, name in given.items():
            if name:
                parts = [name] if matches(name, names) else name.split(JOIN)
                self.assign(field, [self._heading(field, part) for part in parts])

    def _read(self, name: str) -> Labels:
        parts, wanted = [], self.length
        for chunk in self.chunks:
            column = chunk.column(name)
            parts.append(read_labels(([None] * len(chunk) if column is None else column)[:wanted])[0])
            wanted -= len(parts[-1].codes)
        return Labels.concat(parts)

    def _heading(self, field: str, name: str) -> str:
        names = list(self.labels)
        if not (found := matches(name, names)):
            raise InputError(f"{self.source}: `fields.{field}` names {name!r}, but the columns are {listed(names, 40)}")
        return names[found[0]]

    def columns_of(self, *fields: str) -> list[str]:
        taken = [self.fields[field] for field in fields if field in self.fields]
        return [part for name in taken for part in ([name] if name in self.labels else name.split(JOIN))]

    def only(self, *fields: str) -> dict[str, str]:
        return {field: self.fields[field] for field in fields if field in self.fields}

    def own(self, field: str) -> list[str]:
        """The column with the field's own name, if no other field has it."""
        return [name for name in self.texts if matches(field, [name]) and name not in self.fields.values()][:1]

    def take(self, field: str, candidates: Iterable[str]) -> None:
        """The column with the field's own name or, failing that, the first candidate."""
        if names := self.own(field) or list(candidates)[:1]:
            self.guess(field, names)

    def guess(self, field: str, names: list[str]) -> None:
        if field not in self.given:
            self.assign(field, names)

    def assign(self, field: str, names: list[str]) -> None:
        self.spare = [name for name in self.spare if name not in names]
        self.fields[field] = JOIN.join(names)

    def likely(self, field: str) -> list[str]:
        return likely_columns(field, self.spare)

    def filled(self, name: str) -> list[str]:
        if name not in self._filled:
            first = [text for text in self.texts[name] if not is_missing(text)]
            self._filled[name] = first or [text for text in self.labels[name].names if not is_missing(text)]
        return self._filled[name]

    def variety(self, name: str) -> int:
        return len(set(self.filled(name)))

    def is_numeric(self, name: str) -> bool:
        return mostly(bool(_readings(text)) for text in self.filled(name)[:300])

    def is_prose(self, name: str) -> bool:
        texts = self.filled(name)
        return sum(len(words(text)) for text in texts) >= 4 * len(texts) and len(set(texts)) > len(texts) / 2

    def is_point(self, name: str) -> bool:
        """Whether it spells out positions, like (41.88, -87.63) or POINT (-87.63 41.88)."""
        return mostly(bool(_POINT.search(text)) for text in self.filled(name)[:100])

    def numbers(self, name: str) -> Floats:
        """Shape (length,). NaN where a cell holds no number."""
        labels = self.labels[name]
        usual: DecimalMark = "point" if self.table.point_is_usual else "comma"
        mark = self.decimal or infer_decimal([("count", self.filled(name)[:300])], "", usual == "point", usual)

        def number(text: str) -> float:
            plain = text.isascii() and text.replace(".", "", mark == "point").isdecimal()  # far quicker
            return float(text) if plain else _readings(text).get(mark, np.nan)

        numbers = np.array([number(text) for text in labels.names])[labels.codes]
        return np.where(np.abs(numbers) < 1e30, numbers, np.nan)


def _readings(text: str) -> dict[DecimalMark, float]:
    return number_readings(text.removeprefix("<"), "value")  # small counts are often withheld as <5


def mostly(verdicts: Iterable[bool]) -> bool:
    verdicts = list(verdicts)
    return bool(verdicts) and sum(verdicts) >= _MOST * len(verdicts)
