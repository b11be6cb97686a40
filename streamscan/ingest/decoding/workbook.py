"""One sheet of a workbook: xlsx, xls or ods."""

import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import Chunk, Grid
from streamscan.ingest.decoding.header import column_names, find_header, hits
from streamscan.ingest.decoding.table import CHUNK_CELLS, NoRows, Table
from streamscan.ingest.limits import MAX_LOADED_BYTES

_MAX_CELLS = MAX_LOADED_BYTES // 16


class WorkbookTable(Table):
    def __init__(self, path: Path, name: str, expected: Collection[str], sheet: str | None) -> None:
        super().__init__(name)
        sheets = self._load(path, sheet)
        headers = {title: at for title, rows in sheets.items() if (at := find_header(rows, expected)) is not None}
        if not headers:
            raise NoRows(name)
        title = max(headers, key=lambda t: (hits(sheets[t][headers[t]], expected), len(sheets[t])))
        if len(headers) > 1:
            self.notes.append(f"read the sheet {title!r}, one of {len(headers)}; `format.sheet` names another")
        self._rows, self._start = sheets[title], headers[title] + 1
        self._header = column_names(self._rows[headers[title]], name)

    def chunks(self) -> Iterator[Chunk]:
        size = max(100, CHUNK_CELLS // len(self._header))
        for start in range(self._start, len(self._rows), size):
            rows = enumerate(self._rows[start : start + size], start + 1)
            if filled := {number: row for number, row in rows if "".join(map(str, row)).strip()}:
                columns = [list(column) for column in zip(*filled.values(), strict=True)]
                yield Grid(self._header, columns, positions=np.array(list(filled)))
            self.progress = min(1, (start + size) / len(self._rows))

    def _load(self, path: Path, sheet: str | None) -> dict[str, list[list[Any]]]:
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            if zipfile.is_zipfile(path):
                self._check_size(path)
            with path.open("rb") as file:
                book = CalamineWorkbook.from_filelike(file)
            if sheet and sheet not in book.sheet_names:
                raise InputError(f"{self.name}: no sheet {sheet!r}; it has {', '.join(book.sheet_names)}")
            titles = [sheet] if sheet else book.sheet_names
            return {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
        except (CalamineError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.name}: the workbook cannot be read: {error}") from None

    def _check_size(self, path: Path) -> None:
        """A sheet is loaded as a full rectangle, so one cell in a far corner could exhaust memory."""
        with zipfile.ZipFile(path) as archive:
            too_large = sum(member.file_size for member in archive.infolist()) > MAX_LOADED_BYTES
            for member in archive.namelist():
                with archive.open(member) as part:
                    corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
                if corner:
                    columns = sum((letter - 64) * 26**power for power, letter in enumerate(corner[1][::-1]))
                    too_large |= columns * int(corner[2]) > _MAX_CELLS
        if too_large:
            raise InputError(
                f"{self.name}: a workbook may hold {MAX_LOADED_BYTES >> 20} MiB unpacked and {_MAX_CELLS:,} "
                "cells a sheet; save the sheet as CSV"
            )
