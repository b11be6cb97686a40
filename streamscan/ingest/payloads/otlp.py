"""OTLP logs and sums, as the OpenTelemetry collector's Kafka exporter writes them: `otlp_proto` or `otlp_json`.

A row is a log record or a data point. Its paths are those of the collector's own language, OTTL.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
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

from streamscan.ingest.batch import SERIES_ID, Labels
from streamscan.ingest.decoding.chunk import Chunk, Objects, simplified
from streamscan.ingest.decoding.objects import parse_json
from streamscan.ingest.payloads.attributes import Attributes, plain_value, with_attributes_as_bytes
from streamscan.ingest.payloads.unread import Unread
from streamscan.ingest.transforms.fingerprints import fingerprints
from streamscan.ingest.values.column import Column, floats, timestamps

_SEVERITIES = dict(
    enumerate((level for level in ("TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL") for _ in "1234"), 1)
)
_LOGS, _METRICS = map(with_attributes_as_bytes, (LogsData, MetricsData))


class Run(NamedTuple):
    """The log records of one scope, or the points of one metric."""

    resource: Any
    scope: Any
    rows: list[Any]
    metric: str | None = None
    """Its name."""
    is_cumulative: bool = False


def parse_export(message: bytes, unread: Counter[Unread]) -> list[Run]:
    """Raises ValueError."""
    if message.startswith(b"{"):
        export = _from_json(parse_json(message))
        message, is_logs = export.SerializeToString(), isinstance(export, LogsData)
    else:
        is_logs = _is_logs(message)
    if is_logs:
        export = _LOGS.FromString(message)
        scopes = ((r.resource, s) for r in export.resource_logs for s in r.scope_logs[:])
        return [Run(resource, s.scope, records) for resource, s in scopes if (records := s.log_records[:])]
    export = _METRICS.FromString(message)
    metrics = (
        (r.resource, s.scope, m) for r in export.resource_metrics for s in r.scope_metrics[:] for m in s.metrics[:]
    )
    return [run for owners in metrics if (run := _counting_points(*owners, unread)) and run.rows]


def _is_logs(message: bytes) -> bool:
    """Raises ValueError unless it is sound. The bytes name no signal, but no log record begins with a text."""
    if (export := _parsed(LogsData, message)) is not None and _holds_logs(export):
        return True
    if (export := _parsed(MetricsData, message)) is not None and _holds_metrics(export):
        return False
    raise ValueError("not OTLP logs or metrics, or cut short")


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


def _counting_points(resource: Any, scope: Any, metric: Any, unread: Counter[Unread]) -> Run | None:
    """A cumulative sum that may fall is a level, like a gauge."""
    data = metric.sum
    temporality = data.aggregation_temporality
    if temporality != AGGREGATION_TEMPORALITY_DELTA and not (temporality and data.is_monotonic):
        kind = metric.WhichOneof("data")
        unread[Unread.METRIC] += len(getattr(metric, kind).data_points) if kind else 0
        return None
    points = data.data_points[:]
    if any(map(attrgetter("flags"), points)):
        points = [point for point in points if not point.flags & DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK]
        unread[Unread.METRIC] += len(data.data_points) - len(points)
    return Run(resource, scope, points, metric.name, temporality == AGGREGATION_TEMPORALITY_CUMULATIVE)


def _numbers(points: list[Any]) -> list[float | None]:
    return [point.as_int or point.as_double or (0 if point.WhichOneof("value") else None) for point in points]


def _severities(records: list[Any]) -> list[str]:
    """Loggers spell their levels in many ways, but the number is standard."""
    return [_SEVERITIES.get(record.severity_number) or record.severity_text.upper() for record in records]


def _field(name: str) -> Callable[[list[Any]], list[Any]]:
    return lambda rows: list(map(attrgetter(name), rows))


_OF_LOGS = {"severity": _severities} | {
    name: _field(name) for name in ("severity_text", "severity_number", "event_name")
}
_OF_POINTS = {"count": _numbers}
_OF_RUNS = {"stream": "metric", "metric.name": "metric", "scope.name": "scope.name"}
_SPELLINGS = {simplified(name): name for name in (*_OF_LOGS, *_OF_POINTS, *_OF_RUNS, "time")}


@dataclass
class OtlpRows(Chunk):
    runs: list[Run]

    @property
    def names(self) -> list[str]:
        own = [name for name in _SPELLINGS.values() if self.column(name) is not None]
        of_resources = (f"resource.attributes.{name}" for name in self._resources.names)
        return [*own, *(f"attributes.{name}" for name in self._attributes.names), *of_resources, *self._bodies.names]

    def column(self, name: str, absent: Any = None) -> "Column | None":
        head, _, rest = name.partition(".")
        if name == SERIES_ID:
            return self._series() if self._metrics else None
        if head == "attributes":
            return self._attributes.column(rest, absent)
        if head == "body":
            return self._bodies.column(name, absent)
        if name.startswith("resource.attributes."):
            found = self._resources.column(rest.partition(".")[2], absent)
            return found and self._for_each_row(found)
        return self._own(_SPELLINGS.get(simplified(name), ""), absent)

    def _own(self, name: str, absent: Any) -> "Column | None":
        if name == "time":
            return self._times()
        if name in _OF_RUNS:
            is_known = self._metrics or name == "scope.name"
            return self._for_each_row(map(attrgetter(_OF_RUNS[name]), self.runs)) if is_known else None
        of_points = name in _OF_POINTS
        having = self._metrics if of_points else len(self.runs) - self._metrics
        if not (read := (_OF_POINTS | _OF_LOGS).get(name)) or not having:
            return None
        if having == len(self.runs):
            return read(self._rows)
        parts = (read(r.rows) if (r.metric is not None) == of_points else [absent] * len(r.rows) for r in self.runs)
        return list(chain.from_iterable(parts))

    def _for_each_row(self, cells: Iterable[Any]) -> list[Any]:
        return np.fromiter(cells, object, len(self.runs)).repeat(self._lengths).tolist()

    def _series(self) -> Column:
        """Every attribute tells one running total from another, though the monitor may add many of them together."""
        is_running = np.repeat([run.is_cumulative for run in self.runs], self._lengths)
        if not is_running.any():
            return floats(np.full(len(self), np.nan))
        metrics = Labels.of([f"{run.scope.name}\0{run.metric}" for run in self.runs])
        owners = fingerprints([metrics], [self._resources.fingerprints()]).repeat(self._lengths)
        return floats(np.where(is_running, fingerprints([], [owners, self._attributes.fingerprints()]), np.nan))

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
    def _lengths(self) -> list[int]:
        return [len(run.rows) for run in self.runs]

    @cached_property
    def _metrics(self) -> int:
        """How many of the runs are of points."""
        return sum(run.metric is not None for run in self.runs)

    @cached_property
    def _rows(self) -> list[Any]:
        return list(chain.from_iterable(run.rows for run in self.runs))

    @cached_property
    def _attributes(self) -> Attributes:
        return Attributes(self._rows)

    @cached_property
    def _resources(self) -> Attributes:
        return Attributes(run.resource for run in self.runs)

    @cached_property
    def _bodies(self) -> Objects:
        bodies = [
            {"body": plain_value(row.body)} if run.metric is None else {} for run in self.runs for row in run.rows
        ]
        return Objects(bodies, positions=self.positions)
