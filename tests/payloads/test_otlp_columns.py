"""OTLP is read a column at a time from its bytes. The library, read a record at a time, must agree."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData, SeverityNumber
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from streamscan.ingest.batch import SERIES_ID
from streamscan.ingest.limits import MAX_MESSAGE_RECORDS, TOO_MANY
from streamscan.ingest.payloads.attributes import plain_value
from streamscan.ingest.payloads.otlp import OtlpRows, parse_export
from streamscan.ingest.values.column import cells
from tests.feeds import MONDAY
from tests.payloads.writers import CUMULATIVE, DELTA, any_value, attributes, length_delimited

OTLP = {"format": {"message": "otlp"}}
NANOS = MONDAY * 10**6
ABSENT = "absent"
PATHS = (
    *("time", "attributes.a", "resource.attributes.a", "scope.name", "count", "stream"),
    *("severity", "severity_text", "severity_number", "event_name", "body"),
)


def some(**fields):
    return st.fixed_dictionaries({}, optional=fields)


def few(items):
    return st.lists(items, max_size=2)


def having(name, items, **others):
    return st.fixed_dictionaries({name: few(items)}, optional=others)


TEXTS = st.sampled_from(["", "a", "Zürich", "x" * 200])
TIMES = st.sampled_from([0, NANOS, 2**64 - 1])
ATTRIBUTES = st.dictionaries(st.sampled_from("ab"), TEXTS | st.integers(-1, 300)).map(attributes)
RESOURCE, SCOPE = some(attributes=ATTRIBUTES), some(name=TEXTS)
LOG = some(
    time_unix_nano=TIMES,
    observed_time_unix_nano=TIMES,
    severity_number=st.sampled_from([1, 18, 24, 99, -1]),
    severity_text=TEXTS,
    event_name=TEXTS,
    body=TEXTS.map(any_value),
    attributes=ATTRIBUTES,
    flags=st.just(1),
)
POINT = st.builds(
    dict.__or__,
    some(time_unix_nano=TIMES, attributes=ATTRIBUTES, flags=st.integers(0, 2)),
    some(as_int=st.sampled_from([0, 7, -1, 2**63 - 1])) | some(as_double=st.floats(allow_nan=False)),
)
SUM = st.fixed_dictionaries(
    {"data_points": few(POINT), "aggregation_temporality": st.sampled_from([DELTA, CUMULATIVE, 0])},
    optional={"is_monotonic": st.just(True)},
)
METRIC = st.one_of(
    st.fixed_dictionaries({"name": st.sampled_from("mn"), kind: data})
    for kind, data in {
        "sum": SUM,
        "gauge": having("data_points", POINT),
        "summary": having("data_points", some()),
    }.items()
)
LOGS = st.builds(
    LogsData, resource_logs=few(having("scope_logs", having("log_records", LOG, scope=SCOPE), resource=RESOURCE))
)
METRICS = st.builds(
    MetricsData,
    resource_metrics=few(having("scope_metrics", having("metrics", METRIC, scope=SCOPE), resource=RESOURCE)),
)


def shared_cells(resource, scope, row, nanos):
    def attribute(owner):
        return {pair.key: plain_value(pair.value) for pair in owner.attributes}.get("a", ABSENT)

    found = {"attributes.a": attribute(row), "resource.attributes.a": attribute(resource.resource)}
    return found | {"scope.name": scope.scope.name, "time": nanos // 10**6 if nanos else None}


def log_rows(export):
    for resource in export.resource_logs:
        for scope in resource.scope_logs:
            for log in scope.log_records:
                level = log.severity_text.upper()
                if 1 <= log.severity_number <= 24:
                    level = SeverityNumber.Name(log.severity_number).split("_")[-1].rstrip("234")
                own = {name: getattr(log, name) for name in ("severity_text", "severity_number", "event_name")}
                own |= {"severity": level, "body": plain_value(log.body)}
                yield own | shared_cells(resource, scope, log, log.time_unix_nano or log.observed_time_unix_nano)


def point_rows(export):
    """None for a point that is left out."""
    for resource in export.resource_metrics:
        for scope in resource.scope_metrics:
            for metric in scope.metrics:
                temporality = metric.sum.aggregation_temporality
                counts = temporality == DELTA or (temporality == CUMULATIVE and metric.sum.is_monotonic)
                for point in getattr(metric, metric.WhichOneof("data")).data_points:
                    if not counts or point.flags & 1:
                        yield None
                        continue
                    kind = point.WhichOneof("value")
                    own = {"count": kind and getattr(point, kind), "stream": metric.name}
                    own["is_running"] = temporality == CUMULATIVE
                    yield own | shared_cells(resource, scope, point, point.time_unix_nano)


def sum_of(*points, temporality=DELTA):
    total = {"aggregation_temporality": temporality, "is_monotonic": True, "data_points": points}
    return MetricsData(resource_metrics=[{"scope_metrics": [{"metrics": [{"name": "m", "sum": total}]}]}])


def logs_of(*records):
    return LogsData(resource_logs=[{"scope_logs": [{"log_records": records}]}])


@settings(max_examples=60)
@given(st.lists(LOGS | METRICS, max_size=4))
@example([logs_of({}, {}), sum_of({"as_int": 1}, {}, temporality=CUMULATIVE), logs_of({}), sum_of({"as_double": 0.5})])
@example([sum_of({"as_int": -2, "time_unix_nano": NANOS}, {"as_double": 0, "time_unix_nano": 2**64 - 1})])
def test_the_columns_hold_what_the_library_reads(exports):
    exports = [export for export in exports if export.ByteSize()]
    chunk = OtlpRows([parse_export(e.SerializeToString()) for e in exports], positions=np.arange(len(exports)))
    found = [(n, row) for n, e in enumerate(exports) for row in (log_rows if type(e) is LogsData else point_rows)(e)]
    rows = [row for _, row in found if row]
    assert chunk.positions.tolist() == [n for n, row in found if row]
    assert chunk.points_left_out == len(found) - len(rows)
    for path in PATHS:
        column = [ABSENT] * len(rows) if (column := chunk.column(path, ABSENT)) is None else cells(column)
        if path == "time":
            column = [time and round(time.timestamp() * 1000) for time in column]
        assert column == [row.get(path, ABSENT) for row in rows], path
    if (series := chunk.column(SERIES_ID)) is not None:
        assert np.isfinite(cells(series)).tolist() == [row.get("is_running", False) for row in rows]


def test_fields_that_are_unknown_repeated_or_of_another_type_count_as_in_the_library(reading):
    def point(**fields):
        return sum_of(fields).resource_metrics[0].scope_metrics[0].metrics[0].sum.data_points[0].SerializeToString()

    sound = point(time_unix_nano=NANOS, as_int=3)
    in_a_group = b"\xa3\x06" + point(time_unix_nano=1, as_int=9, flags=1) + b"\xa4\x06"
    points = [sound + in_a_group, sound + b"\x30\x09\x45\x01\0\0\0", point(as_double=9, time_unix_nano=1) + sound]
    halves = b"".join(length_delimited(1, content) for content in points), b"\x10\x01"
    message = length_delimited(1, b"m") + b"".join(length_delimited(7, half) for half in halves)
    for field in (2, 2, 1):
        message = length_delimited(field, message)
    assert reading.rows([message], **OTLP) == [(MONDAY, "", 3)] * 3


def test_an_export_of_too_many_records_is_rejected_alone(reading):
    sound = logs_of({"time_unix_nano": NANOS}).SerializeToString()
    long = length_delimited(1, length_delimited(2, b"\x12\0" * (MAX_MESSAGE_RECORDS + 1)))
    _, positions, rejections = reading.decode([sound, long, b"", sound], **OTLP)
    assert positions.tolist() == [0, 3]
    assert [(r.position, r.cause) for r in rejections] == [(1, TOO_MANY), (2, "the message is empty")]


def test_a_sum_without_a_name_is_not_taken_for_a_log_record(reading):
    export = sum_of({"time_unix_nano": NANOS, "as_int": 3})
    export.resource_metrics[0].scope_metrics[0].metrics[0].ClearField("name")
    assert reading.rows([export.SerializeToString()], **OTLP) == [(MONDAY, "", 3)]


@pytest.mark.parametrize("logs", [rb'"\ud800"', rb'[{"\ud800": 1}]'])
def test_half_of_a_surrogate_pair_in_json_is_rejected_with_a_cause_that_can_be_written(reading, logs):
    assert reading.cause(b'{"resourceLogs": %b}' % logs, **OTLP).encode().startswith(b"not valid OTLP")
