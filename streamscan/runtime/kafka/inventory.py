"""Which shards have state in the state topic, whether or not they are still configured."""

from collections.abc import Collection

from streamscan.config.kafka import KafkaSettings
from streamscan.runtime.kafka import chunks
from streamscan.runtime.kafka.reader import Reader
from streamscan.runtime.live.ports import Key

_RECORDS_AT_ONCE = 100


async def stored_shards(kafka: KafkaSettings, partitions: Collection[int]) -> dict[int, set[Key]]:
    found: dict[int, set[Key]] = {number: set() for number in partitions}
    reader = Reader(kafka, kafka.state_topic, partitions)
    try:
        await reader.open({})
        ends = await reader.ends()
        while any(reader.offsets[number] < end for number, end in ends.items()):
            for number, records in (await reader.read(_RECORDS_AT_ONCE)).items():
                keys = (chunks.key_of_head(record.key) for record in records if record.key and record.value)
                found[number].update(key for key in keys if key and key.kind == "monitor")
    finally:
        await reader.close()
    return found
