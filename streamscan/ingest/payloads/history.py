"""A copy of a topic's retained messages, as a table. It is kept in a temporary file, since a feed is read again."""

import os
import weakref
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from tempfile import TemporaryFile
from typing import NamedTuple

import cramjam
import msgspec

from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.batch import Rejection
from streamscan.ingest.decoding.chunk import Chunk
from streamscan.ingest.decoding.table import Table
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.ingest.payloads.framing import Registered
from streamscan.ingest.payloads.reader import PayloadReader
from streamscan.ingest.payloads.unread import UNREAD_SENTENCES, Unread


class Block(msgspec.Struct, array_like=True):
    """Some messages, in columns."""

    partitions: list[int]
    offsets: list[int]
    timestamps: list[int | None]
    keys: list[bytes | None]
    values: list[bytes]
    headers: list[Sequence[tuple[str, bytes | None]]]

    @property
    def envelopes(self) -> Envelopes:
        return Envelopes(self.timestamps, self.keys, self.headers)


class _Extent(NamedTuple):
    first: int
    """The number of the block's first message."""
    start: int
    size: int


class TopicHistory:
    def __init__(self, topic: str, read_at: int) -> None:
        self.topic = topic
        self.read_at = read_at
        self.schemas: dict[int, Registered] = {}
        self.messages = 0
        self.is_whole = True
        """Or else it is a sample of the newest messages."""
        self._file = TemporaryFile(prefix="streamscan-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._extents: list[_Extent] = []

    def add(self, block: Block) -> None:
        packed = cramjam.lz4.compress_block(msgspec.msgpack.encode(block))
        self._extents.append(_Extent(self.messages, self._file.tell(), len(packed)))
        self._file.write(packed)
        self._file.flush()
        self.messages += len(block.values)

    def blocks(self) -> Iterator[tuple[int, Block]]:
        """Each with the number of its first message."""
        return ((extent.first, self._read(extent)) for extent in self._extents)

    def place(self, message: int) -> str:
        extent = self._extents[bisect_right(self._extents, message, key=lambda extent: extent.first) - 1]
        block, index = self._read(extent), message - extent.first
        return f"topic {self.topic}, partition {block.partitions[index]}, offset {block.offsets[index]}"

    def _read(self, extent: _Extent) -> Block:
        packed = os.pread(self._file.fileno(), extent.size, extent.start)
        return msgspec.msgpack.decode(bytes(cramjam.lz4.decompress_block(packed)), type=Block)


class TopicTable(Table):
    """Its rows are those that the daemon would read with these settings. A row's position is its message's number."""

    def __init__(self, history: TopicHistory, settings: MonitorSettings) -> None:
        super().__init__(f"topic {history.topic}")
        self.history = history
        self.settings = settings
        self.growing_at = history.read_at

    def chunks(self) -> Iterator[Chunk]:
        reader = PayloadReader(self.settings, self.history.schemas)
        for first, block in self.history.blocks():
            for chunk in reader.chunks(block.values, block.envelopes):
                chunk.positions = chunk.positions + first
                chunk.rejections = [Rejection(r.position + first, r.cause) for r in chunk.rejections]
                yield chunk
            self.progress = (first + len(block.values)) / self.history.messages
        unread: Counter[Unread] = reader.take_unread()
        self.notes = reader.notes + [f"{UNREAD_SENTENCES[cause]}: {count:,}" for cause, count in unread.items()]

    def place(self, position: int) -> str:
        return self.history.place(position)
