"""How a checkpoint lies in the compacted state topic: numbered chunks, and a head that counts them.

The chunks hold the snapshot and then each increment, which begins a chunk of its own.
"""

import json
import zlib
from collections.abc import Mapping
from typing import cast

import msgspec

from streamscan.errors import RunError
from streamscan.runtime.live.ports import Key
from streamscan.runtime.sqlite import Saved
from streamscan.state import pack, unpack

LAYOUT = 2  # a head without increments is written as layout 1
CHUNK_BYTES = 900_000  # under Kafka's default limit, so that any compacted topic will do
_KEY_BYTES = 1_500  # at most, with a message's framing

Records = Mapping[bytes, bytes | None]


class _Version(msgspec.Struct):
    layout: int


class Part(msgspec.Struct):
    chunks: int
    position_bytes: int
    """The packed position comes first, and the snapshot or increment follows it."""
    crc32: int


class Head(Part, omit_defaults=True):
    layout: int
    increments: list[Part] = []

    @property
    def all_chunks(self) -> int:
        return sum(part.chunks for part in (self, *self.increments))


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
    key: Key, saved: Saved, before: Head | None = None, limit: int = CHUNK_BYTES + _KEY_BYTES
) -> tuple[dict[bytes, bytes | None], Head]:
    """The records to write, with tombstones for chunks that are no longer needed, and their head."""
    position, size = pack(saved.position), min(CHUNK_BYTES, max(limit - _KEY_BYTES, limit // 2))
    parts: list[Part] = [before, *before.increments] if before and saved.continues else []
    records: dict[bytes, bytes | None] = {}
    index = sum(part.chunks for part in parts)
    for content in saved.increments if saved.continues else (saved.snapshot, *saved.increments):
        whole = memoryview(position + content)  # so that a large state is not copied once more
        starts = range(0, len(whole), size)
        records |= {record_key(key, n): cast(bytes, whole[at : at + size]) for n, at in enumerate(starts, index)}
        parts.append(Part(len(starts), len(position), zlib.crc32(whole)))
        index += len(starts)
    records |= {record_key(key, n): None for n in range(index, before.all_chunks if before else 0)}
    first, *increments = parts
    head = Head(first.chunks, first.position_bytes, first.crc32, LAYOUT if increments else 1, increments)
    return records | {record_key(key, "head"): msgspec.json.encode(head)}, head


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
    return head is None or all(record_key(key, index) in records for index in range(head.all_chunks))


def join(key: Key, records: Records) -> Saved | None:
    if not (head := head_of(key, records)):
        return None
    if not is_whole(key, records):
        raise RunError("it is corrupt: a chunk is missing")
    contents, first = [], 0
    for part in (head, *head.increments):
        content = b"".join(records[record_key(key, index)] or b"" for index in range(first, first + part.chunks))
        if zlib.crc32(content) != part.crc32:
            raise RunError("it is corrupt: its checksum does not match")
        contents.append(content[part.position_bytes :])
        position, first = content[: part.position_bytes], first + part.chunks
    return Saved(contents[0], unpack(position), tuple(contents[1:]))
