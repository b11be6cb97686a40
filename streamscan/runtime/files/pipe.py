"""Standard input or a named pipe, shared by any number of monitors."""

import os
import threading
from pathlib import Path
from queue import Empty, Queue

from streamscan.runtime.files.piece import BLOCK_BYTES, Piece
from streamscan.state import Stateful

_HEAD_BYTES = 1 << 14
_QUEUED_BLOCKS = 16


class Pipe:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._queues: list[Queue[bytes | OSError]] = []

    def tap(self) -> "PipeReader":
        self._queues.append(Queue(_QUEUED_BLOCKS))
        return PipeReader(self._queues[-1])

    def start(self) -> None:
        """Call it once every tap exists. A read cannot be interrupted, so the thread is left behind at exit."""
        threading.Thread(target=self._spread, daemon=True).start()

    def _spread(self) -> None:
        try:
            descriptor = 0 if str(self.path) == "-" else os.open(self.path, os.O_RDONLY)
            while block := os.read(descriptor, BLOCK_BYTES):
                self._put(block)
            self._put(b"")
        except OSError as error:
            self._put(error)

    def _put(self, item: bytes | OSError) -> None:
        for queue in self._queues:
            queue.put(item)


class PipeReader(Stateful):
    """Input that begins as it did before a restart is taken to be sent again, and what was read is skipped."""

    saved = ("head", "offset")

    def __init__(self, queue: Queue[bytes | OSError]) -> None:
        self.head = b""
        self.offset = 0
        self._queue = queue
        self._received = 0
        self._finished = False

    def read(self) -> Piece | None:
        if self._finished:
            return None
        data, before = self._waiting(), self._received
        self._received += len(data)
        if not self.head[before:].startswith(data[: max(0, len(self.head) - before)]):
            data = self.head[:before] + data
            self.head, self.offset = data[:_HEAD_BYTES], len(data)
            return Piece(data, begins=True, ends=self._finished, lost=True)
        if self._received < self.offset:
            return Piece(present=not self._received, unread=self.offset - self._received if data else 0)
        data = data[self.offset - before :]
        self.head += data[: _HEAD_BYTES - len(self.head)]
        self.offset = self._received
        return Piece(data, ends=self._finished)

    def close(self) -> None:
        """The pipe is shared, and closes with the process."""

    def _waiting(self) -> bytes:
        data = bytearray()
        while len(data) < BLOCK_BYTES and not self._finished:
            try:
                item = self._queue.get_nowait()
            except Empty:
                break
            if isinstance(item, OSError):
                raise item
            data += item
            self._finished = not item
        return bytes(data)
