"""How a checkpoint lies in the compacted state topic: numbered chunks, and a head that counts them."""

import json
import zlib
from collections.abc import Mapping

import msgspec

from streamscan.errors import RunError
from streamscan.runtime.live.ports import Key
from streamscan.runtime.sqlite import Saved
from streamscan.state import pack, unpack

LAYOUT = 1
CHUNK_BYTES = 900_000  # under Kafka's default limit, so that any compacted topic will do
_KEY_BYTES = 1_500  # at most, with a message's framing

Records = Mapping[bytes, bytes | None]


class _Version(msgspec.Struct):
    layout: int


class Head(_Version):
    chunks: int
    position_bytes: int
    """The packed position comes first, and the snapshot follows it."""
    crc32: int


def record_key(key: Key, part: int | str) -> bytes:
    return json.dumps([*key, part], separators=(",", ":")).encode()


def key_of_head(name: bytes) -> Key | None:
    """None for the record of a chunk, or one that is not ours."""
    try:
        kind, owner, partition, part = json.loads(name)
    except (ValueError, TypeError):
        return None
    return Key(kind, owner, partition) if part == "head" else None


def split(
    key: Key, saved: Saved, chunks_before: int = 0, limit: int = CHUNK_BYTES + _KEY_BYTES
) -> tuple[dict[bytes, bytes | None], int]:
    """The records to write, with tombstones for chunks that are no longer needed, and the number of chunks."""
    position = pack(saved.position)
    content = position + saved.snapshot
    size = min(CHUNK_BYTES, max(limit - _KEY_BYTES, limit // 2))
    chunks = [content[start : start + size] for start in range(0, len(content), size)]
    records: dict[bytes, bytes | None] = {record_key(key, index): chunk for index, chunk in enumerate(chunks)}
    records |= {record_key(key, index): None for index in range(len(chunks), chunks_before)}
    head = Head(LAYOUT, len(chunks), len(position), zlib.crc32(content))
    return records | {record_key(key, "head"): msgspec.json.encode(head)}, len(chunks)


def head_of(key: Key, records: Records) -> Head | None:
    if (value := records.get(record_key(key, "head"))) is None:
        return None
    try:
        if (layout := msgspec.json.decode(value, type=_Version).layout) > LAYOUT:
            raise RunError(f"it has layout {layout}, but this release reads up to {LAYOUT}; upgrade streamscan")
        return msgspec.json.decode(value, type=Head)
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise RunError("it is corrupt, or was not written by streamscan") from None


def is_whole(key: Key, records: Records) -> bool:
    """Whether the records hold all there is to find of this key."""
    if record_key(key, "head") not in records:
        return False
    head = head_of(key, records)
    return head is None or all(record_key(key, index) in records for index in range(head.chunks))


def join(key: Key, records: Records) -> Saved | None:
    if not (head := head_of(key, records)):
        return None
    if not is_whole(key, records):
        raise RunError("it is corrupt: a chunk is missing")
    content = b"".join(records[record_key(key, index)] or b"" for index in range(head.chunks))
    if zlib.crc32(content) != head.crc32:
        raise RunError("it is corrupt: its checksum does not match")
    return Saved(content[head.position_bytes :], unpack(content[: head.position_bytes]))
