"""Turns the answer to a Prometheus range query into a row for each sample."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from streamscan.errors import InputError
from streamscan.ingest.decoding.chunk import Chunk, Grid, simplified
from streamscan.ingest.decoding.table import CHUNK_CELLS, Table

SAMPLE = "value"
_OWN_FIELDS = ("time", "stream", SAMPLE, "count")
_START = re.compile(
    rb'\s*\{\s*"(?:status|data|warnings|infos|isPartial)"\s*:'
    rb'.*?(?:"result"\s*:\s*\[\s*\{\s*"metric"\s*:\s*\{|"resultType"\s*:\s*"(?:matrix|vector)")',
    re.DOTALL,
)


class _Series(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[float, str | float]] = []
    value: tuple[float, str | float] | None = None
    """An instant query gives one sample."""

    def samples(self) -> list[tuple[float, str | float]]:
        return [self.value] if self.value else self.values

    def labels(self) -> dict[str, str]:
        """`stream` is the series as Prometheus writes it, so that no two are added together unasked."""
        given = {name: value for name, value in sorted(self.metric.items()) if name != "__name__"}
        selector = ",".join(f'{name}="{value}"' for name, value in given.items())
        stream = self.metric.get("__name__", "") + (f"{{{selector}}}" if selector else "")
        named = {f"label_{k}" if simplified(k) in _OWN_FIELDS else k: v for k, v in self.metric.items()}
        return {"stream": stream, **named}


def may_be_answer(start: bytes) -> bool:
    return bool(_START.match(start))


def is_answer(document: Any) -> bool:
    """The HTTP API's answer, be it data or an error, or the bare list of series that `promtool` prints."""
    if isinstance(document, list):
        return bool(document) and isinstance(document[0], dict) and document[0].keys() == {"metric", "values"}
    if not isinstance(document, dict) or "status" not in document:
        return False
    data = document.get("data")
    failed = document["status"] == "error" and document.keys() == {"status", "errorType", "error"}
    return failed or (isinstance(data, dict) and "resultType" in data and "result" in data)


def sample_rows(answer: Any) -> list[dict[str, Any]]:
    """In order of time, as a live feed would bring them. Raises ValueError."""
    labelled = ((series.labels(), series.samples()) for series in _series_of(answer))
    rows = [{"time": time, **labels, SAMPLE: value} for labels, samples in labelled for time, value in samples]
    return sorted(rows, key=lambda row: row["time"])


def _series_of(answer: Any) -> list[_Series]:
    if isinstance(answer, dict) and answer["status"] == "error":
        raise ValueError(f"Prometheus answered with an error: {str(answer.get('error'))[:200]!r}")
    try:
        found = msgspec.convert(answer if isinstance(answer, list) else answer["data"]["result"], list[_Series])
    except msgspec.ValidationError as error:
        raise ValueError(f"not the series of a Prometheus range query: {str(error).lower()}") from None
    if found and not any(series.samples() for series in found):
        raise ValueError("the series hold no plain samples; for a native histogram, query histogram_count(...)")
    return found


class PrometheusTable(Table):
    """One answer or several. Rows are numbered in order of time, so that the first rows show every series."""

    def __init__(self, answers: Sequence[Any], name: str) -> None:
        super().__init__(name)
        try:
            found = [series for answer in answers for series in _series_of(answer)]
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
        if empty := sum(not series.samples() for series in found):
            self.notes.append(f"{empty:,} series are left out, because they hold no plain samples")
        self._labels = [series.labels() for series in found]
        self._values = [value for series in found for _, value in series.samples()]
        self._times = np.array([time for series in found for time, _ in series.samples()])
        self._series = np.repeat(np.arange(len(found)), [len(series.samples()) for series in found])

    def chunks(self) -> Iterator[Chunk]:
        names = list(dict.fromkeys(name for labels in self._labels for name in labels))
        order, size = np.argsort(self._times, kind="stable"), max(100, CHUNK_CELLS // (len(names) + 2))
        for start in range(0, len(order), size):
            rows = order[start : start + size]
            labels = [self._labels[series] for series in self._series[rows].tolist()]
            columns = [self._times[rows].tolist(), *([of.get(name, "") for of in labels] for name in names)]
            yield Grid(
                ["time", *names, SAMPLE],
                [*columns, [self._values[row] for row in rows.tolist()]],
                positions=start + 1 + np.arange(len(rows)),
                count_column=SAMPLE,
            )
            self.progress = (start + len(rows)) / len(order)
