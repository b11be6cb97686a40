"""OTLP logs and sums, as the OpenTelemetry collector's Kafka exporter writes them: `otlp_proto` or `otlp_json`.

A row is a log record or a data point. Its paths are those of the collector's own language, OTTL.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
from opentelemetry.proto.metrics.v1.metrics_pb2 import (
    AGGREGATION_TEMPORALITY_CUMULATIVE,
    AGGREGATION_TEMPORALITY_DELTA,
    DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK,
    MetricsData,
)

from streamscan.ingest.batch import SERIES_ID
from streamscan.ingest.decoding.chunk import Chunk, Objects, simplified
from streamscan.ingest.decoding.objects import parse_json
from streamscan.ingest.payloads.unread import Unread
from streamscan.ingest.values.column import Column, timestamps

_SEVERITIES = ["", *(level for level in ("TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL") for _ in range(4))]
_NAMED_ROWS = 200  # of each run


class Run(NamedTuple):
    """The log records of one scope, or the points of one metric."""

    resource: Any
    scope: Any
    metric: Any
    rows: Sequence[Any]


def parse_export(message: bytes, unread: Counter[Unread]) -> list[Run]:
    """Raises ValueError. The bytes do not say which signal they are, but no log record begins with a text."""
    if message.startswith(b"{"):
        export = _from_json(parse_json(message))
    else:
        export = _parsed(LogsData, message)
        if export is None or not _holds_logs(export):
            export = _parsed(MetricsData, message)
            if export is None or not _holds_metrics(export):
                raise ValueError("not OTLP logs or metrics, or cut short")
    if isinstance(export, LogsData):
        scopes = ((r.resource, s) for r in export.resource_logs for s in r.scope_logs)
        return [Run(resource, s.scope, None, records) for resource, s in scopes if (records := s.log_records[:])]
    metrics = ((r.resource, s.scope, m) for r in export.resource_metrics for s in r.scope_metrics for m in s.metrics)
    return [Run(*owners, points) for owners in metrics if (points := _counting_points(owners[-1], unread))]


def _parsed(kind: Any, message: bytes) -> Any:
    try:
        export = kind.FromString(message)
    except DecodeError:
        return None
    return export if export.ListFields() else None


def _holds_logs(export: LogsData) -> bool:
    first = next((r for logs in export.resource_logs for s in logs.scope_logs for r in s.log_records), None)
    return first is not None and 1 not in _unknown_fields(first)


def _holds_metrics(export: MetricsData) -> bool:
    first = next((m for metrics in export.resource_metrics for s in metrics.scope_metrics for m in s.metrics), None)
    if first is None:  # an empty export, or any other Protobuf message
        return not any(map(_unknown_fields, (export, *export.resource_metrics)))
    return bool(first.WhichOneof("data"))


def _unknown_fields(message: Any) -> list[int]:
    fields = UnknownFieldSet(message)
    return [fields[index].field_number for index in range(len(fields))]


def _from_json(document: Any) -> Any:
    for kind, key in ((LogsData, "resourceLogs"), (MetricsData, "resourceMetrics")):
        if isinstance(document, dict) and key in document:
            try:
                return json_format.ParseDict(document, kind(), ignore_unknown_fields=True)
            except (json_format.ParseError, TypeError, OverflowError) as error:
                raise ValueError(f"not valid OTLP: {str(error)[-200:]}") from None
    raise ValueError("not OTLP logs or metrics")


def _counting_points(metric: Any, unread: Counter[Unread]) -> list[Any]:
    """A cumulative sum that may fall is a level, like a gauge."""
    data, temporality = metric.sum, metric.sum.aggregation_temporality
    if temporality == AGGREGATION_TEMPORALITY_DELTA or (temporality and data.is_monotonic):
        points = [point for point in data.data_points if not point.flags & DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK]
    else:
        points = []
    if kind := metric.WhichOneof("data"):
        unread[Unread.METRIC] += len(getattr(metric, kind).data_points) - len(points)
    return points


def _value(held: Any) -> Any:
    """Of an `AnyValue`."""
    if text := held.string_value:
        return text
    match kind := held.WhichOneof("value"):
        case "kvlist_value":
            return _mapping(held.kvlist_value.values)
        case "array_value":
            return list(map(_value, held.array_value.values))
    return kind and getattr(held, kind)


def _mapping(attributes: Any) -> dict[str, Any]:
    return {pair.key: _value(pair.value) for pair in attributes[:]}


def _number(point: Any) -> float | None:
    return point.as_int or point.as_double or (0 if point.WhichOneof("value") else None)


def _series(run: Run) -> Iterable[str | None]:
    """Every attribute tells one counter from another, though the monitor may add many of them together."""
    if run.metric.sum.aggregation_temporality != AGGREGATION_TEMPORALITY_CUMULATIVE:
        return repeat(None, len(run.rows))

    def spelled(attributes: Any) -> bytes:
        return b"".join(sorted([pair.SerializeToString() for pair in attributes[:]]))

    owners = repr((spelled(run.resource.attributes), run.scope.name, run.metric.name))
    digest = hashlib.blake2b(owners.encode(), digest_size=16).hexdigest()
    return [digest + spelled(point.attributes).hex() for point in run.rows]


def _each(read: Callable[[Any], Any]) -> Callable[[Run], Iterable[Any]]:
    return lambda run: map(read, run.rows)


def _shared(path: str) -> Callable[[Run], Iterable[Any]]:
    return lambda run: repeat(attrgetter(path)(run), len(run.rows))


def _severity(record: Any) -> str:
    """Loggers spell their levels in many ways, but the number is standard."""
    return _SEVERITIES[record.severity_number] if 0 < record.severity_number <= 24 else record.severity_text.upper()


_LOG_CELLS = {
    "severity": _each(_severity),
    **{name: _each(attrgetter(name)) for name in ("severity_text", "severity_number", "event_name")},
    "scope.name": _shared("scope.name"),
}
_POINT_CELLS = {
    "stream": _shared("metric.name"),
    "count": _each(_number),
    "metric.name": _shared("metric.name"),
    "scope.name": _shared("scope.name"),
}
_SPELLINGS = {simplified(name): name for name in (*_LOG_CELLS, *_POINT_CELLS, "time")}


@dataclass
class OtlpRows(Chunk):
    runs: list[Run]

    @property
    def names(self) -> list[str]:
        runs = [run._replace(rows=run.rows[:_NAMED_ROWS]) for run in self.runs]
        first = OtlpRows(runs, positions=np.arange(sum(len(run.rows) for run in runs)))
        own = [name for run in runs for name in (_POINT_CELLS if run.metric else _LOG_CELLS)]
        nested = [f"attributes.{name}" for name in first._attributes.names]
        nested += [f"resource.attributes.{name}" for name in first._resources.names]
        return list(dict.fromkeys(["time", *own, *nested, *first._bodies.names]))

    def column(self, name: str, absent: Any = None) -> "Column | None":
        head, _, rest = name.partition(".")
        if name == SERIES_ID:
            return self._joined({}, {name: _series}, name, None)
        if head == "attributes":
            return self._attributes.column(rest, absent)
        if head == "body":
            return self._bodies.column(name, absent)
        if name.startswith("resource.attributes."):
            found = self._resources.column(rest.partition(".")[2], absent)
            lengths = (len(run.rows) for run in self.runs)
            return found and list(chain.from_iterable(map(repeat, found, lengths)))
        name = _SPELLINGS.get(simplified(name), "")
        return self._times() if name == "time" else self._joined(_LOG_CELLS, _POINT_CELLS, name, absent)

    def _joined(self, of_logs: dict[str, Any], of_points: dict[str, Any], name: str, absent: Any) -> "Column | None":
        readers = [(of_points if run.metric else of_logs).get(name) for run in self.runs]
        parts = (read(r) if read else repeat(absent, len(r.rows)) for read, r in zip(readers, self.runs, strict=True))
        return list(chain.from_iterable(parts)) if any(readers) else None

    def _times(self) -> Column:
        """A log record without a time has the time at which the collector saw it."""
        nanos = np.fromiter(map(attrgetter("time_unix_nano"), self._rows), np.uint64, len(self))
        for row in np.flatnonzero(nanos == 0).tolist():
            nanos[row] = getattr(self._rows[row], "observed_time_unix_nano", 0)
        column = timestamps((nanos // 10**6).astype(np.int64))
        if nanos.all():
            return column
        return [time if given else None for time, given in zip(column.to_pylist(), nanos.tolist(), strict=True)]

    @cached_property
    def _rows(self) -> list[Any]:
        return list(chain.from_iterable(run.rows for run in self.runs))

    @cached_property
    def _attributes(self) -> Objects:
        return Objects([_mapping(row.attributes) for row in self._rows], positions=self.positions)

    @cached_property
    def _resources(self) -> Objects:
        return Objects([_mapping(run.resource.attributes) for run in self.runs], positions=np.arange(len(self.runs)))

    @cached_property
    def _bodies(self) -> Objects:
        bodies = [{} if run.metric else {"body": _value(row.body)} for run in self.runs for row in run.rows]
        return Objects(bodies, positions=self.positions)
