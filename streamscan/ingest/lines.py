"""Records from a growing CSV or JSON Lines file, or from standard input."""

from typing import Any

import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.assumptions import assumptions
from streamscan.ingest.columns import check_columns, header_names
from streamscan.ingest.decoding.chunk import Chunk, Grid, Objects
from streamscan.ingest.decoding.encoding import DEFAULT_CODE_PAGE
from streamscan.ingest.decoding.text import TextParser
from streamscan.ingest.records import Decoded, RecordReader
from streamscan.ingest.transforms.wide import Wide, find_wide
from streamscan.state import Stateful


class LineDecoder(Stateful):
    """Takes bytes that may be cut anywhere. To resume, save its state beside the offset of the next byte."""

    saved = ("_parser", "_examined")

    def __init__(self, settings: MonitorSettings, name: str) -> None:
        self.settings = settings
        self.name = name
        self._parser = TextParser(name, header_names(settings), settings.format.encoding)
        self._reader = RecordReader(settings)
        self._examined = False
        self._wide: Wide | None = None

    def decode(self, data: bytes, final: bool = False) -> Decoded:
        """The records that `data` completes, by line. Raises InputError only for an unusable header."""
        chunk: Chunk | None = self._parser.parse(data, final)
        if chunk is None:
            chunk = Objects([], positions=np.empty(0, dtype=np.int64))
        if len(chunk) and (isinstance(chunk, Grid) or self.settings.format.columns):
            if not self._examined:
                self._wide = find_wide(chunk, self.settings)
                check_columns(self._melted(chunk), self.settings, self.name)
                self._examined = True
            chunk = self._melted(chunk)
        self._reader.numbers.point_is_usual = self._parser.delimiter == ","
        return self._reader.read(chunk)

    def notes(self) -> list[str]:
        """What had to be assumed so far."""
        guessed = self._parser.transcoder.used_code_page and not self.settings.format.encoding
        encoding = [f"not UTF-8, so read as {DEFAULT_CODE_PAGE}; `format.encoding` names another"] if guessed else []
        return encoding + assumptions(self._reader)

    def _melted(self, chunk: Chunk) -> Chunk:
        return self._wide.melt(chunk, self.settings) if self._wide else chunk

    def state(self) -> dict[str, Any]:
        return super().state() | {"wide": self._wide and list(self._wide)}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._wide = Wide(*state["wide"]) if state["wide"] else None
