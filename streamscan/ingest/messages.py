"""Records from Kafka messages, and to messages of JSON."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import chain
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.assumptions import assumptions
from streamscan.ingest.batch import FILTERED, OCCURRED, RECORD_ID, REPEATED, Batch
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.ingest.payloads.framing import Schemas
from streamscan.ingest.payloads.reader import PayloadReader
from streamscan.ingest.records import Decoded, RecordReader, own_name


class MessageDecoder:
    def __init__(self, settings: MonitorSettings, schemas: Schemas | None = None) -> None:
        self.payloads = PayloadReader(settings, {} if schemas is None else schemas)
        self._reader = RecordReader(settings)

    def decode(self, values: Sequence[bytes], envelopes: Envelopes | None = None) -> Decoded:
        """Positions are indices into `values`. Never raises: a bad message becomes a rejection."""
        chunks = self.payloads.chunks(values, envelopes or Envelopes())
        batches, positions, rejections = zip(*map(self._reader.read, chunks), strict=True)
        return Decoded(Batch.concat(batches), np.concatenate(positions), list(chain.from_iterable(rejections)))

    def notes(self) -> list[str]:
        """What had to be assumed so far."""
        return self.payloads.notes + assumptions(self._reader)


class EncodedRecord(NamedTuple):
    time: int
    key: bytes
    """The same for all records of one stream and location."""
    value: bytes


def encode_messages(batch: Batch, settings: MonitorSettings, others: dict[str, str]) -> Iterator[EncodedRecord]:
    """`others` gives the names of the batch's label columns that are no record fields."""
    stamps = np.datetime_as_string(batch.time.astype("datetime64[ms]"), timezone="UTC").tolist()
    for row in np.flatnonzero(batch.number(REPEATED) > 0).tolist():  # an offset would claim what the feed did not say
        local = datetime.fromtimestamp(batch.time[row] / 1000, ZoneInfo(settings.timezone))
        stamps[row] = local.replace(tzinfo=None).isoformat()
    columns: dict[str, list[Any]] = {own_name(settings, "time"): [t.replace(".000Z", "Z") for t in stamps]}
    if OCCURRED in batch.numbers:
        occurred = np.datetime_as_string(batch.numbers[OCCURRED].astype("datetime64[ms]"), timezone="UTC").tolist()
        columns = {own_name(settings, "time"): occurred, own_name(settings, "reported"): stamps}
    for field, labels in batch.labels.items():
        columns[others.get(field) or own_name(settings, field)] = labels.values()
    for field, numbers in {"count": batch.count, **batch.numbers}.items():
        if field not in (FILTERED, OCCURRED, RECORD_ID, REPEATED):  # whoever reads the message works these out again
            columns[own_name(settings, field)] = list(map(_plain, numbers.tolist()))
    keys = zip(batch.labels["stream"].values(), batch.labels["location"].values(), strict=True)
    for time, key, cells in zip(batch.time.tolist(), keys, zip(*columns.values(), strict=True), strict=True):
        record = {name: cell for name, cell in zip(columns, cells, strict=True) if cell != ""}
        yield EncodedRecord(time, "/".join(key).encode(), msgspec.json.encode(record))


def _plain(number: float) -> float | None:
    return None if math.isnan(number) else int(number) if number.is_integer() else number
