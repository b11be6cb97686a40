"""Splits lines of CSV into cells: with Arrow where each line is one sound row, otherwise row by row."""

import csv
import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamscan.ingest.batch import Rejection
from streamscan.ingest.decoding.chunk import Grid
from streamscan.ingest.decoding.header import hits
from streamscan.ingest.limits import MAX_RECORD_BYTES, MAX_RECORD_LINES, TOO_LARGE

_DELIMITERS = "\t;|,"  # commas last, since the others' files hold commas in numbers and names
_FEW_BYTES = 2000  # below this, Arrow's set-up takes longer than the work


def cells_of(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_RECORD_BYTES))
    return next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))


def _is_open(row: list[str]) -> bool:
    """A line's break stays in its last cell only inside an open quote."""
    return row[-1].endswith("\n")


def find_delimiter(lines: list[str], expected: Collection[str]) -> str:
    """The one that reveals the expected names or else splits the most lines alike."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        return declared[1]

    def merit(delimiter: str) -> tuple[int, float]:
        rows = [cells_of(line, delimiter) for line in lines if line.strip()]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        agreeing = max(widths.values(), default=0)
        return max(hits(row, expected) for row in rows), agreeing if 2 * agreeing >= len(rows) else 0

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][1] or merits[best] > merits[","] else ","


def split_rows(data: bytes, line: int, header: list[str], delimiter: str, final: bool) -> tuple[Grid, bytes]:
    """The rows in whole lines that begin at `line`, and the lines of a last row that is not yet complete."""
    if len(data) > _FEW_BYTES and (grid := _split_regular(data, line, header, delimiter)):
        return grid, b""
    return _split_each(data, line, header, delimiter, final)


def _split_regular(data: bytes, line: int, header: list[str], delimiter: str) -> Grid | None:
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    lengths = np.diff(ends, prepend=-1) - 1
    quoted = b'"' in data
    if lengths.max() > MAX_RECORD_BYTES or (quoted and _has_spaced_quote(data, delimiter)):
        return None
    if quoted and _is_open(cells_of(data[-lengths[-1] - 1 : -1].decode(), delimiter)):
        return None
    if lengths.min() <= 3 * len(header) and re.search(rb'(?m)^[ \t",;|]*\n', data):  # a blank row
        return None
    names = [str(index) for index in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(ends):
        return None
    return Grid(header, table.combine_chunks().to_batches()[0].columns, positions=line + np.arange(len(ends)))


def _has_spaced_quote(data: bytes, delimiter: str) -> bool:
    """Arrow takes a quote after a space for text."""
    return b' "' in data and bool(re.search(f'(?m)(^|{re.escape(delimiter)}) +"'.encode(), data))


def _split_each(data: bytes, line: int, header: list[str], delimiter: str, final: bool) -> tuple[Grid, bytes]:
    lines, width = data.decode().split("\n")[:-1], len(header)
    named = max((index + 1 for index, name in enumerate(header) if name), default=width)
    rows, positions, rejections = [], [], []
    index = 0
    while index < len(lines):
        used = 1
        try:
            if not (record := _next_row(lines, index, delimiter, final)):
                break
            row, used = record
            if "".join(row).strip():
                if len(row) != width:
                    if len(row) < named or "".join(row[width:]).strip():
                        used = 1  # a stray quote must not take the following rows with it
                        raise ValueError(f"the row has {len(row)} cells, but the header has {width}")
                    row = (row + [""] * width)[:width]
                rows.append(row)
                positions.append(line + index)
        except ValueError as error:
            rejections.append(Rejection(line + index, str(error)))
        index += used
    columns = [list(column) for column in zip(*rows, strict=True)] or [[] for _ in header]
    grid = Grid(header, columns, positions=np.array(positions, dtype=np.int64), rejections=rejections)
    return grid, "".join(f"{rest}\n" for rest in lines[index:]).encode()


def _next_row(lines: list[str], start: int, delimiter: str, final: bool) -> tuple[list[str], int] | None:
    """The cells of the row at `start` and its number of lines, or None if its end is yet to come."""
    text = lines[start]
    if len(text) > MAX_RECORD_BYTES // 4 and len(text.encode()) > MAX_RECORD_BYTES:
        raise ValueError(TOO_LARGE)
    if not _is_open(row := cells_of(text, delimiter)):
        return row, 1
    following = lines[start : start + MAX_RECORD_LINES]
    reader = csv.reader((f"{part}\n" for part in following), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        row = next(reader)
    except csv.Error as error:
        if "end of data" in str(error) and not final and len(following) < MAX_RECORD_LINES:
            return None
        raise ValueError("a quote is opened and never closed") from None
    if sum(map(len, row)) > MAX_RECORD_BYTES:
        raise ValueError(TOO_LARGE)
    return row, reader.line_num
