"""OTLP logs and sums, as the OpenTelemetry collector's Kafka exporter writes them: `otlp_proto` or `otlp_json`.

A row is a log record or a data point. Its paths are those of the collector's own language, OTTL.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet
from opentelemetry.proto.common.v1.common_pb2 import AnyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
from opentelemetry.proto.metrics.v1.metrics_pb2 import (
    AGGREGATION_TEMPORALITY_CUMULATIVE,
    AGGREGATION_TEMPORALITY_DELTA,
    DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK,
    MetricsData,
)

from streamscan.arrays import Bools, Ints
from streamscan.ingest.batch import SERIES_ID, Labels, Rejection
from streamscan.ingest.decoding.chunk import Chunk, Objects, simplified
from streamscan.ingest.decoding.objects import parse_json
from streamscan.ingest.limits import MAX_MESSAGE_RECORDS, MAX_NUMBER, TOO_MANY
from streamscan.ingest.payloads.attributes import Attributes, plain_value
from streamscan.ingest.payloads.repeated import parse_all
from streamscan.ingest.payloads.wire import FIXED64, VARINT, Spans
from streamscan.ingest.transforms.fingerprints import fingerprints
from streamscan.ingest.values.column import Column, floats, taken, timestamps

_SEVERITIES = dict(
    enumerate((level for level in ("TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL") for _ in "1234"), 1)
)
_OF_LOGS = ("severity", "severity_text", "severity_number", "event_name")
_OF_POINTS = ("count", "stream", "metric.name")
_SPELLINGS = {simplified(name): name for name in (*_OF_LOGS, *_OF_POINTS, "scope.name", "time")}

# The numbers of OTLP's fields. Logs and metrics are laid out alike, down to the entries of a scope.
_RESOURCES, _SCOPES, _ENTRIES = 1, 2, 2
_RESOURCE, _RESOURCE_ATTRIBUTES, _SCOPE, _NAME = 1, 1, 1, 1
_LOG_TIME, _SEVERITY_NUMBER, _SEVERITY_TEXT, _BODY, _LOG_ATTRIBUTES, _OBSERVED, _EVENT_NAME = 1, 2, 3, 5, 6, 11, 12
_SUM, _OTHER_KINDS = 7, (5, 9, 10, 11)
_POINTS, _TEMPORALITY, _IS_MONOTONIC = 1, 2, 3
_POINT_TIME, _AS_DOUBLE, _AS_INT, _POINT_ATTRIBUTES, _FLAGS = 3, 4, 6, 7, 8


class OtlpExport(NamedTuple):
    data: bytes
    """As the library writes it."""
    is_logs: bool


def parse_export(message: bytes) -> OtlpExport:
    """Raises ValueError."""
    export = _from_json(parse_json(message)) if message.startswith(b"{") else _from_proto(message)
    return OtlpExport(export.SerializeToString(), isinstance(export, LogsData))


def _from_proto(message: bytes) -> Any:
    """The bytes name no signal, but a metric's name and its sum fit no field of a log record."""
    if (export := _parsed(LogsData, message)) is not None and _holds_logs(export):
        return export
    if (export := _parsed(MetricsData, message)) is not None and _holds_metrics(export):
        return export
    raise ValueError("not OTLP logs or metrics, or cut short")


def _parsed(kind: Any, message: bytes) -> Any:
    try:
        export = kind.FromString(message)
    except DecodeError:
        return None
    return export if export.ListFields() else None


def _holds_logs(export: LogsData) -> bool:
    first = next((r for logs in export.resource_logs for s in logs.scope_logs for r in s.log_records), None)
    return first is not None and {_NAME, _SUM}.isdisjoint(_unknown_fields(first))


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
                raise ValueError(f"not valid OTLP: {str(error)[-200:].encode(errors='replace').decode()}") from None
            except SystemError:  # how the library fails on a name with half of a surrogate pair
                raise ValueError("not valid OTLP: a name is not Unicode") from None
    raise ValueError("not OTLP logs or metrics")


def _counting_points(metrics: Spans) -> tuple[Spans, int]:
    """With the number of other points. A cumulative sum that may fall is a level, like a gauge."""
    sums = metrics.inner(_SUM)
    temporality, is_monotonic = (sums.numbers(field, VARINT)[0] for field in (_TEMPORALITY, _IS_MONOTONIC))
    counts = (temporality == AGGREGATION_TEMPORALITY_DELTA) | ((temporality != 0) & (is_monotonic != 0))
    points = sums[counts].inner(_POINTS)
    has_value = points.numbers(_FLAGS, VARINT)[0] & DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK == 0
    others = sum(len(data.inner(_POINTS)) for data in (sums[~counts], *map(metrics.inner, _OTHER_KINDS)))
    return points[has_value], others + int((~has_value).sum())


def _texts(owners: Spans, texts: Spans) -> Labels:
    codes, contents = owners.contents(texts)
    return Labels(codes, [content.decode() for content in contents])


@dataclass
class OtlpRows(Chunk):
    """It is given a position for each export, and then has one for each row."""

    exports: list[OtlpExport]

    def __post_init__(self) -> None:
        messages = Spans.of([export.data for export in self.exports])
        self._resources = messages.inner(_RESOURCES)
        self._scopes = self._resources.inner(_SCOPES)
        entries = self._scopes.inner(_ENTRIES)
        is_log = np.array([export.is_logs for export in self.exports], dtype=bool)[messages.holding(entries)]
        logs, self._metrics = entries[is_log], entries[~is_log]
        points, self.points_left_out = _counting_points(self._metrics)
        rows = Spans(messages.data, np.append(logs.starts, points.starts), np.append(logs.ends, points.ends))
        order = np.argsort(rows.starts, kind="stable")
        owners = messages.holding(rows[order])
        too_long = np.bincount(owners, minlength=len(messages)) > MAX_MESSAGE_RECORDS
        refused = [Rejection(position, TOO_MANY) for position in self.positions[too_long].tolist()]
        self.rejections = sorted(self.rejections + refused, key=lambda rejection: rejection.position)
        if refused:
            order, owners = order[~too_long[owners]], owners[~too_long[owners]]
        self.positions, self._rows, self._is_point = self.positions[owners], rows[order], order >= len(logs)
        self._logs, self._points = self._rows[~self._is_point], self._rows[self._is_point]

    @property
    def names(self) -> list[str]:
        own = [name for name in _SPELLINGS.values() if self.column(name) is not None]
        of_resources = (f"resource.attributes.{name}" for name in self._resource_attributes.names)
        return [*own, *(f"attributes.{name}" for name in self._attributes.names), *of_resources, *self._bodies.names]

    def column(self, name: str, absent: Any = None) -> "Column | None":
        head, _, rest = name.partition(".")
        if name == SERIES_ID:
            return self._series() if len(self._points) else None
        if head == "attributes":
            found = self._attributes.column(rest, absent)
            return found and taken(*found)
        if head == "body":
            return self._bodies.column(name, absent)
        if name.startswith("resource.attributes."):
            found = self._resource_attributes.column(rest.partition(".")[2], absent)
            return found and taken(found[0][self._resource_of_rows], found[1])
        return self._own(_SPELLINGS.get(simplified(name), ""), absent)

    def _own(self, name: str, absent: Any) -> "Column | None":
        if name == "time":
            return self._times()
        if name == "scope.name":
            return taken(self._scope_names.codes[self._scopes.holding(self._rows)], self._scope_names.names)
        if name in _OF_LOGS and len(self._logs):
            return self._among(~self._is_point, *self._of_logs(name), absent)
        if name not in _OF_POINTS or not len(self._points):
            return None
        if name == "count":
            return self._counts(absent)
        names = self._metric_names
        return self._among(self._is_point, names.codes[self._metrics.holding(self._points)], names.names, absent)

    def _among(self, having: Bools, codes: Ints, cells: list[Any], absent: Any) -> Column:
        """The column of a field that only some of the rows can have."""
        spread = np.full(len(self), len(cells))
        spread[having] = codes
        return taken(spread, [*cells, absent])

    def _of_logs(self, name: str) -> tuple[Ints, list[Any]]:
        numbers, codes = np.unique(self._logs.numbers(_SEVERITY_NUMBER, VARINT)[0], return_inverse=True)
        if name == "severity_number":
            return codes, numbers.tolist()
        texts = _texts(self._logs, self._logs.inner(_EVENT_NAME if name == "event_name" else _SEVERITY_TEXT))
        if name != "severity":
            return texts.codes, texts.names
        # Loggers spell their levels in many ways, but the number is standard.
        levels = [_SEVERITIES.get(number) for number in numbers.tolist()]
        is_standard = np.array(list(map(bool, levels)))[codes]
        return np.where(is_standard, codes, len(levels) + texts.codes), [*levels, *map(str.upper, texts.names)]

    def _counts(self, absent: Any) -> Column:
        whole, is_whole = self._points.numbers(_AS_INT, FIXED64)
        bits, is_double = self._points.numbers(_AS_DOUBLE, FIXED64)
        doubles = np.where(bits << 1 == 0, 0, bits).view(np.float64)  # no negative zero
        counts = np.where(is_whole, whole, doubles)
        if not len(self._logs) and ((is_whole | is_double) & (np.abs(counts) <= MAX_NUMBER)).all():
            return floats(counts)
        cells = np.where(is_whole, whole.astype(object), np.where(is_double, doubles.astype(object), np.array(None)))
        return self._among(self._is_point, np.arange(len(cells)), cells.tolist(), absent)

    def _series(self) -> Column:
        """Every attribute tells one running total from another, though the monitor may add many of them together."""
        series, sums = np.full(len(self), np.nan), self._metrics.inner(_SUM)
        is_cumulative = sums.numbers(_TEMPORALITY, VARINT)[0] == AGGREGATION_TEMPORALITY_CUMULATIVE
        if is_cumulative.any():
            scopes = self._scope_names[self._scopes.holding(sums)].values()
            metrics = self._metric_names[self._metrics.holding(sums)].values()
            names = Labels.of(map("{}\0{}".format, scopes, metrics))
            owners = fingerprints([names], [self._resource_attributes.fingerprints()[self._resources.holding(sums)]])
            which = sums.holding(self._points)
            found = fingerprints([], [owners[which], self._attributes.fingerprints()[self._is_point]])
            series[self._is_point] = np.where(is_cumulative[which], found, np.nan)
        return floats(series)

    def _times(self) -> Column:
        """A log record without a time has the time at which the collector saw it."""
        nanos = self._rows.numbers(np.where(self._is_point, _POINT_TIME, _LOG_TIME), FIXED64)[0]
        timeless = (nanos == 0) & ~self._is_point
        nanos[timeless] = self._rows[timeless].numbers(_OBSERVED, FIXED64)[0]
        column = timestamps((nanos.view(np.uint64) // 10**6).astype(np.int64))
        if nanos.all():
            return column
        return [time if given else None for time, given in zip(column.to_pylist(), nanos.tolist(), strict=True)]

    @cached_property
    def _resource_of_rows(self) -> Ints:
        return self._resources.holding(self._rows)

    @cached_property
    def _scope_names(self) -> Labels:
        return _texts(self._scopes, self._scopes.inner(_SCOPE).inner(_NAME))

    @cached_property
    def _metric_names(self) -> Labels:
        return _texts(self._metrics, self._metrics.inner(_NAME))

    @cached_property
    def _attributes(self) -> Attributes:
        return Attributes(self._rows, self._rows.inner(np.where(self._is_point, _POINT_ATTRIBUTES, _LOG_ATTRIBUTES)))

    @cached_property
    def _resource_attributes(self) -> Attributes:
        return Attributes(self._resources, self._resources.inner(_RESOURCE).inner(_RESOURCE_ATTRIBUTES))

    @cached_property
    def _bodies(self) -> Objects:
        codes, unparsed = self._rows.contents(self._logs.inner(_BODY))
        bodies = [*({"body": plain_value(body)} for body in parse_all(AnyValue.DESCRIPTOR, unparsed)), {}]
        codes[self._is_point] = len(unparsed)
        return Objects(list(map(bodies.__getitem__, codes.tolist())), positions=self.positions)
