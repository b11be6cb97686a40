"""The Confluent registry's framing: a zero byte, the schema's id in four bytes, and then the payload."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

PREFIX_BYTES = 5
payload_of = itemgetter(slice(PREFIX_BYTES, None))


class Schema(NamedTuple):
    """As the registry gave it."""

    kind: str
    """The value of `format.message` that reads it."""
    text: str
    references: dict[str, str]
    """The text of each schema that it needs, by name, each after those that it needs itself."""


class Codec(Protocol):
    def decode(self, payload: bytes) -> Any:
        """Raises ValueError."""

    def decode_all(self, messages: Sequence[bytes]) -> list[Any]:
        """The fast path, for whole messages of this schema. It may raise anything that `FAULTS` lists."""


FAULTS = (ValueError, EOFError, LookupError, ArithmeticError, RecursionError, TypeError)


class Registered(NamedTuple):
    """What is known of one id."""

    kind: str | None
    codec: Codec | None
    fault: str = ""
    """Why there is no codec."""


Schemas = Mapping[int, Registered]


def schema_id(message: bytes) -> int | None:
    """None if the message is not framed. Registries count from 1, in a signed integer."""
    if len(message) < PREFIX_BYTES or message[0]:
        return None
    return number if 0 < (number := int.from_bytes(message[1:PREFIX_BYTES])) < 2**31 else None


def begin_alike(messages: Sequence[bytes], length: int = PREFIX_BYTES) -> bool:
    """Whether there are any, and all have the same first bytes. If the least and the greatest do, so do the rest."""
    return bool(messages) and min(messages)[:length] == max(messages)[:length]


def schema_ids(messages: Sequence[bytes]) -> set[int]:
    prefixes = messages[:1] if begin_alike(messages) else {message[:PREFIX_BYTES] for message in messages}
    return set(filter(None, map(schema_id, prefixes)))


def compile_schema(number: int, schema: Schema) -> Registered:
    """A Protobuf schema takes a tenth of a second, in another process."""
    try:
        if schema.kind == "avro":
            from streamscan.ingest.payloads.avro import AvroCodec

            return Registered("avro", AvroCodec(schema))
        if schema.kind == "protobuf":
            from streamscan.ingest.payloads.protobuf import ProtobufCodec

            return Registered("protobuf", ProtobufCodec(schema))
    except ValueError as error:
        return Registered(schema.kind, None, f"schema {number} cannot be used: {error}")
    return Registered(schema.kind, None, f"schema {number} is neither Avro nor Protobuf")
