"""The same records in every format, written by confluent-kafka's serializers and OpenTelemetry's classes.

A record is a dictionary of `time` in milliseconds, `location` and `count`. Benchmarks use this too.
"""

import json
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import grpc_tools
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from grpc_tools import protoc
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest

from streamscan.timeline.calendar import iso

DELTA, CUMULATIVE = 1, 2
SAMPLES = Path(__file__).parent / "samples"
DEBEZIUM_KEYS, DEBEZIUM_VALUES = zip(
    *(line.split(b"\t") for line in (SAMPLES / "debezium.tsv").read_bytes().splitlines()), strict=True
)
_INSERT = json.loads(DEBEZIUM_VALUES[1])
_BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}
PLACE = {"type": "record", "name": "Place", "namespace": "geo", "fields": [{"name": "host", "type": "string"}]}
PROTO_FILES = {
    "geo/place.proto": 'syntax = "proto3"; package geo; message Place { string host = 1; }',
    "visit.proto": """
        syntax = "proto3"; package first;
        import "google/protobuf/timestamp.proto"; import "geo/place.proto";
        message Visit { google.protobuf.Timestamp time = 1; geo.Place place = 2; int64 count = 3; }
        message Visits { repeated Visit visits = 1; }""",
    "visit2.proto": """
        syntax = "proto3"; package second;
        import "google/protobuf/timestamp.proto"; import "geo/place.proto";
        message Other { string note = 1; }
        message Outer {
          message Unused {}
          message Visit { string note = 1; int32 count = 2; geo.Place place = 3; google.protobuf.Timestamp time = 4; }
        }""",
}


def moment(record):
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=record["time"])


def avro_record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def logical(name, base="long"):
    return {"type": base, "logicalType": name}


def varint(number, signed=True):
    """If it is `signed`, it is zigzagged, as Avro writes a long."""
    number, data = (number << 1) ^ (number >> 63) if signed else number, b""
    while number > 0x7F:
        number, data = number >> 7, data + bytes([number & 0x7F | 0x80])
    return data + bytes([number])


def length_delimited(number, content):
    """A Protobuf field."""
    return bytes([number << 3 | 2]) + varint(len(content), signed=False) + content


@cache
def _proto_pool():
    pool = descriptor_pool.DescriptorPool()
    with TemporaryDirectory() as folder:
        Path(folder, "geo").mkdir()
        for name, text in PROTO_FILES.items():
            Path(folder, name).write_text(text)
        paths = [f"-I{folder}", f"-I{Path(grpc_tools.__file__).parent / '_proto'}"]
        assert not protoc.main(["protoc", *paths, "--include_imports", f"-o{folder}/out", *PROTO_FILES])
        for file in descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file:
            pool.Add(file)
    return pool


def proto_class(name):
    return message_factory.GetMessageClass(_proto_pool().FindMessageTypeByName(name))


def proto_visit(record, name="first.Visit"):
    time = {"seconds": record["time"] // 1000, "nanos": record["time"] % 1000 * 10**6}
    return proto_class(name)(time=time, place={"host": record["location"]}, count=record["count"])


class Writers:
    """Each method takes a list of records, and gives messages. Those with schemas change them half-way."""

    def __init__(self, registry_url, subject="feed"):
        self.client, self.subject = SchemaRegistryClient({"url": registry_url}), subject
        self._totals = Counter()

    def serializer(self, made, name, field=MessageField.VALUE):
        context = SerializationContext(f"{self.subject}-{name}", field)
        return lambda value: made(value, context)

    def avro_serializer(self, schema, name, references=(), field=MessageField.VALUE):
        schema = Schema(json.dumps(schema), "AVRO", list(references))
        return self.serializer(AvroSerializer(self.client, schema, conf=dict(_BY_TOPIC)), name, field)

    def proto_serializer(self, name, field=MessageField.VALUE):
        return self.serializer(ProtobufSerializer(proto_class(name), self.client, dict(_BY_TOPIC)), name, field)

    def json(self, records):
        return [_encoded(record | {"time": iso(record["time"])}) for record in records]

    def json_schema(self, records):
        schema = {"title": "Visit", "type": "object", "properties": {"time": {"type": "string", "format": "date-time"}}}
        made = JSONSerializer(json.dumps(schema), self.client, conf=_BY_TOPIC | {"validate": False})
        return list(map(self.serializer(made, "json"), map(json.loads, self.json(records))))

    def avro(self, records, changes=True):
        self.client.register_schema("geo/place", Schema(json.dumps(PLACE), "AVRO"))
        place = [SchemaReference("geo.Place", "geo/place", 1)]
        old = avro_record("Visit", time=logical("timestamp-millis"), place="geo.Place", count="int")
        new = avro_record("Visit", note="string", count="long", place="geo.Place", time=logical("timestamp-micros"))
        writers = self.avro_serializer(old, "avro", place), self.avro_serializer(new, "avro", place)
        rows = ({"time": moment(r), "place": {"host": r["location"]}, "count": r["count"], "note": ""} for r in records)
        return [writers[changes and 2 * n > len(records)](row) for n, row in enumerate(rows)]

    def protobuf(self, records, changes=True):
        writers = {name: self.proto_serializer(name) for name in ("first.Visit", "second.Outer.Visit")}
        names = (list(writers)[changes and 2 * n > len(records)] for n in range(len(records)))
        return [writers[name](proto_visit(record, name)) for name, record in zip(names, records, strict=True)]

    def json_array(self, records):
        return [b"[" + b",".join(self.json(records)) + b"]"]

    def json_records(self, records):
        return [b'{"count":%d,"batch":{"events":%s}}' % (len(records), self.json_array(records)[0])]

    def avro_records(self, records):
        visit = avro_record("Visit", time=logical("timestamp-millis"), location="string", count="int")
        write = self.avro_serializer(avro_record("Visits", visits={"type": "array", "items": visit}), "array")
        return [write({"visits": records})]

    def protobuf_records(self, records):
        return [self.proto_serializer("first.Visits")(proto_class("first.Visits")(visits=map(proto_visit, records)))]

    def debezium_json(self, records, changes=True):
        return list(map(_encoded, _change_events(records, changes)))

    def debezium_json_schema(self, records, changes=True):
        start = b'{"schema":%b,"payload":' % _encoded(_INSERT["schema"])
        return [b"%b%b}" % (start, event) for event in self.debezium_json(records, changes)]

    def debezium_avro(self, records, changes=True):
        write = self.avro_serializer(_avro_of_connect(_INSERT["schema"], set()), "debezium")
        return list(map(write, _change_events(records, changes, price=b"\x04\xe2")))

    def otlp_logs(self, records):
        request = ExportLogsServiceRequest()
        for host, rows in _by_host(records).items():
            logs = request.resource_logs.add(resource={"attributes": attributes({"host.name": host})})
            scope = logs.scope_logs.add(scope={"name": "web"})
            for row in rows:
                facts = {"body": {"string_value": "served"}, "attributes": attributes({"http.hits": row["count"]})}
                scope.log_records.add(time_unix_nano=row["time"] * 10**6, severity_number=9, **facts)
        return [request.SerializeToString()]

    def otlp_delta(self, records):
        return [self._metrics(records, DELTA).SerializeToString()]

    def otlp_json(self, records):
        return [json_format.MessageToJson(self._metrics(records, DELTA), use_integers_for_enums=True).encode()]

    def otlp_cumulative(self, records):
        return [self._metrics(records, CUMULATIVE).SerializeToString()]

    def _metrics(self, records, temporality):
        """Each count is split between two counters, which are read a moment apart."""
        request = ExportMetricsServiceRequest()
        for host, rows in _by_host(records).items():
            metrics = request.resource_metrics.add(resource={"attributes": attributes({"host.name": host})})
            total = {"aggregation_temporality": temporality, "is_monotonic": True}
            points = metrics.scope_metrics.add().metrics.add(name="visits", sum=total).sum.data_points
            for row in rows:
                for delay, count in enumerate((row["count"] // 3, row["count"] - row["count"] // 3)):
                    self._totals[host, delay] += count
                    value = self._totals[host, delay] if temporality == CUMULATIVE else count
                    time, labels = (row["time"] + delay) * 10**6, attributes({"status": 200 + delay})
                    points.add(time_unix_nano=time, attributes=labels, **{("as_int", "as_double")[delay]: value})
        return request


def attributes(values):
    return [{"key": key, "value": any_value(value)} for key, value in values.items()]


def any_value(value):
    if isinstance(value, dict):
        return {"kvlist_value": {"values": attributes(value)}}
    return {"string_value" if isinstance(value, str) else "int_value": value}


def _encoded(value):
    return json.dumps(value, separators=(",", ":")).encode()


def _by_host(records):
    rows = {}
    for record in records:
        rows.setdefault(record["location"], []).append(record)
    return rows


def _change_events(records, changes, **columns):
    """Each row is inserted, and some are then updated and deleted. The rest of each event is that of the sample."""
    sample = _INSERT["payload"]
    for number, record in enumerate(records):
        row = sample["after"] | {"city": record["location"], "items": record["count"], **columns}
        event = sample | {"after": row, "source": sample["source"] | {"ts_ms": record["time"]}}
        yield event
        if changes and not number % 5:
            yield event | {"before": row, "after": row | {"items": 999}, "op": "u"}
            yield event | {"before": row, "after": None, "op": "d"}


def _avro_of_connect(schema, defined):
    name = schema.get("name")
    if schema["type"] != "struct":
        kind = {"int32": "int", "int64": "long"}.get(schema["type"], schema["type"])
        kind = {"type": kind, "connect.name": name} if name else kind
    elif name in defined:
        kind = name
    else:
        defined.add(name)
        kind = avro_record(name, **{field["field"]: _avro_of_connect(field, defined) for field in schema["fields"]})
    return ["null", kind] if schema["optional"] else kind


class Format(NamedTuple):
    write: Callable
    keys: dict
    """Of a monitor that reads it."""
    is_batched: bool = False


def _debezium(root):
    fields = {"time": "source.ts_ms", "location": "after.city", "count": "after.items"}
    return {"fields": {field: root + path for field, path in fields.items()}, "where": {f"{root}op": "c"}}


_PLACED = {"fields": {"location": "place.host"}}
_HOSTED = {"location": "resource.attributes.host.name"}
_OTLP = {"format": {"message": "otlp"}, "fields": _HOSTED}
FORMATS = {
    "json": Format(Writers.json, {}),
    "json_schema": Format(Writers.json_schema, {}),
    "avro": Format(Writers.avro, {"format": {"message": "avro"}, **_PLACED}),
    "protobuf": Format(Writers.protobuf, {"format": {"message": "protobuf"}, **_PLACED}),
    "json_array": Format(Writers.json_array, {}, True),
    "json_records": Format(Writers.json_records, {"format": {"records": "batch.events"}}, True),
    "avro_records": Format(Writers.avro_records, {"format": {"message": "avro", "records": "visits"}}, True),
    "protobuf_records": Format(
        Writers.protobuf_records, {"format": {"message": "protobuf", "records": "visits"}, **_PLACED}, True
    ),
    "debezium_json": Format(Writers.debezium_json, _debezium("")),
    "debezium_json_schema": Format(Writers.debezium_json_schema, _debezium("payload.")),
    "debezium_avro": Format(Writers.debezium_avro, {"format": {"message": "avro"}, **_debezium("")}),
    "otlp_logs": Format(Writers.otlp_logs, _OTLP | {"fields": _HOSTED | {"count": "attributes.http.hits"}}, True),
    "otlp_delta": Format(Writers.otlp_delta, _OTLP, True),
    "otlp_json": Format(Writers.otlp_json, _OTLP, True),
    "otlp_cumulative": Format(Writers.otlp_cumulative, _OTLP, True),
}


def messages_of(name, writers, records, batch=50):
    write, _, is_batched = FORMATS[name]
    size = batch if is_batched else len(records)
    return [
        message for start in range(0, len(records), size) for message in write(writers, records[start : start + size])
    ]
