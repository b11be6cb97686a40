"""What each format's values mean, and what becomes of messages that are not sound."""

import gzip
import json
import random
import tracemalloc
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pytest
from confluent_kafka.serialization import MessageField
from google.protobuf import json_format
from hypothesis import example, given
from hypothesis import strategies as st
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

from streamscan.ingest.batch import SERIES_ID
from streamscan.ingest.decoding.chunk import Objects
from streamscan.ingest.decoding.objects import parse_json, parse_objects
from streamscan.ingest.limits import MAX_MESSAGE_RECORDS, MAX_RECORD_BYTES
from streamscan.ingest.payloads.attributes import Attributes, with_attributes_as_bytes
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.ingest.payloads.protobuf import ProtobufRows, as_plain
from streamscan.ingest.payloads.unread import Unread
from streamscan.ingest.values.column import cells
from streamscan.ingest.values.times import TimeReader
from streamscan.runtime.live.ports import DeadLetter, one_for_each_message
from tests.daemon.harness import hourly_records
from tests.feeds import MONDAY
from tests.ingest.samples import ms
from tests.payloads.reading import framed
from tests.payloads.writers import (
    CUMULATIVE,
    DELTA,
    FORMATS,
    PROTO_FILES,
    any_value,
    attributes,
    avro_record,
    length_delimited,
    logical,
    messages_of,
    moment,
    proto_class,
    varint,
)

RECORDS = hourly_records(3)
AVRO, PROTOBUF, OTLP = ({"format": {"message": name}} for name in ("avro", "protobuf", "otlp"))
NANOS = MONDAY * 10**6


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_message_is_rejected_alone_and_the_fast_paths_agree_with_the_plain_ones(reading, name):
    sound, keys, rng = messages_of(name, reading.writers, RECORDS, batch=2)[:5], FORMATS[name].keys, random.Random(0)
    wanted = reading.rows(sound, **keys)
    assert wanted and wanted == [row for message in sound for row in reading.rows([message], **keys)]
    good = sound[0]
    surely_bad = [b"", good[:3], good[:-1], good + b"\0" * MAX_RECORD_BYTES, b"\xff" * 40]
    flipped = [good[:at] + rng.randbytes(1) + good[at + 1 :] for at in rng.choices(range(5, len(good)), k=30)]
    for bad in surely_bad + flipped:
        batch, positions, rejections = reading.decode([*sound[:2], bad, *sound[2:]], **keys)
        assert {rejection.position for rejection in rejections} <= {2}
        assert rejections or bad not in surely_bad
        assert batch[positions != 2].passing().count.tolist() == [count for *_, count in wanted]


@pytest.mark.parametrize("written", ["json", "json_schema", "avro", "protobuf", "otlp_logs", "otlp_delta", "otlp_json"])
@pytest.mark.parametrize("configured", ["json", "avro", "protobuf", "otlp"])
def test_a_message_in_another_format_names_its_setting(reading, written, configured):
    if (right := written.partition("_")[0]) != configured:
        message = messages_of(written, reading.writers, RECORDS)[0]
        assert f"`format.message: {right}`" in reading.cause(message, format={"message": configured})


def test_formats_that_are_not_read_are_named(reading):
    assert "gzip" in reading.cause(gzip.compress(b"{}"))
    assert "Avro container" in reading.cause(b"Obj\x01\x04", **AVRO)
    assert "Avro or Protobuf, not JSON" in reading.cause(framed(77_777, b"\x02a"))
    assert "schema 77777 is not in the registry" in reading.cause(framed(77_777, b"\x02a"), **AVRO)
    assert "zero byte" in reading.cause(b"\x02a", **AVRO) and "zero byte" in reading.cause(framed(2**31), **AVRO)
    span = {"trace_id": b"t" * 16, "span_id": b"s" * 8, "name": "GET", "start_time_unix_nano": NANOS}
    traces = TracesData(resource_spans=[{"scope_spans": [{"spans": [span]}]}])
    assert "not OTLP logs or metrics" in reading.cause(traces.SerializeToString(), **OTLP)


@pytest.mark.parametrize(
    ("kind", "value", "time"),
    [
        (logical("timestamp-millis"), 86_400_123, 86_400_123),  # so small a number would pass for seconds
        (logical("timestamp-micros"), -1_500, -2),
        (logical("timestamp-nanos"), 86_400_123_999_999, 86_400_123),
        (logical("local-timestamp-millis"), ms(2020, 1, 1, 9), ms(2020, 1, 1)),
        (logical("local-timestamp-micros"), ms(2020, 1, 1, 9) * 1000, ms(2020, 1, 1)),
        (logical("date", "int"), 18_263, ms(2020, 1, 1, 15)),
        ({"type": "int", "connect.name": "io.debezium.time.Date"}, 18_263, ms(2020, 1, 1, 15)),
        ({"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}, MONDAY * 1000, MONDAY),
    ],
    ids=str,
)
def test_avro_logical_times(reading, kind, value, time):
    number = reading.registry.add("times", avro_record("Row", time=["null", kind]))
    assert reading.rows([framed(number, varint(1) + varint(value))], timezone="Asia/Tokyo", **AVRO)[0][0] == time


def test_days_since_1970_in_json(reading):
    assert reading.rows([b'{"time": 18263}'], format={"time_unit": "days"})[0][0] == ms(2020, 1, 2)


@pytest.mark.parametrize("zone", [moment(RECORDS[0]).tzinfo, None])
def test_a_column_of_datetimes_is_read_like_each_of_them(zone):
    column = [datetime(year, 11, 1, 1, 30, 0, 999_999, zone) for year in (1001, 1969, 2020, 8000)]
    whole, _ = TimeReader("America/Chicago").read(column)
    assert whole.tolist() == TimeReader("America/Chicago").read([None, *column])[0].tolist()[1:]


def test_avro_values_that_the_monitor_does_not_read_cannot_spoil_a_record(reading):
    price = logical("decimal", "bytes") | {"precision": 9, "scale": 2}
    fields = {
        "time": logical("date", "int"),
        "count": price,
        "location": {"type": "enum", "name": "E", "symbols": ["a"]},
    }
    write = reading.writers.avro_serializer(avro_record("Row", **fields), "decimal")
    payload = write({"time": date(2020, 1, 1), "count": Decimal("12.50"), "location": "a"})[5:]
    number = reading.registry.add(
        "odd", avro_record("Row", **fields, until=logical("timestamp-millis"), id=logical("uuid", "string"))
    )
    message = framed(number, payload + varint(2**63 - 1) + b"\x02x")
    assert reading.rows([message], **AVRO) == [(ms(2020, 1, 1), "a", 12.5)]


def _array(items):
    return {"type": "array", "items": items}


@pytest.mark.parametrize(
    ("kind", "payload", "cause"),
    [
        (_array("null"), varint(2**60) + b"\0", "items hold nothing"),
        (_array(avro_record("Empty", inner=avro_record("Void"))), varint(2**60) + b"\0", "items hold nothing"),
        (_array("int"), varint(2**60) + b"\1" * 1000, "does not fit schema"),
        (_array("boolean"), varint(2**60), "does not fit schema"),
        (_array("double"), varint(2**60), "does not fit schema"),
        ({"type": "map", "values": "null"}, varint(2**60), "does not fit schema"),
        ("string", varint(2**40) + b"a", "does not fit schema"),
        ("bytes", varint(-5) + b"a", "does not fit schema"),
        ("long", b"\xff" * 900_000, "does not fit schema"),
        (["null", "Row"], b"\2" * 900_000 + b"\0", "nested too deeply"),
        (logical("decimal", "bytes") | {"precision": 9}, varint(900_000) + b"\1" * 900_000, "decimal is longer"),
        ("int", b"\2\2", "left over"),
        ("Missing", b"", "unknown type"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_an_avro_message_cannot_claim_time_or_memory_beyond_its_size(reading, kind, payload, cause):
    message = framed(reading.registry.add("hostile", avro_record("Row", value=kind)), payload)
    tracemalloc.start()
    try:
        assert cause in reading.cause(message, **AVRO)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


def test_an_avro_schema_may_refer_to_itself(reading):
    write = reading.writers.avro_serializer(avro_record("Row", time="long", parent=["null", "Row"]), "recursive")
    message = write({"time": 0, "parent": {"time": MONDAY, "parent": None}})
    assert reading.rows([message], fields={"time": "parent.time"}, **AVRO)[0][0] == MONDAY


def test_a_message_may_hold_only_so_many_records(reading):
    many = MAX_MESSAGE_RECORDS + 1
    number = reading.registry.add("many", _array(avro_record("Row", count="int")))
    logs = LogsData(resource_logs=[{"scope_logs": [{"log_records": [{}] * many}]}]).SerializeToString()
    visits = reading.writers.protobuf_records([])[0] + b"\n\0" * many
    for message, keys in (
        (b"[" + b"{}," * many + b"{}]", {}),
        (framed(number, varint(many) + b"\2" * many + b"\0"), AVRO),
        (visits, FORMATS["protobuf_records"].keys),
        (logs, OTLP),
    ):
        assert "more than the limit" in reading.cause(message, **keys)
    rejections = reading.decode([b"[{}]"] * 4 + [b"[" + b"{}," * many + b"{}]"], Envelopes([MONDAY] * 5)).rejections
    assert [rejection.position for rejection in rejections] == [4]


def test_the_bad_records_of_one_message_are_one_dead_letter():
    letters = [DeadLetter({"offset": offset}, cause, b"") for offset, cause in ((1, "a"), (2, "b"), (1, "c"))]
    causes = [letter.cause for letter in one_for_each_message(letters)]
    assert causes == ["2 of its records are rejected; the first: a", "b"]


@pytest.mark.parametrize("name", ["json_records", "avro_records", "protobuf_records"])
def test_an_array_that_nobody_named_is_pointed_out(reading, name):
    format_ = dict(FORMATS[name].keys["format"])
    path, messages = format_.pop("records"), messages_of(name, reading.writers, RECORDS, batch=6)
    assert len(reading.rows(messages, Envelopes([MONDAY] * 3), format=format_)) == 3
    assert f"`format.records: {path}`" in reading.decoder.notes()[0]
    assert reading.decoder.payloads.take_unread() == {Unread.ARRAY: 3}
    assert "`format.records` names" in reading.cause(messages[0], format=format_ | {"records": "other"})


def test_an_array_inside_a_record_is_not(reading):
    reading.rows([json.dumps({"time": MONDAY, "items": [{"price": 1}, {"price": 2}]}).encode()])
    assert not reading.decoder.notes()


EVERYTHING = """
    syntax = "proto3";
    import "confluent/meta.proto"; import "confluent/type/decimal.proto"; import "google/type/date.proto";
    import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
    import "google/protobuf/struct.proto"; import "../geo/place.proto";
    message Row {
      enum Level { LOW = 0; HIGH = 1; }
      google.protobuf.Timestamp at = 1 [(confluent.field_meta) = { params: [{ key: "a", value: "b" }] }];
      google.type.Date day = 2; confluent.type.Decimal price = 3; google.protobuf.Int32Value boxed = 4;
      optional int32 maybe = 5; int32 plain = 6; Level level = 7; map<string, string> tags = 8;
      google.protobuf.Struct extra = 9; geo.Place main_place = 10; Row parent = 11;
    }"""


def test_protobuf_from_the_text_that_a_registry_serves(reading):
    reading.registry.add("place/text", PROTO_FILES["geo/place.proto"], "PROTOBUF")
    reference = {"name": "geo/place.proto", "subject": "place/text", "version": 1}
    number = reading.registry.add("all", EVERYTHING.replace("../", ""), "PROTOBUF", [reference])
    empty = framed(number, b"\0")
    assert "time is missing" in reading.cause(empty, **PROTOBUF)
    row = reading.client.schemas[number].codec.decode(b"\0")
    full = {
        "at": "1970-01-02T00:00:00.123Z", "day": {"year": 2020, "month": 1, "day": 2}, "boxed": 0, "maybe": 0,
        "price": {"value": "BOI=", "scale": 2}, "level": "HIGH", "tags": {"k8s.pod": "p"}, "extra": {"a": {"b": "c"}},
        "mainPlace": {"host": "h"}, "parent": {"plain": 7},
    }  # fmt: skip
    rows = [json_format.ParseDict(full, type(row)()), row, proto_class("geo.Place")(host="of another type")]
    message = empty + rows[0].SerializeToString()

    def read(**fields):
        return reading.rows([message], fields=fields, **PROTOBUF)[0]

    assert read(time="at", location="level", count="price") == (86_400_123, "HIGH", 12.5)
    assert read(time="day", location="tags.k8s.pod", count="boxed") == (ms(2020, 1, 2), "p", 0)
    assert read(time="day", location="extra.a.b", count="parent.plain")[1:] == ("c", 7)
    assert read(time="day", location="mainPlace.host", count="parent.maybe")[1:] == ("h", 1)
    for part in (rows, rows[:1], rows[:2]):
        positions = np.arange(len(part))
        fast, plain = ProtobufRows(part, positions=positions), Objects(list(map(as_plain, part)), positions=positions)
        assert len(plain.names) > 10
        for name in plain.names:
            assert cells(fast.column(name, "absent")) == plain.column(name, "absent"), name
    nested = b""
    for _ in range(200):
        nested = length_delimited(11, nested)
    assert "nested too deeply" in reading.cause(empty + nested, **PROTOBUF)
    assert "name no message" in reading.cause(framed(number, b"\x02\x08"), **PROTOBUF)
    broken = reading.registry.add("broken", EVERYTHING, "PROTOBUF", [reference | {"name": "../geo/place.proto"}])
    assert f"schema {broken} cannot be used" in reading.cause(framed(broken, b"\0"), **PROTOBUF)


def test_keys_and_headers(reading):
    writers = reading.writers
    keys = [
        writers.avro_serializer(avro_record("Key", host="string"), "key", field=MessageField.KEY)({"host": "avro"}),
        writers.proto_serializer("geo.Place", MessageField.KEY)(proto_class("geo.Place")(host="protobuf")),
        framed(reading.registry.add("json key", {"type": "object"}, "JSON"), b'{"host": "json schema"}'),
        b'{"Host": "json"}',
        None,
    ]
    values = [b'[{"time": %d}, {"time": %d}]' % (MONDAY, MONDAY)] * 5

    def read(keys=(), headers=(), **fields):
        return [row[1:] for row in reading.rows(values, Envelopes(None, keys, headers), fields=fields)[::2]]

    assert [place for place, _ in read(keys, location="$key.host")] == ["avro", "protobuf", "json schema", "json", ""]
    text = framed(reading.registry.add("text key", '"string"'), b"\x0cframed")
    keys = [text, "Zürich".encode(), (7).to_bytes(8), (8).to_bytes(8), b"{braces}"]
    wanted = ["framed", "Zürich", "0000000000000007", "0000000000000008", "{braces}"]
    assert [place for place, _ in read(keys, location="$key")] == wanted
    headers = [[("x.Site", b"old"), ("x.Site", b"new"), ("n", b"4")], [("x.Site", None)], [], [], []]
    assert read(headers=headers, location="$headers.x.site", count="$headers.n")[:3] == [("new", 4), ("", 1), ("", 1)]


def test_otlp_logs(reading):
    body = any_value({"user": "ann"})
    records = [
        {"time_unix_nano": NANOS, "severity_number": 18, "severity_text": "Err", "body": body},
        {"observed_time_unix_nano": NANOS + 10**9, "severity_text": "error", "attributes": attributes({"a.b": "c"})},
        {"severity_number": 9, "body": {"string_value": "hello"}},
    ]
    message = LogsData(resource_logs=[{"scope_logs": [{"scope": {"name": "s"}, "log_records": records}]}])

    def read(path, value=message.SerializeToString()):  # noqa: B008
        return reading.rows([value], Envelopes([MONDAY + 2000]), fields={"location": path}, **OTLP)

    assert read("severity") == [(MONDAY, "ERROR", 1), (MONDAY + 1000, "ERROR", 1), (MONDAY + 2000, "INFO", 1)]
    assert read("severity", json_format.MessageToJson(message).encode()) == read("severity")
    wanted = {"body.user": ["ann", "", ""], "attributes.a.b": ["", "c", ""], "scope.name": ["s"] * 3}
    assert {path: [row[1] for row in read(path)] for path in wanted} == wanted


def test_otlp_points_that_count_nothing_are_left_out_and_counted(reading):
    point = {"time_unix_nano": NANOS, "as_int": 3}
    metrics = [
        {"name": "heap", "gauge": {"data_points": [point]}},
        {"name": "queue", "sum": {"aggregation_temporality": CUMULATIVE, "data_points": [point]}},
        {"name": "latency", "histogram": {"data_points": [{"time_unix_nano": NANOS}]}},
        {"name": "hits", "sum": {"aggregation_temporality": DELTA, "data_points": [point, point | {"flags": 1}]}},
    ]
    message = MetricsData(resource_metrics=[{"scope_metrics": [{"metrics": metrics}]}]).SerializeToString()
    assert reading.rows([message], fields={"location": "metric.name"}, **OTLP) == [(MONDAY, "hits", 3)]
    assert reading.decoder.payloads.take_unread() == {Unread.METRIC: 4}


_UNPARSED_LOGS = with_attributes_as_bytes(LogsData)
_NAMES = st.sampled_from(["a", "A", "b", "a.b"])
_NESTED = st.recursive(
    st.none() | st.integers(0, 3) | st.just([1]), lambda inner: st.dictionaries(_NAMES, inner), max_leaves=6
)


@given(st.dictionaries(_NAMES, _NESTED), st.lists(st.dictionaries(_NAMES, _NESTED, max_size=1), min_size=3, max_size=3))
@example({"a": {"b": {"a": 1}}, "b": None}, [{}, {"a": None}, {"b": {"a": 2}}])
@example({"a": {"b": 1}, "A": {"b": 2}, "a.b": 3}, [{}, {"a": None}, {"a": None, "A": None}])
def test_nested_json_gives_the_same_cells_on_its_fast_paths(first, changes):
    rows = [first, *(first | change for change in changes)]
    fast = parse_objects([json.dumps(row).encode() for row in rows], np.arange(4))
    plain = Objects(rows, positions=np.arange(4))
    assert fast.names == plain.names
    for name in ("a", "b", "B", "a.b", "A.B", "a.b.a", "b.a", "a.a.b"):
        assert fast.column(name, "absent") == plain.column(name, "absent"), name


@given(st.dictionaries(_NAMES, _NESTED), st.lists(st.dictionaries(_NAMES, _NESTED, max_size=1), min_size=3, max_size=3))
@example({"a": {"b": 1}, "b": 2}, [{}, {"a": None}, {"b": 3}])
def test_arrays_give_the_same_cells_on_their_fast_path(first, changes):
    arrays = [[first], [], [first | change for change in changes], [first]]
    fast = parse_objects([json.dumps(array).encode() for array in arrays], np.arange(4), parse_json)
    plain = Objects([row for array in arrays for row in array], positions=np.array([0, 2, 2, 2, 3]))
    assert fast.positions.tolist() == plain.positions.tolist()
    for name in ("a", "B", "a.b", "b.a"):
        assert fast.column(name, "absent") == plain.column(name, "absent"), name


@given(st.lists(st.dictionaries(_NAMES, st.integers(0, 2) | st.dictionaries(_NAMES, st.integers(0, 2))), min_size=1))
@example([{"a.b": 1, "A": {"b": 2}, "a": {"b": 0}}, {"a.b": 1, "a": {"a": 2}}, {}])
def test_otlp_attributes_give_the_cells_of_dictionaries(rows):
    written = LogsData(resource_logs=[{"resource": {"attributes": attributes(row)}} for row in rows])
    read = _UNPARSED_LOGS.FromString(written.SerializeToString()).resource_logs
    fast, plain = Attributes(logs.resource for logs in read), Objects(rows, positions=np.arange(len(rows)))
    assert set(fast.names) == set(plain.names)
    for name in ("a", "B", "a.b", "A.B", "a.b.a", "b.a", "a.a.b"):
        found, wanted = (cells.column(name, "absent") or ["absent"] * len(rows) for cells in (fast, plain))
        assert found == wanted, name


def test_a_running_total_is_known_by_all_of_its_attributes_in_any_order(reading):
    def export(resource, point, name="hits"):
        total = {"aggregation_temporality": CUMULATIVE, "is_monotonic": True}
        points = [{"time_unix_nano": NANOS, "as_int": 1, "attributes": attributes(point)}]
        metrics = [{"metrics": [{"name": name, "sum": total | {"data_points": points}}]}]
        resources = [{"resource": {"attributes": attributes(resource)}, "scope_metrics": metrics}]
        return MetricsData(resource_metrics=resources).SerializeToString()

    a, b = {"a": 1}, {"b": 1}
    different = [export(*owners) for owners in (({}, a | b), (a, b), (b, a), (a, a), (b, b), ({}, {}), ({}, {}, "x"))]
    series = reading.decode([*different, export({}, b | a)], **OTLP).batch.numbers[SERIES_ID].tolist()
    assert len(set(series)) == len(different) and series[-1] == series[0]
    assert reading.decode(different[-1:], **OTLP).batch.numbers[SERIES_ID].tolist() == [series[-2]]
