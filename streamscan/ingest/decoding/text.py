"""Parses CSV, JSON Lines or an access log from blocks of bytes that may be cut anywhere."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from streamscan.errors import InputError
from streamscan.ingest.decoding.access_log import log_cells, parse_log
from streamscan.ingest.decoding.chunk import Chunk
from streamscan.ingest.decoding.delimited import cells_of, find_delimiter, split_rows
from streamscan.ingest.decoding.encoding import Transcoder
from streamscan.ingest.decoding.header import SAMPLE_ROWS, column_names, find_header, hits
from streamscan.ingest.decoding.objects import parse_objects
from streamscan.ingest.limits import MAX_RECORD_BYTES, TOO_LARGE
from streamscan.state import Stateful

_PATIENCE = 30  # lines to wait for a header with an expected name, before settling for the likeliest
_MOST_WRAPPED = 10  # lines of one heading
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t])"[^"]*$')
_CONTROL = bytes(range(9)) + bytes(range(14, 27))


class TextParser(Stateful):
    saved = ("transcoder", "is_json", "is_log", "delimiter", "header", "_line", "_held")

    def __init__(self, name: str, expected: Collection[str], code_page: str | None) -> None:
        """`expected` are names that mark the header."""
        self.name = name
        self.expected = expected
        self.transcoder = Transcoder(code_page)
        self.is_json = False
        self.is_log = False
        self.delimiter = ","
        self.header: list[str] = []
        self._line = 1  # the number of the first held line
        self._held = b""

    def parse(self, data: bytes, final: bool = False) -> Chunk | None:
        """The rows that this data completes; None until the form of the text is known."""
        self._held += self.transcoder.lines(data, final)
        if not (self.is_json or self.is_log or self.header or self._recognise(final)):
            return None
        data, line = self._held, self._line
        chunk: Chunk
        if self.is_json or self.is_log:
            lines, self._held = data.split(b"\n"), b""
            filled = [index for index, text in enumerate(lines) if text and not text.isspace()]
            parse = parse_log if self.is_log else parse_objects
            chunk = parse([lines[i] for i in filled], line + np.array(filled, dtype=np.int64))
        else:
            chunk, self._held = split_rows(data, line, self.header, self.delimiter, final)
        self._line += data.count(b"\n") - self._held.count(b"\n")
        return chunk

    def load(self, state: dict[str, Any]) -> None:
        super().load({"is_log": False} | state)  # earlier releases did not save it

    def _recognise(self, final: bool) -> bool:
        blank = len(self._held) - len(self._held.lstrip(b"\n"))
        self._held, self._line = self._held[blank:], self._line + blank
        top = self._held.split(b"\n", SAMPLE_ROWS)[:-1]
        filled = [line for line in top if line.strip()]
        if not filled:
            if self.transcoder.overlong:
                raise InputError(f"{self.name}:{self._line}: {TOO_LARGE}")
            return False
        if filled[0].lstrip().startswith(b"{") or 2 * sum(line.startswith(b'{"') for line in filled) > len(filled):
            self.is_json = True
            return True
        if 2 * sum(log_cells(line) is not None for line in filled) > len(filled):
            self.is_log = True
            return True
        if len(filled[0]) > MAX_RECORD_BYTES:
            raise InputError(f"{self.name}:{self._line}: {TOO_LARGE}")
        start = self._held[:4000]
        if len(start.translate(None, _CONTROL)) < 0.95 * len(start):
            raise InputError(f"{self.name}: not CSV, JSON Lines, Parquet, a workbook or an access log")
        return self._find_header([line[:MAX_RECORD_BYTES].decode(errors="ignore") for line in top], final)

    def _find_header(self, lines: list[str], final: bool) -> bool:
        texts, ends = zip(*_unwrapped(lines), strict=True)
        delimiter = find_delimiter(list(texts), self.expected)
        rows = [cells_of(text, delimiter) for text in texts]
        index = find_header(rows, self.expected)
        if index is None:
            return False
        evident = hits(rows[index], self.expected) and not _is_unclosed(texts[index])
        if not (final or len(lines) >= _PATIENCE or evident):
            return False
        self.delimiter, self.header = delimiter, column_names(rows[index], self.name)
        self._held, self._line = self._held.split(b"\n", ends[index])[-1], self._line + ends[index]
        return True


def _is_unclosed(text: str) -> bool:
    return text.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(text))


def _unwrapped(lines: list[str]) -> Iterator[tuple[str, int]]:
    """Each row on one line, and the number of its last line. Spreadsheets keep the breaks of a wrapped heading."""
    start = 0
    while start < len(lines):
        ends = range(start + 1, min(start + _MOST_WRAPPED, len(lines)) + 1)
        end = next((end for end in ends if not _is_unclosed(" ".join(lines[start:end]))), start + 1)
        yield " ".join(lines[start:end]), end
        start = end
