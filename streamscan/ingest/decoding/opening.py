"""Tells the kind of a source by its content, whatever its name."""

import bz2
import gzip
import json
import lzma
import os
import re
import shutil
import sys
import weakref
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any

from streamscan.config.reading import FormatSettings
from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import Chunk
from streamscan.ingest.decoding.encoding import DEFAULT_CODE_PAGE, Transcoder
from streamscan.ingest.decoding.frames import FrameTable, ParquetTable, RecordsTable
from streamscan.ingest.decoding.prometheus import PrometheusTable, is_answer, may_be_answer
from streamscan.ingest.decoding.table import Table
from streamscan.ingest.decoding.text import TextParser
from streamscan.ingest.decoding.workbook import WorkbookTable
from streamscan.ingest.limits import MAX_LOADED_BYTES

_BLOCK_BYTES = 2 << 20
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NOT_BLANK = re.compile(r"[^\s\x1e]")  # JSON text sequences put a record separator before each value
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def open_table(source: Any, expected: Collection[str], format_: FormatSettings) -> Table:
    """`source` is a path, `-`, a data frame or mappings. `expected` are names that mark the header."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        return _open_path(Path(source), expected, format_)
    if any(hasattr(type(source), trait) for trait in ("iloc", "collect", "__arrow_c_stream__")):
        return FrameTable(source)
    if isinstance(source, Iterable) and not isinstance(source, bytes):
        return RecordsTable([source] if isinstance(source, Mapping) else list(source))
    raise InputError(f"records come as a path, a data frame or mappings, not as {type(source).__name__}")


def _open_path(path: Path, expected: Collection[str], format_: FormatSettings) -> Table:
    name = "standard input" if str(path) == "-" else str(path)
    try:
        if str(path) != "-" and path.is_file():
            return _open_file(path, name, expected, format_)
        # A pipe can be read only once, and a feed is read again.
        copy = NamedTemporaryFile(prefix="streamscan-")  # noqa: SIM115
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as pipe:
            shutil.copyfileobj(pipe, copy)
        copy.flush()
        table = _open_file(Path(copy.name), name, expected, format_)
        weakref.finalize(table, copy.close)
        return table
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None


def _open_file(path: Path, name: str, expected: Collection[str], format_: FormatSettings) -> Table:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return ParquetTable(path, name)
    if magic == _OLD_EXCEL or (magic == _ZIP and not _holds_one_file(path)):
        return WorkbookTable(path, name, expected, format_.sheet)
    table = TextTable(path, name, expected, format_.encoding)
    start = table.start()
    return _json_table(table) if re.match(rb"\s*\[\s*[{\]]", start) or may_be_answer(start) else table


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.startswith("__MACOSX") and not name.endswith("/")]


def _holds_one_file(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return len(_members(archive)) == 1
    except zipfile.BadZipFile:
        return False


def _unzip(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    return archive.open(_members(archive)[0])


_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zX": lzma.open,
    _ZIP: _unzip,
}


class TextTable(Table):
    numbered_by_line = True

    def __init__(self, path: Path, name: str, expected: Collection[str], code_page: str | None) -> None:
        super().__init__(name)
        self.path = path
        self.expected = expected
        self.code_page = code_page

    def chunks(self) -> Iterator[Chunk]:
        parser = TextParser(self.name, self.expected, self.code_page)
        for block in self.blocks():
            if (chunk := parser.parse(block, final=len(block) < _BLOCK_BYTES)) is not None:
                self.point_is_usual = parser.delimiter == ","
                if parser.transcoder.used_code_page and not self.code_page:
                    self.notes = [f"not UTF-8, so read as {DEFAULT_CODE_PAGE}; `format.encoding` names another"]
                yield chunk

    def start(self, size: int = 2000) -> bytes:
        """The first bytes, in UTF-8, by which to tell the form."""
        return Transcoder(None).lines(next(self.blocks(), b"")[:size], final=True)

    def blocks(self) -> Iterator[bytes]:
        """The unpacked content. Only the last block is short."""
        try:
            with self.path.open("rb") as file:
                magic, size = file.peek(4), os.fstat(file.fileno()).st_size
                stream = next((u(file) for mark, u in _UNPACKERS.items() if magic.startswith(mark)), file)
                while len(block := stream.read(_BLOCK_BYTES)) == _BLOCK_BYTES:
                    self.progress = file.tell() / size
                    yield block
                self.progress = 1
                yield block
        except _DAMAGE as error:
            raise InputError(f"{self.name}: the file is damaged or cut short: {error}") from None


def json_documents(table: TextTable) -> list[Any]:
    """The JSON values that follow one another in a file. Most files hold one."""
    content = bytearray()
    for block in table.blocks():
        content += block
        if len(content) > MAX_LOADED_BYTES // 4:
            advice = "use JSON Lines for a feed, and simpler shapes for a map"
            raise InputError(f"{table.name}: a JSON document may hold {MAX_LOADED_BYTES >> 22} MiB; {advice}")
    text, documents, at = Transcoder(table.code_page).lines(bytes(content), final=True).decode(), [], 0
    try:
        while start := _NOT_BLANK.search(text, at):
            document, at = json.JSONDecoder().raw_decode(text, start.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"{table.name}:{error.lineno}: not valid JSON: {error.msg.lower()}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{table.name}: not valid JSON, or nested too deeply") from None
    return documents


def _json_table(table: TextTable) -> Table:
    documents = json_documents(table)
    if all(map(is_answer, documents)):
        return PrometheusTable(documents, table.name)
    return RecordsTable([row for part in documents for row in (part if isinstance(part, list) else [part])], table.name)
