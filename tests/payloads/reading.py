"""Decodes messages as the daemon does, with no broker."""

import asyncio
import itertools

from streamscan.config.kafka import RegistrySettings
from streamscan.ingest.messages import MessageDecoder
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.runtime.kafka.registry import SchemaRegistry
from tests.ingest.samples import settings_of
from tests.payloads.writers import Writers


def framed(number, payload=b""):
    return b"\0" + number.to_bytes(4) + payload


class Reading:
    def __init__(self, registry):
        self.registry, self.writers = registry, Writers(registry.url)
        self.client = SchemaRegistry(RegistrySettings(url=registry.url), clock=itertools.count(0, 4).__next__)
        self.decoder = None

    def decode(self, values, envelopes=None, **keys):
        envelopes = envelopes or Envelopes()
        self.decoder = MessageDecoder(settings_of(**keys), self.client.schemas)
        needed = self.decoder.payloads.needed_schemas(values, envelopes)
        assert any(asyncio.run(self.client.fetch(needed)) for _ in range(2))  # an unknown id is asked for twice
        return self.decoder.decode(values, envelopes)

    def rows(self, values, envelopes=None, **keys):
        """The time, location and count of each record."""
        batch, _, rejections = self.decode(values, envelopes, **keys)
        assert not rejections
        batch = batch.passing()
        return list(zip(batch.time.tolist(), batch.labels["location"].values(), batch.count.tolist(), strict=True))

    def cause(self, value, **keys):
        batch, _, (rejection,) = self.decode([value], **keys)
        assert not len(batch)
        return rejection.cause
