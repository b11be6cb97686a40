"""A monitor's records, from the lines of a followed file or a pipe."""

import asyncio
from bisect import bisect_right
from copy import deepcopy
from functools import cache
from typing import Any

from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.limits import MAX_RECORD_BYTES
from streamscan.ingest.lines import LineDecoder
from streamscan.runtime.files.piece import Bytes, Piece
from streamscan.runtime.live.ports import Arrival, DeadLetter, Reading
from streamscan.runtime.live.service import wall_time

_POLL_SECONDS = 0.1
_RECENT_BYTES = 1 << 14  # kept from earlier pieces, since a record may have begun in one


class FileSource:
    def __init__(self, settings: MonitorSettings, content: Bytes, name: str) -> None:
        """`name` leaves out the path: content tells one file from another, so a feed may be moved."""
        self.settings = settings
        self.label = "standard input" if str(settings.file) == "-" else str(settings.file)
        self.name = name
        self.partitions = [0]
        self._content = content
        self._decoder = LineDecoder(settings, self.label)
        self._recent = b""
        self._recent_line = 1
        self._earlier_lines = 0  # that the decoder has counted in other files
        self._busy = False

    async def open(self, position: dict[str, Any] | None) -> None:
        if position:
            self._content.load(position["content"])
            self._decoder.load(position["decoder"])
            self._recent_line, self._recent = position["recent"]
            self._earlier_lines = position["earlier_lines"]

    def position(self) -> dict[str, Any]:
        return {
            "content": self._content.state(),
            "decoder": self._decoder.state(),
            "recent": [self._recent_line, self._recent],
            "earlier_lines": self._earlier_lines,
        }

    async def read(self, wait: bool, held: set[int]) -> Reading | None:
        if wait and not self._busy:
            await asyncio.sleep(_POLL_SECONDS)
        return await asyncio.to_thread(self._read)

    async def close(self) -> None:
        self._content.close()

    def _read(self) -> Reading | None:
        looked = wall_time()
        if (piece := self._content.read()) is None:
            return None
        self._busy = bool(piece.data or piece.ends or piece.unread)
        reading = Reading(lost={0} if piece.lost else set())
        if piece.data or piece.ends:
            reading.arrivals[0] = arrival = self._decode(piece)
            reading.lag[0] = piece.unread * len(arrival.batch) // max(1, len(piece.data))
            reading.notes = self._decoder.notes() if len(arrival.batch) else []
        elif piece.present:
            reading.lag[0] = 0
        if piece.present and not (piece.unread or piece.ends):
            reading.drained[0] = looked
        return reading

    def _decode(self, piece: Piece) -> Arrival:
        if piece.begins:
            self._begin(piece.data)
        batch, lines, rejections = self._decoder.decode(piece.data, piece.ends)
        text, first = self._recent + piece.data, self._recent_line
        self._remember(text)

        @cache
        def layout() -> tuple[list[bytes], list[int]]:
            return text.split(b"\n"), sorted([*lines.tolist(), *(r.position for r in rejections)])

        def letter(line: int, cause: str) -> DeadLetter:
            rows, starts = layout()
            following = bisect_right(starts, line)
            end = starts[following] if following < len(starts) else line + 1
            content = b"\n".join(rows[line - first : end - first]).rstrip(b"\r\n") if line >= first else b""
            return DeadLetter({"file": self.label, "line": line - self._earlier_lines}, cause, content)

        rejected = [letter(rejection.position, rejection.cause) for rejection in rejections]
        return Arrival(batch, rejected, lambda row, cause: letter(int(lines[row]), cause))

    def _begin(self, data: bytes) -> None:
        """A writer whose file is rotated under it does not write its header again, so the old one may still hold."""
        fresh = LineDecoder(self.settings, self.label)
        if not _finds_records(fresh, data) and _finds_records(self._decoder, data):
            self._decoder.decode(b"", final=True)
            unfinished = bool(self._recent.rpartition(b"\n")[2])
            self._earlier_lines = self._recent_line - 1 + self._recent.count(b"\n") + unfinished
        else:
            self._decoder, self._earlier_lines = fresh, 0
        self._recent, self._recent_line = b"", self._earlier_lines + 1

    def _remember(self, text: bytes) -> None:
        older, newest = text[:-_RECENT_BYTES], text[-_RECENT_BYTES:]
        self._recent_line += older.count(b"\n")
        self._recent = older.rpartition(b"\n")[2][:MAX_RECORD_BYTES] + newest


def _finds_records(decoder: LineDecoder, data: bytes) -> bool:
    try:
        return len(deepcopy(decoder).decode(data, final=True)[0]) > 0
    except InputError:
        return False
