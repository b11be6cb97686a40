"""Reads a parameter file: sections of `Key=value` lines, as SaTScan 9 and 10 save them."""

import os
import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path, PureWindowsPath
from typing import NamedTuple, TypeVar

from streamscan.errors import InputError
from streamscan.ingest.satscan.rows import WHOLE_DATE, parse_date, parse_number, read_lines

MAX_BYTES = 1 << 20
_FLAGS = {"y": True, "yes": True, "1": True, "true": True, "n": False, "no": False, "0": False, "false": False}

T = TypeVar("T")


class Parameter(NamedTuple):
    key: str
    value: str
    line: int
    section: str


class Parameters:
    """Keys may be in any case and any section. One that is missing or empty has the default that is asked with."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.entries: dict[str, Parameter] = {}
        """By the key in lower case."""
        section = ""
        for number, line in enumerate(map(str.strip, read_lines(path, limit=MAX_BYTES)), 1):
            if not line or line.startswith((";", "#")):
                continue
            if heading := re.fullmatch(r"\[(.*)\]\s*(;.*)?", line):
                section = heading[1].strip()
                continue
            key, equals, value = map(str.strip, line.partition("="))
            if not equals or not key:
                raise InputError(f"{path}:{number}: expected `Key=value`, `[Section]` or a comment after `;`")
            earlier = self.entries.setdefault(key.lower(), Parameter(key, value, number, section))
            if earlier.value != value:
                raise InputError(f"{path}:{number}: {key} has another value on line {earlier.line}")

    def remark(self, key: str, cause: str) -> str:
        if entry := self.entries.get(key.lower()):
            return f"{self.path}:{entry.line}: {entry.key}={entry.value[:200]}: {cause}"
        return f"{self.path}: {key}, which is not set: {cause}"

    def fault(self, key: str, cause: str) -> InputError:
        return InputError(self.remark(key, cause))

    def text(self, key: str) -> str:
        return self.entries[key.lower()].value if key.lower() in self.entries else ""

    def word(self, key: str) -> str:
        """Without a comment after it."""
        return self.text(key).partition(";")[0].strip()

    def flag(self, key: str, default: bool = False) -> bool:
        if (word := self.word(key).lower()) and word not in _FLAGS:
            raise self.fault(key, "must be y or n")
        return _FLAGS.get(word, default)

    def number(self, key: str, default: float, least: float = 0, most: float = 1e9) -> float:
        number = parse_number(self.word(key)) if self.word(key) else default
        if number is None or not least <= number <= most:
            raise self.fault(key, f"must be a number from {least:,.15g} to {most:,.15g}")
        return int(number) if number % 1 == 0 else number

    def whole(self, key: str, default: int, least: int = 0, most: int = 10**9) -> int:
        if (number := self.number(key, default, least, most)) % 1:
            raise self.fault(key, "must be a whole number")
        return int(number)

    def numbers(self, key: str, default: str) -> list[float]:
        numbers = [parse_number(part.strip()) for part in (self.word(key) or default).split(",")]
        if None in numbers:
            raise self.fault(key, "must be numbers with commas between them")
        return [int(number) if number % 1 == 0 else number for number in numbers if number is not None]

    def choice(self, key: str, default: int, meanings: Mapping[int, T], refused: Mapping[int, str] | None = None) -> T:
        """`refused` names the values that SaTScan has and streamscan has not."""
        code, refused = self.whole(key, default), refused or {}
        if code not in meanings:
            cause = f"{refused[code]} is not supported" if code in refused else "there is no such choice"
            raise self.fault(key, f"{cause}; the supported values are {', '.join(map(str, meanings))}")
        return meanings[code]

    def day(self, key: str, default: str) -> date:
        found = parse_date(self.word(key) or default)
        if not found or found[1] != WHOLE_DATE:
            raise self.fault(key, "must be a date like 2001/11/22")
        return found[0]

    def input_path(self, key: str) -> Path:
        """Beside the parameter file, and in any case, as on Windows."""
        if not self.text(key):
            raise self.fault(key, "this analysis needs that file")
        given = self._as_path(key)
        if found := _existing(self.path.parent / given):
            return found
        # A folder that was copied from Windows keeps the ends of its files' paths.
        for first in range(1, len(given.parts)) if self._is_foreign(key) else ():
            if found := _existing(self.path.parent.joinpath(*given.parts[first:])):
                self.notes.append(self.remark(key, f"this machine has no such drive, so {found} is read"))
                return found
        raise self.fault(key, f"there is no file {self.path.parent / (given.name if self._is_foreign(key) else given)}")

    def output_path(self, key: str) -> Path:
        given = self._as_path(key)
        if not given.name or re.search("<.*>", str(given)):
            raise self.fault(key, "must name a file, without any <substitution>")
        if self._is_foreign(key):
            self.notes.append(self.remark(key, "this machine has no such drive, so results go beside the parameters"))
            return self.path.parent / given.name
        folder = self.path.parent / given.parent
        return (_existing(folder) or folder) / given.name

    def _as_path(self, key: str) -> Path:
        if "\0" in (text := self.text(key).strip('"')):
            raise self.fault(key, "is not the name of a file")
        return Path(text.replace("\\", "/"))

    def _is_foreign(self, key: str) -> bool:
        text = self.text(key).strip('"')
        return os.name != "nt" and not text.startswith("/") and bool(PureWindowsPath(text).drive)


def _existing(path: Path) -> Path | None:
    """The path itself, or else the only one that differs from it just in case."""
    if os.path.exists(path):  # noqa: PTH110 (`Path.exists` raises for a name that is too long)
        return path
    folder = path.parent != path and _existing(path.parent)
    if not folder or not folder.is_dir():
        return None
    twins = [other for other in folder.iterdir() if other.name.casefold() == path.name.casefold()]
    return twins[0] if len(twins) == 1 else None
