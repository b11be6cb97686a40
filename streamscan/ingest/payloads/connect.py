"""Kafka Connect's JSON converter repeats the schema in every message, and that is most of a Debezium event's bytes."""

from collections.abc import Sequence
from contextlib import suppress

import msgspec

from streamscan.ingest.decoding.objects import parse_json
from streamscan.ingest.limits import MAX_RECORD_BYTES
from streamscan.ingest.payloads.framing import begin_alike

_PAYLOAD = b',"payload":'


def with_short_schemas(texts: Sequence[bytes]) -> Sequence[bytes]:
    """If all begin with the same schema, its array of `fields` is taken out, since no path reaches into an array."""
    if texts and texts[0].startswith(b'{"schema":{') and (cut := texts[0].find(_PAYLOAD)) > 0:
        with suppress(ValueError):
            head = parse_json(texts[0][:cut] + b"}")
            has_fields = isinstance(head["schema"], dict) and isinstance(head["schema"].pop("fields", None), list)
            if has_fields and begin_alike(texts, cut) and max(map(len, texts)) <= MAX_RECORD_BYTES:
                start = msgspec.json.encode(head)[:-1]
                return [start + text[cut:] for text in texts]
    return texts
