"""A SaTScan file as rows of text, whose columns are read one distinct value at a time."""

import csv
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamscan.arrays import Bools, Floats, Ints
from streamscan.config.study import SatscanFile
from streamscan.errors import InputError
from streamscan.ingest.batch import Labels
from streamscan.ingest.decoding.encoding import Transcoder
from streamscan.ingest.limits import MAX_LOADED_BYTES, MAX_NUMBER

YEAR_ONLY, MONTH_ONLY, WHOLE_DATE = 1, 2, 3  # the parts of a date, which is also SaTScan's code for its precision
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{1,4}([-/.*]\d{1,4}){0,2}", re.ASCII)
_EPOCH = date(1970, 1, 1)


def read_lines(path: Path, encoding: str | None = None, limit: int = MAX_LOADED_BYTES // 4) -> list[str]:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{path}: such a SaTScan file may hold {limit >> 20} MiB")
    return Transcoder(encoding).lines(content, True).decode().split("\n")


def parse_date(text: str, near_year: int | None = None) -> tuple[date, int] | None:
    """The first day meant, and how many parts were given. A two-digit year is taken close to `near_year`."""
    if not _DATE.fullmatch(text):
        return None
    parts = re.split(r"\D", text)
    if len(parts[-1]) == 4:
        parts.insert(0, parts.pop())
    year, *rest = map(int, parts)
    if len(parts[0]) <= 2 and near_year:
        year += 100 * round((near_year - year) / 100)
    with suppress(ValueError):
        if 1000 <= year < 9000:
            return date(year, *[*rest, 1, 1][:2]), len(parts)
    return None


def parse_number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) and abs(float(text)) <= MAX_NUMBER else None


def day_number(day: date) -> int:
    return (day - _EPOCH).days


class TextRows:
    """The lines that are not blank. Unless they may be `ragged`, all have the same number of fields."""

    def __init__(
        self, file: SatscanFile, names: list[str], encoding: str | None, ragged: bool = False, first_only: bool = False
    ) -> None:
        """`names` are those of the fields that every line needs."""
        self.path = file.path
        lines = read_lines(file.path, encoding)[file.skip :]
        if first_only:
            lines = lines[
                : next((n for n, line in enumerate(lines) if line.strip(f" \t{file.delimiter or ''}")), 0) + 1
            ]
        rows = [self._split(line, file.delimiter) for line in lines] if file.delimiter else list(map(str.split, lines))
        widths = np.fromiter(map(len, rows), np.int64, len(rows))
        self._line_numbers = np.flatnonzero(widths) + 1 + file.skip
        self.rows, widths = list(filter(None, rows)), widths[widths > 0]
        if not self.rows:
            raise InputError(f"{file.path}: it is empty")
        if file.columns:
            last = max((column for column in file.columns if column != "one"), default=0)
            self.refuse(widths < last, lambda row: f"has {widths[row]} fields, but column {last} is to be read")
            self.rows = [["1" if column == "one" else row[column - 1] for column in file.columns] for row in self.rows]
            widths[:] = len(file.columns)
        between = repr(file.delimiter) if file.delimiter else "spaces or tabs"
        self.refuse(widths < len(names), lambda _: f"needs {', '.join(names)}, with {between} between them")
        self.width = int(widths[0])
        if not ragged:
            self.refuse(widths != self.width, lambda r: f"has {widths[r]} fields, but the first line has {self.width}")

    def __len__(self) -> int:
        return len(self.rows)

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}:{self._line_numbers[row]}: {cause}")

    def refuse(self, faulty: Bools, cause: Callable[[int], str]) -> None:
        """The first of the faulty rows, if there is any."""
        if faulty.any():
            raise self.fault(row := int(faulty.argmax()), cause(row))

    def quoted(self, row: int, column: int) -> str:
        return repr(self.rows[row][column][:40])

    def labels(self, column: int) -> Labels:
        labels = Labels.of([row[column] for row in self.rows])
        if "" in labels.names:
            self.refuse(labels.codes == labels.names.index(""), lambda _: f"field {column + 1} is empty")
        return labels

    def numbers(self, column: int, name: str, least: float = 0, whole: bool = False) -> Floats:
        def parse(text: str) -> float | None:
            number = parse_number(text)
            return None if number is None or number < least or (whole and number % 1) else number

        wanted = f"is not a {'whole ' * whole}number from {least:g} to {MAX_NUMBER:g}"
        return self._parsed(column, parse, lambda text: f"{name} {text} {wanted}")

    def days(self, column: int, near: date | None) -> tuple[Ints, Ints]:
        """The first day that each date may mean, since 1970, and how many parts it has."""

        def parse(text: str) -> tuple[int, int] | None:
            found = parse_date(text, near.year if near else None)
            return found and (day_number(found[0]), found[1])

        wanted = "is not a date like 2001/11/22, 11/22/2001, 2001/11 or 2001"
        days, precisions = self._parsed(column, parse, lambda text: f"{text} {wanted}").T
        return days, precisions

    def _parsed(self, column: int, parse: Callable[[str], Any], cause: Callable[[str], str]) -> NDArray[Any]:
        labels = self.labels(column)
        values = list(map(parse, labels.names))
        self.refuse(
            np.array([value is None for value in values])[labels.codes], lambda r: cause(self.quoted(r, column))
        )
        return np.array(values)[labels.codes]

    def _split(self, line: str, delimiter: str) -> list[str]:
        """Quotes group a field. A space stands for any run of spaces and tabs."""
        if delimiter == " ":
            line = line.replace("\t", " ").strip()
        try:
            fields = [
                field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            ]
        except csv.Error as error:
            raise InputError(f"{self.path}: {error}") from None
        return fields if any(fields) else []
