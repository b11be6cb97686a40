"""Protobuf payloads. Only the fields that a monitor asks for are taken out of the parsed messages."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property, partial
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from streamscan.ingest.decoding.chunk import Chunk, Objects, matches
from streamscan.ingest.payloads.framing import PREFIX_BYTES, Schema, begin_alike
from streamscan.ingest.payloads.protoc import compile_file
from streamscan.ingest.payloads.repeated import parse_all
from streamscan.ingest.values.column import Column, cells, timestamps

_MOST_INDEXES = 64
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIMESTAMP = "google.protobuf.Timestamp"
_FARTHEST_SECONDS = (-62_135_596_790, 253_402_300_790)  # the years 1 and 9999, which are then rejected as times
_NAMED_ROWS = 2000


class ProtobufCodec:
    def __init__(self, schema: Schema) -> None:
        """Raises ValueError."""
        self._file = compile_file(schema)

    def decode(self, payload: bytes) -> Message:
        descriptor, start = self._type_of(payload)
        try:
            return GetMessageClass(descriptor).FromString(payload[start:])
        except DecodeError:
            raise ValueError("it is cut short, damaged or nested too deeply") from None

    def decode_all(self, messages: Sequence[bytes]) -> list[Message]:
        descriptor, start = self._type_of(messages[0][PREFIX_BYTES:])
        start += PREFIX_BYTES
        if not begin_alike(messages, start):
            raise ValueError("the messages are of several types")
        try:
            return parse_all(descriptor, map(itemgetter(slice(start, None)), messages))
        except DecodeError as error:
            raise ValueError(str(error)) from None

    def _type_of(self, payload: bytes) -> tuple[Descriptor, int]:
        """The payload begins with the path to its type among the file's nested messages. No path means the first."""
        length, at = _zigzag(payload, 0)
        if not 0 <= length <= _MOST_INDEXES:
            raise ValueError("it does not begin with message indexes")
        choices: Sequence[Descriptor] = list(self._file.message_types_by_name.values())
        for _ in range(length or 1):
            index, at = _zigzag(payload, at) if length else (0, at)
            if not 0 <= index < len(choices):
                raise ValueError("its message indexes name no message of the schema")
            descriptor, choices = choices[index], choices[index].nested_types
        return descriptor, at


def _zigzag(data: bytes, at: int) -> tuple[int, int]:
    """A signed varint, and where it ends."""
    number = 0
    for count, byte in enumerate(data[at : at + 5]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at + count + 1
    raise ValueError("it does not begin with message indexes")


def as_plain(message: Message) -> Any:
    """As dictionaries and lists. A field that can be unset, and is, is left out. Any other has its default."""
    if convert := _SINGLE_VALUES.get(message.DESCRIPTOR.full_name):
        return convert(message)
    fields = (field for field in message.DESCRIPTOR.fields if not field.has_presence or message.HasField(field.name))
    return {field.name: _plain_field(field, getattr(message, field.name)) for field in fields}


def _plain_field(field: Any, value: Any) -> Any:
    if field.message_type and field.message_type.GetOptions().map_entry:
        of_value = field.message_type.fields_by_name["value"]
        return {key: _plain_value(of_value, value[key]) for key in value}
    return [_plain_value(field, item) for item in value] if field.is_repeated else _plain_value(field, value)


def _plain_value(field: Any, value: Any) -> Any:
    if field.enum_type:
        known = field.enum_type.values_by_number.get(value)
        return known.name if known else value
    return as_plain(value) if field.message_type else value


def _moment(stamp: Any) -> datetime:
    seconds = min(max(stamp.seconds, _FARTHEST_SECONDS[0]), _FARTHEST_SECONDS[1])
    return _EPOCH + timedelta(seconds=seconds, milliseconds=stamp.nanos // 10**6)


def _date(day: Any) -> date | str:
    with suppress(ValueError):
        return date(day.year, day.month or 1, day.day or 1)
    return f"{day.year}-{day.month}-{day.day}"


def _decimal(number: Any) -> float | str:
    with suppress(ArithmeticError, ValueError):
        return float(f"{int.from_bytes(number.value, signed=True)}e{-number.scale}")
    return "a decimal that is too long"


def _json_value(value: Message) -> Any:
    with suppress(ValueError):  # JSON has no NaN
        return MessageToDict(value)


_WRAPPERS = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_SINGLE_VALUES: dict[str, Callable[[Any], Any]] = {
    _TIMESTAMP: _moment,
    "google.protobuf.Duration": lambda span: span.seconds + span.nanos / 1e9,
    "google.type.Date": _date,
    "google.type.TimeOfDay": lambda clock: f"{clock.hours:02}:{clock.minutes:02}:{clock.seconds:02}",
    "confluent.type.Decimal": _decimal,
    **{f"google.protobuf.{name}Value": attrgetter("value") for name in _WRAPPERS},
    **{f"google.protobuf.{name}": _json_value for name in ("Struct", "Value", "ListValue")},
}


def repeated_at(message: Any, path: str) -> Sequence[Message] | None:
    """The messages of the repeated field at this path."""
    name, _, rest = path.partition(".")
    if not (field := _field(message.DESCRIPTOR, name)) or not field.message_type or field.is_repeated == bool(rest):
        return None
    if rest:
        return repeated_at(getattr(message, field.name), rest)
    return None if field.message_type.GetOptions().map_entry else getattr(message, field.name)


@dataclass
class ProtobufRows(Chunk):
    """It gives the cells that `Objects` would give of the messages `as_plain`."""

    rows: Sequence[Message]

    @property
    def names(self) -> list[str]:
        return _objects(map(as_plain, self.rows[:_NAMED_ROWS])).names

    def column(self, name: str, absent: Any = None) -> "Column | None":
        if len(self._types) == 1:
            return _column(self.rows, name, absent)
        groups = [[row for row, message in enumerate(self.rows) if type(message) is kind] for kind in self._types]
        parts = [(rows, _column([self.rows[row] for row in rows], name, absent)) for rows in groups]
        return _scattered(parts, len(self.rows), absent)

    @cached_property
    def _types(self) -> set[type]:
        return set(map(type, self.rows))


def _objects(rows: Any) -> Objects:
    rows = [row if isinstance(row, dict) else {} for row in rows]
    return Objects(rows, positions=np.arange(len(rows)))


def _field(descriptor: Descriptor, name: str) -> FieldDescriptor | None:
    found = matches(name, [field.name for field in descriptor.fields])
    return descriptor.fields[found[0]] if found else None


def _steps(descriptor: Descriptor, path: str) -> tuple[list[Any], str]:
    """The fields along a path, and the rest of it, which leads into a map or a Struct. No fields means no such path."""
    name, _, rest = path.partition(".")
    if not (field := _field(descriptor, name)):
        return [], ""
    if not rest or field.is_repeated or not field.message_type or field.message_type.full_name in _SINGLE_VALUES:
        return [field], rest
    inner, rest = _steps(field.message_type, rest)
    return inner and [field, *inner], rest


def _column(messages: Sequence[Any], path: str, absent: Any) -> "Column | None":
    """Of messages of one type. A field that is not set shows its default, so only such cells need a second look."""
    steps, rest = _steps(messages[0].DESCRIPTOR, path)
    if not steps:
        return None
    last, values = steps[-1], list(map(attrgetter(".".join(field.name for field in steps)), messages))
    column: Column
    if last.message_type and last.message_type.full_name == _TIMESTAMP and not last.is_repeated:
        seconds, nanos = (np.fromiter(map(attrgetter(part), values), np.int64) for part in ("seconds", "nanos"))
        column = timestamps(seconds.clip(*_FARTHEST_SECONDS) * 1000 + nanos // 10**6)
        doubtful: Iterable[int] = np.flatnonzero(seconds == 0).tolist()
    elif last.message_type or last.is_repeated:
        column, doubtful = list(map(partial(_plain_field, last), values)), range(len(values))
    else:
        names = {number: _plain_value(last, number) for number in set(values)} if last.enum_type else None
        column, default = list(map(names.__getitem__, values)) if names else values, last.default_value
        may_be_unset = (len(steps) > 1 or last.has_presence) and default in values
        doubtful = [row for row, value in enumerate(values) if value == default] if may_be_unset else ()
    if rest:
        return _objects(cells(column)).column(rest, absent)
    if not (unset := {row for row in doubtful if not _is_set(messages[row], steps)}):
        return column
    return (
        [absent if row in unset else cell for row, cell in enumerate(cells(column))]
        if len(unset) < len(values)
        else None
    )


def _is_set(message: Any, steps: list[Any]) -> bool:
    for field in steps:
        if field.has_presence and not message.HasField(field.name):
            return False
        message = getattr(message, field.name)
    return True


def _scattered(parts: list[tuple[list[int], "Column | None"]], length: int, absent: Any) -> "Column | None":
    """One column, from the cells of several sets of rows."""
    whole, found = [absent] * length, False
    for rows, column in parts:
        if column is not None:
            found = True
            for row, cell in zip(rows, cells(column), strict=True):
                whole[row] = cell
    return whole if found else None
