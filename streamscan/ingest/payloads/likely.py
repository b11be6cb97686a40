"""Tells a message's format from its bytes, to explain a dead letter and to propose a configuration."""

from collections import Counter
from contextlib import suppress
from typing import Any

from streamscan.ingest.decoding.objects import parse_json
from streamscan.ingest.limits import MAX_RECORD_BYTES
from streamscan.ingest.payloads.framing import PREFIX_BYTES, Schemas, schema_id

FRAMED = "avro or protobuf"
OTLP_KEYS = frozenset(("resourceLogs", "resourceMetrics"))
NAMES = {"json": "JSON", "avro": "Avro", "protobuf": "Protobuf", "otlp": "OTLP", FRAMED: "Avro or Protobuf"}
_UNSUPPORTED = {
    b"Obj\x01": "an Avro container file",
    b"\xc3\x01": "Avro's single-object encoding",
    b"\x03\x00": "the AWS Glue registry's framing",
    b"\x03\x05": "the AWS Glue registry's framing",
    b"\x1f\x8b": "a value that the producer compressed with gzip",
}


def likely_format(message: bytes, schemas: Schemas) -> str | None:
    """A value of `format.message`, or FRAMED if only the registry could tell."""
    if len(message) > MAX_RECORD_BYTES:
        return None
    if (number := schema_id(message)) in schemas and (kind := schemas[number or 0].kind):
        return kind
    with suppress(ValueError):
        document = parse_json(message[PREFIX_BYTES:] if number else message)
        if isinstance(document, dict | list):
            return "otlp" if isinstance(document, dict) and OTLP_KEYS & document.keys() else "json"
    if number:
        return "json" if message.startswith(b'{"', PREFIX_BYTES) else FRAMED
    if message.startswith(b"\n"):
        from streamscan.ingest.payloads.otlp import parse_export

        with suppress(ValueError):
            return "otlp" if parse_export(message, unread := Counter[Any]()) or unread.total() else None
    return None


def advice(message: bytes, configured: str, schemas: Schemas) -> str | None:
    """The cause for a rejected message that seems to be in another format."""
    likely = likely_format(message, schemas)
    if likely in NAMES and configured not in likely:
        registry = " and `kafka.schema_registry`" if likely in FRAMED and configured not in FRAMED else ""
        setting = " or ".join(f"`format.message: {name}`" for name in likely.split(" or "))
        return f"it looks like {NAMES[likely]}, not {NAMES[configured]}; set {setting}{registry}"
    name = next((name for start, name in _UNSUPPORTED.items() if message.startswith(start)), None)
    return name and f"it looks like {name}, which no `format.message` reads"
