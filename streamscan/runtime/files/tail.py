"""Follows a growing file through rotation, truncation and replacement, also while we were down."""

import logging
import os
import re
from pathlib import Path
from typing import BinaryIO

from streamscan.runtime.files.piece import BLOCK_BYTES, Piece
from streamscan.state import Stateful

_MARK_BYTES = 1024

log = logging.getLogger(__name__)


class FileTail(Stateful):
    """A file is known by the bytes just before the offset, since its name and its inode both get reused."""

    saved = ("offset", "mark", "history")

    def __init__(self, path: Path) -> None:
        self.path = path
        self.offset = 0
        self.mark = b""
        self.history = max((facts.st_mtime_ns for facts, _ in self._rotated()), default=0)
        """Rotated files that were last written by this time are from before the first start, and are not read."""
        self._file: BinaryIO | None = None
        self._ended = False

    def read(self) -> Piece:
        try:
            return self._read()
        except FileNotFoundError:  # not created yet, or in the middle of a rotation
            return Piece(present=False)

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _read(self) -> Piece:
        if not (self._file and self._is_ours(self._file)) and not self._find():
            return self._go_on_to(self.path, lost=True)
        assert self._file
        if (piece := self._take(self._file)).data:
            return piece
        ours = os.fstat(self._file.fileno())
        if os.path.samestat(ours, self.path.stat()):
            return piece
        if self._adopt(self.path):  # replaced by a longer copy
            return self._take(self._file)
        return self._go_on_to(self._successor(ours.st_mtime_ns, ours), lost=not ours.st_nlink)

    def _take(self, file: BinaryIO, begins: bool = False, lost: bool = False) -> Piece:
        data = os.pread(file.fileno(), BLOCK_BYTES, self.offset)
        self.offset += len(data)
        self.mark = (self.mark + data[-_MARK_BYTES:])[-_MARK_BYTES:]
        self._ended &= not data
        return Piece(data, begins, lost=lost, unread=max(0, os.fstat(file.fileno()).st_size - self.offset))

    def _go_on_to(self, path: Path, lost: bool) -> Piece:
        """Not before the new file has content: until then, its writer may still be using the old one."""
        if not path.stat().st_size:
            return Piece()
        if not self._ended:
            self._ended = True
            return Piece(ends=True)
        file = path.open("rb")
        self.close()
        self._file, self.offset, self.mark = file, 0, b""
        if lost:
            log.warning("%s was cut short or replaced, and no copy was found; reading it from its start", self.path)
        return self._take(file, begins=True, lost=lost)

    def _find(self) -> bool:
        """Open the file that we were reading, wherever rotation has moved or copied it."""
        if not self.offset:
            self._file = self._successor(self.history).open("rb")
            return True
        namesakes = (p for p in self.path.parent.iterdir() if p.name.startswith(self.path.stem) and p.is_file())
        return any(map(self._adopt, sorted(namesakes, key=lambda path: path != self.path)))

    def _adopt(self, path: Path) -> bool:
        try:
            file = path.open("rb")
        except PermissionError:
            if path == self.path:
                raise
            return False
        if not self._is_ours(file):
            file.close()
            return False
        self.close()
        self._file = file
        return True

    def _is_ours(self, file: BinaryIO) -> bool:
        return os.pread(file.fileno(), len(self.mark), self.offset - len(self.mark)) == self.mark

    def _successor(self, since: int, ours: os.stat_result | None = None) -> Path:
        """The oldest other rotated file that was written after `since`; otherwise the live one."""
        later = [
            (facts.st_mtime_ns, path)
            for facts, path in self._rotated()
            if facts.st_size and facts.st_mtime_ns > since and not (ours and os.path.samestat(facts, ours))
        ]
        return min(later)[1] if later else self.path

    def _rotated(self) -> list[tuple[os.stat_result, Path]]:
        """Files named like feed.csv.1 or feed.csv-20240131."""
        rotated = re.compile(rf"{re.escape(self.path.name)}[._-][\d._-]+")
        return [(path.stat(), path) for path in self.path.parent.iterdir() if rotated.fullmatch(path.name)]
