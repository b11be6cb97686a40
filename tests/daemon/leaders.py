"""Moves the leaders of a three-broker cluster, and with them its coordinators."""

from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import AlterPartitionReassignmentsRequest
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import Array, Int16, Int32, Schema, String

_TIMEOUT_MS = 10_000


class _Elected(Response):
    API_KEY, API_VERSION = 43, 0
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        (
            "topics",
            Array(
                ("topic", String("utf-8")),
                ("partitions", Array(("partition", Int32), ("error_code", Int16), ("message", String("utf-8")))),
            ),
        ),
    )


class _Election(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 43, 0, _Elected
    SCHEMA = Schema(("topics", Array(("topic", String("utf-8")), ("partitions", Array(Int32)))), ("timeout_ms", Int32))


class _ElectPreferredLeaders(Request[_Election]):
    """aiokafka lacks this request."""

    API_KEY = 43

    def build(self, request_struct_class):
        return request_struct_class(None, _TIMEOUT_MS)


async def move_leaders(address, rng, order=None):
    """Put every partition's replicas in this `order`, or in a random one. Returns how many leaders moved."""
    client = AIOKafkaClient(bootstrap_servers=address)
    await client.bootstrap()
    try:
        topics = sorted((await client.send(1, MetadataRequest(None))).to_object()["topics"], key=lambda t: t["topic"])
        orders = [
            (t["topic"], [(n, order or rng.sample([1, 2, 3], 3), {}) for n in range(len(t["partitions"]))], {})
            for t in topics
        ]
        reply = await client.send(1, AlterPartitionReassignmentsRequest(_TIMEOUT_MS, orders, {}))
        assert not reply.error_code, reply
        elected = await client.send(1, _ElectPreferredLeaders())
        return sum(not error for _, partitions in elected.topics for _, error, _ in partitions)
    finally:
        await client.close()
