"""Snapshots: versioned plain data (MessagePack and arrays), never pickle."""

import struct
import zlib
from typing import Any, ClassVar, cast

import cramjam
import msgspec
import numpy as np

from streamscan.errors import RunError

FORMAT = 3
_HEADER = struct.Struct(">10sHI")  # magic, format version, CRC-32 of the body
_MAGIC = b"streamscan"
_ARRAY = 1  # MessagePack extension type


class Stateful:
    """An object whose state is the parts that it and its base classes declare in `saved`.

    A part is plain data (numbers, text, None, lists, dicts, arrays), another `Stateful`, or a list of them. State is
    restored into an object freshly built from the same settings, so nested objects must exist by then.
    """

    saved: ClassVar[tuple[str, ...]] = ()
    """The names under which the parts are stored. They belong to the format: changing one needs a migration."""
    attributes: ClassVar[dict[str, str]] = {}
    """The attribute that holds a part, where its name is not the stored one. So a rename changes no format."""

    def state(self) -> dict[str, Any]:
        return {name: _state_of(getattr(self, attribute)) for name, attribute in self._parts()}

    def load(self, state: dict[str, Any]) -> None:
        for name, attribute in self._parts():
            current = getattr(self, attribute)
            if isinstance(current, Stateful):
                current.load(state[name])
            elif _holds_stateful(current):
                for part, part_state in zip(current, state[name], strict=True):
                    part.load(part_state)
            else:
                setattr(self, attribute, state[name])

    @classmethod
    def _parts(cls) -> list[tuple[str, str]]:
        declared = ((name, vars(base)) for base in reversed(cls.__mro__) for name in vars(base).get("saved", ()))
        return [(name, members.get("attributes", {}).get(name, name)) for name, members in declared]


def _holds_stateful(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def _state_of(value: Any) -> Any:
    if _holds_stateful(value):
        return [part.state() for part in value]
    return value.state() if isinstance(value, Stateful) else value


def pack(state: Any) -> bytes:
    """Plain data as compressed, checksummed bytes."""
    body = _compress(msgspec.msgpack.encode(state, enc_hook=_encode))
    return b"".join([_HEADER.pack(_MAGIC, FORMAT, zlib.crc32(body)), body])


def unpack(data: bytes) -> Any:
    """The inverse of `pack`. Tuples come back as lists. Refuses corrupt or newer state."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise RunError("the saved state is corrupt, or was not written by streamscan")
    _, version, checksum = _HEADER.unpack_from(data)
    if version > FORMAT:
        raise RunError(
            f"the saved state has format {version}, but this release reads up to {FORMAT}; upgrade streamscan"
        )
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise RunError("the saved state is corrupt: its checksum does not match")
    return msgspec.msgpack.decode(cramjam.zstd.decompress(body), ext_hook=_decode)


def format_of(data: bytes) -> int:
    """Of bytes that `unpack` has accepted."""
    return _HEADER.unpack_from(data)[1]


def _compress(data: Any) -> memoryview:
    return memoryview(cramjam.zstd.compress(data, level=1))


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # Compressed one by one, so that a large state is never copied whole.
        content = _compress(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        fields = (value.dtype.str, value.shape, content)
        return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode(fields))
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"{type(value).__name__} is not plain data")


def _decode(_: int, data: memoryview) -> Any:
    dtype, shape, content = msgspec.msgpack.decode(data, type=tuple[str, list[int], memoryview])
    return np.frombuffer(cast(bytes, cramjam.zstd.decompress(content)), dtype).reshape(shape).copy()
