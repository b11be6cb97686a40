"""Tables whose cells have types: Parquet, Arrow, pandas, polars and lists of mappings."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamscan.errors import InputError
from streamscan.ingest.batch import Rejection
from streamscan.ingest.decoding.chunk import Chunk, Grid, Objects
from streamscan.ingest.decoding.header import column_names
from streamscan.ingest.decoding.table import CHUNK_CELLS, Table
from streamscan.ingest.values.column import Column


class ParquetTable(Table):
    def __init__(self, path: Path, name: str) -> None:
        super().__init__(name)
        self.path = path

    def chunks(self) -> Iterator[Chunk]:
        from pyarrow.parquet import ParquetFile

        try:
            with ParquetFile(self.path, pre_buffer=False, buffer_size=1 << 20) as file:
                size, done = _chunk_rows(file.metadata.num_columns), 0
                for batch in file.iter_batches(size, use_threads=False):
                    yield _grid(batch.schema.names, batch.columns, done, self.name)
                    done += len(batch)
                    self.progress = done / file.metadata.num_rows
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.name}: damaged Parquet: {error}") from None


class FrameTable(Table):
    def __init__(self, frame: Any, name: str = "the table") -> None:
        super().__init__(name)
        if hasattr(frame, "iloc"):
            self._names, self._columns = _pandas_columns(frame if frame.ndim == 2 else _series_as_frame(frame))
        else:
            table = pa.table(frame.collect() if hasattr(frame, "collect") else frame)
            self._names, self._columns = table.column_names, table.columns

    def chunks(self) -> Iterator[Chunk]:
        rows, size = max(map(len, self._columns), default=0), _chunk_rows(len(self._names))
        for start in range(0, rows, size):
            yield _grid(self._names, [c[start : start + size] for c in self._columns], start, self.name)
            self.progress = min(1, (start + size) / rows)


class RecordsTable(Table):
    def __init__(self, records: Sequence[Any], name: str = "the records") -> None:
        super().__init__(name)
        self._records = records

    def chunks(self) -> Iterator[Chunk]:
        size = _chunk_rows(5)
        for start in range(0, len(self._records), size):
            rows = self._records[start : start + size]
            positions = start + 1 + np.arange(len(rows))
            sound = np.array([isinstance(row, Mapping) for row in rows])
            rejections = [Rejection(p, "the record has no named fields") for p in positions[~sound].tolist()]
            kept = [row for row in rows if isinstance(row, Mapping)]
            yield Objects(kept, positions=positions[sound], rejections=rejections)
            self.progress = (start + len(rows)) / len(self._records)


def _chunk_rows(columns: int) -> int:
    return max(100, CHUNK_CELLS // max(columns, 1))


def _series_as_frame(series: Any) -> Any:
    return series.to_frame("count" if series.name is None else series.name)


def _pandas_columns(frame: Any) -> tuple[list[Any], list[Column]]:
    if frame.index.dtype.kind != "i" or any(frame.index.names):
        timed = frame.index.dtype.kind == "M" or hasattr(frame.index, "to_timestamp")
        index = ["time"] if timed and not frame.index.name and "time" not in frame else None
        frame = frame.reset_index(names=index, allow_duplicates=True)
    columns = []
    for _, series in frame.items():
        if str(series.dtype).startswith("period"):
            series = series.dt.start_time
        try:
            columns.append(pa.array(series, from_pandas=True))
        except (pa.ArrowException, OverflowError):  # cells of mixed types
            columns.append(series.astype(object).where(series.notna(), None).tolist())
    return list(frame.columns), columns


def _grid(names: Sequence[Any], columns: Sequence[Column], rows_before: int, source: str) -> Grid:
    named = list(_flattened(zip(column_names(names, source), columns, strict=True)))
    positions = rows_before + 1 + np.arange(len(columns[0]))
    return Grid([name for name, _ in named], [column for _, column in named], positions=positions)


def _flattened(named: Iterable[tuple[str, Column]]) -> Iterator[tuple[str, Column]]:
    """Each field of a struct becomes a column with a dotted name."""
    for name, column in named:
        if isinstance(column, pa.ChunkedArray):
            column = pa.concat_arrays(column.chunks)
        if isinstance(column, list):
            yield name, column
        elif pa.types.is_struct(column.type):
            yield from _flattened(zip((f"{name}.{f.name}" for f in column.type), column.flatten(), strict=True))
        else:
            yield name, _in_a_usual_type(column)


_RECASTS: list[tuple[Callable[[pa.DataType], bool], list[pa.DataType]]] = [
    (pa.types.is_large_string, [pa.string()]),
    (pa.types.is_string_view, [pa.string()]),
    (pa.types.is_date, [pa.timestamp("ms")]),
    (pa.types.is_time, [pa.string()]),
    (pa.types.is_decimal, [pa.string(), pa.float64()]),
    (pa.types.is_float32, [pa.string(), pa.float64()]),  # by way of text, 1.1 stays 1.1
]


def _in_a_usual_type(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        return _in_a_usual_type(column.dictionary).take(column.indices)
    for target in next((targets for applies, targets in _RECASTS if applies(column.type)), []):
        column = column.cast(target)
    return column
