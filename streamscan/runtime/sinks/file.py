"""Appends JSON Lines to a file, exactly once: after a crash, the file itself shows what was written."""

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from streamscan.runtime.sinks.dispatcher import MAX_LINES, Sink, Undelivered

_BLOCK = 1 << 16


class FileSink(Sink):
    def __init__(self, path: Path) -> None:
        self.path = path
        self._written: set[bytes] = set()  # the file's last lines, as we found them
        self._size: int | None = None  # as we left it

    async def send(self, lines: Sequence[bytes]) -> None:
        if not lines:
            return
        try:
            await asyncio.to_thread(self._append, lines)
        except OSError as error:
            self._size = None
            raise Undelivered(f"cannot write {self.path}: {error.strerror or error}") from None

    async def close(self) -> None:
        """The file is opened for each write, so it can be rotated freely."""

    def _append(self, lines: Sequence[bytes]) -> None:
        with self.path.open("a+b") as file:
            torn = b""
            if file.seek(0, os.SEEK_END) != self._size:  # also if another worker took over while this one was paused
                *whole, torn = _tail(file).split(b"\n")
                self._written = set(whole)
            text = b"".join(line + b"\n" for line in lines if line not in self._written)
            # Finish a line that a crash cut short. Anything else that lacks its end is not ours to remove.
            file.write(text.removeprefix(torn) if text.startswith(torn) else b"\n" + text)
            file.flush()
            self._size = file.tell()
            os.fsync(file.fileno())


def _tail(file: BinaryIO) -> bytes:
    """The end of the file, with more than MAX_LINES lines if it has them."""
    blocks, lines, start = [], 0, file.seek(0, os.SEEK_END)
    while start and lines <= MAX_LINES:
        size = min(start, _BLOCK)
        start = file.seek(start - size)
        blocks.append(file.read(size))
        lines += blocks[-1].count(b"\n")
    return b"".join(reversed(blocks))
