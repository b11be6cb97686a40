"""Avro payloads. Each is read with the schema that wrote it, and fields are found by name, so schemas may change."""

import json
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Context, Decimal
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS
from fastavro.schema import SchemaParseException, UnknownType

from streamscan.ingest.payloads.framing import FAULTS, PREFIX_BYTES, Schema

_LONGEST_DECIMAL = 64  # bytes; the time to convert one grows with the square of its length
_DIGITS = Context(prec=160)
_OURS = "streamscan-"  # fastavro's table of logical types serves the whole process


def _since(epoch: date, unit: timedelta, per_unit: int = 1) -> Callable[..., Any]:
    def read(number: int, *_: object) -> Any:
        try:
            return epoch + unit * (number // per_unit)
        except OverflowError:  # "for ever" is often the largest long, in a field that the monitor never reads
            return number

    return read


def _decimal(data: bytes, schema: dict[str, Any], _: object) -> Decimal:
    if len(data) > _LONGEST_DECIMAL:
        raise ValueError(f"a decimal is longer than {_LONGEST_DECIMAL} bytes")
    return Decimal(int.from_bytes(data, signed=True)).scaleb(-schema.get("scale", 0), _DIGITS)


_READERS: dict[tuple[str, str], Callable[..., Any]] = {
    ("int", "date"): _since(date(1970, 1, 1), timedelta(days=1)),
    ("bytes", "decimal"): _decimal,
    ("fixed", "decimal"): _decimal,
    **{
        ("long", f"{name}-{unit}"): _since(datetime(1970, 1, 1, tzinfo=zone), timedelta(milliseconds=1), per_ms)
        for name, zone in (("timestamp", UTC), ("local-timestamp", None))
        for unit, per_ms in (("millis", 1), ("micros", 10**3), ("nanos", 10**6))
    },
}
LOGICAL_READERS.update({f"{base}-{_OURS}{name}": read for (base, name), read in _READERS.items()})
_AS_THEY_ARE = ("time-millis", "time-micros")
_DEBEZIUM = {"io.debezium.time.Date": "date"}  # its other times are epoch numbers, whose size tells their unit


class AvroCodec:
    def __init__(self, schema: Schema) -> None:
        """Raises ValueError."""
        named: dict[str, Any] = {}
        try:
            for text in (*schema.references.values(), schema.text):
                parsed = fastavro.parse_schema(_with_our_logical_types(json.loads(text)), named)
            survey = _Survey(named)
            survey.is_empty(parsed)
            self._schema = fastavro.parse_schema(survey.inlined(parsed))
        except UnknownType as error:
            raise ValueError(f"it names the unknown type {error}") from None
        except (*FAULTS, SchemaParseException, AttributeError) as error:
            raise ValueError(str(error)) from None
        # The compiled reader has no limit on depth, so a long linked list would overflow the stack.
        self._read: Any = _read_py.schemaless_reader if survey.recursive else fastavro.schemaless_reader

    def decode(self, payload: bytes) -> Any:
        stream = BytesIO(payload)
        try:
            value = self._read(stream, self._schema)
        except EOFError:
            raise ValueError("it ends too soon") from None
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
        except LookupError:
            raise ValueError("it is cut short, or names no branch of a union or symbol of an enum") from None
        except FAULTS as error:
            raise ValueError(str(error)) from None
        if left := len(payload) - stream.tell():
            raise ValueError(f"{left:,} bytes are left over")
        return value

    def decode_all(self, messages: Sequence[bytes]) -> list[Any]:
        stream, values, end = BytesIO(b"".join(messages)), [], 0
        read, schema, seek, tell = self._read, self._schema, stream.seek, stream.tell
        for message in messages:
            seek(end + PREFIX_BYTES)
            values.append(read(stream, schema))
            if tell() != (end := end + len(message)):
                raise ValueError("a payload does not fill its message")
        return values


def _with_our_logical_types(schema: Any) -> Any:
    """Any other, such as `uuid`, is read as its base type, so that it cannot fail."""
    if isinstance(schema, list):
        return list(map(_with_our_logical_types, schema))
    if not isinstance(schema, dict):
        return schema
    inner = {
        key: _with_our_logical_types(schema[key]) for key in ("type", "fields", "items", "values") if key in schema
    }
    logical = schema.get("logicalType") or _DEBEZIUM.get(schema.get("connect.name", ""))
    # Defaults play no part in reading with the writer's schema, and registries hold many that fastavro would refuse.
    schema = {key: value for key, value in schema.items() if key not in ("logicalType", "default")} | inner
    if isinstance(schema["type"], str) and (schema["type"], logical) in _READERS:
        return schema | {"logicalType": f"{_OURS}{logical}"}
    return schema | {"logicalType": logical} if logical in _AS_THEY_ARE else schema


class _Survey:
    """Walks a parsed schema, whose names are all in full."""

    def __init__(self, named: dict[str, Any]) -> None:
        self.recursive = False
        self._named = named
        self._empty: dict[str, bool | None] = {}  # None while a record's fields are being walked
        self._defined: set[str] = set()

    def is_empty(self, schema: Any) -> bool:
        """Whether a value takes no bytes. An array of such could claim any length, so it raises ValueError."""
        if isinstance(schema, list):
            for branch in schema:
                self.is_empty(branch)
            return False
        if isinstance(schema, str):
            return self.is_empty(self._named[schema]) if schema in self._named else schema == "null"
        match schema["type"]:
            case "record" | "error":
                if (name := schema["name"]) not in self._empty:
                    self._empty[name] = None
                    self._empty[name] = all([self.is_empty(field["type"]) for field in schema["fields"]])  # noqa: C419
                self.recursive |= self._empty[name] is None
                return bool(self._empty[name])
            case "array":
                if self.is_empty(schema["items"]):
                    raise ValueError("it has an array whose items hold nothing")
            case "map":
                self.is_empty(schema["values"])
            case "fixed":
                return schema["size"] <= 0
            case "null":
                return True
        return False

    def inlined(self, schema: Any) -> Any:
        """With each referenced type defined where it is first used, as a schema that stands alone must be."""
        if isinstance(schema, list):
            return list(map(self.inlined, schema))
        if isinstance(schema, str):
            is_new = schema in self._named and schema not in self._defined
            return self.inlined(self._named[schema]) if is_new else schema
        plain = {key: value for key, value in schema.items() if not key.startswith("__")}
        if "name" in schema:
            self._defined.add(schema["name"])
            plain["namespace"] = ""
        if "fields" in schema:
            plain["fields"] = [{"name": f["name"], "type": self.inlined(f["type"])} for f in schema["fields"]]
        return plain | {key: self.inlined(schema[key]) for key in ("items", "values") if key in schema}
