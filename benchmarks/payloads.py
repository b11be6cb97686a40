"""Ingest of each message format.

Events from 1,000 hosts, in one-minute slices, lie in a three-partition topic on a local broker. A bare aiokafka loop
reads them and decodes each message with the library that streamscan uses. Protobuf's library builds Python values only
when asked, so for Protobuf and OTLP the loop also takes out each record's time, host and count. Then the daemon reads
the same messages, and also validates, slices and scans them with `burst` and `gap` by host, and commits. The two take
turns for three rounds of ten slices, and the table gives the best round of each, in records a CPU second. A slice
holds 20,000 events, or fewer for the bulky formats. Debezium's events have every field that a real connector wrote.
Arrays hold 500 records. An OTLP message holds 500 log records or 1,000 data points, from about 25 hosts.
"""

import gc
import json
import tempfile
import time
from io import BytesIO
from pathlib import Path

import fastavro
import msgspec
import numpy as np
import psutil
from google.protobuf import json_format
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from benchmarks.kafka_ingest import MONITOR, send_all
from deploy.kafka.broker import Broker
from streamscan.config.units import MINUTE
from tests.daemon.cluster import Cluster
from tests.daemon.harness import Daemon
from tests.feeds import MONDAY
from tests.payloads.registry import Registry
from tests.payloads.writers import FORMATS, PLACE, Writers, messages_of, proto_class

EVENTS, SLICES, HOSTS, ROUNDS = 200_000, 10, 1_000, 3
SHORT_WARM_UP = {"baseline": {"warmup": "5m", "bandwidth": "20m", "season": []}}
TITLES = {
    "json": "JSON",
    "json_schema": "JSON Schema",
    "avro": "Avro",
    "protobuf": "Protobuf",
    "debezium_json": "Debezium in JSON",
    "debezium_json_schema": "Debezium in JSON, with its schema",
    "debezium_avro": "Debezium in Avro",
    "json_array": "Arrays in JSON",
    "otlp_logs": "OTLP logs",
    "otlp_delta": "OTLP delta sums",
    "otlp_cumulative": "OTLP cumulative sums",
    "otlp_json": "OTLP delta sums in JSON",
}
FEWER_EVENTS = {"debezium_json": 100_000, "debezium_json_schema": 40_000, "debezium_avro": 40_000, "otlp_json": 5_000}


def measure():
    gc.freeze()  # the bare loop gets the daemon's settings of the garbage collector
    gc.set_threshold(50_000)
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
        return [race(name, broker.address, Path(folder)) for name in TITLES]


def race(name, address, folder):
    with Registry() as registry, Cluster(address, folder) as cluster:
        kafka = {"session_timeout": "5m", "schema_registry": {"url": registry.url}, "state_partitions": 1}
        writers, bare, ours, read = Writers(registry.url), [], [], 0
        with Daemon(cluster.config(MONITOR | SHORT_WARM_UP | FORMATS[name].keys, kafka)) as daemon:
            process, events = psutil.Process(daemon.ready().process.pid), FEWER_EVENTS.get(name, EVENTS)
            records = events * (2 if _is_sum(name) else 1)
            for lap in range(1 + ROUNDS):  # the first warms the monitor up, and loads the compiled code
                daemon.pause()
                messages = [_messages(name, writers, lap, events, n) for n in range(cluster.partitions)]
                bare.append(cluster.run(_bare_loop(cluster, messages, _decoder(name, registry))))
                read += records
                began = _seconds(process)
                daemon.resume()
                while _is_busy(process) or daemon.total("records_total") < read:  # a look costs it time
                    pass
                ours.append(_seconds(process) - began)
            assert daemon.total("records_total") == read and not daemon.total("rejected_records_total"), daemon.log
    bare, ours = min(bare[-ROUNDS:]), min(ours[-ROUNDS:])
    rates = {"Bare loop": f"{records / bare:,.0f}", "Daemon": f"{records / ours:,.0f}"}
    return {"Format": TITLES[name], **rates, "Ratio": f"{bare / ours:.0%}", "Target": "75% or more"}


def _seconds(process):
    return sum(process.cpu_times()[:2])


def _is_busy(process):
    before = _seconds(process)
    time.sleep(0.2)
    return _seconds(process) - before > 0.015


def _is_sum(name):
    return name in ("otlp_delta", "otlp_cumulative", "otlp_json")


def _messages(name, writers, lap, events, partition):
    rng, count = np.random.default_rng([lap, partition]), len(range(partition, events, 3))
    times = MONDAY + lap * SLICES * MINUTE + np.sort(rng.integers(SLICES * MINUTE, size=count))
    hosts = rng.integers(HOSTS // 3, size=count)
    if name.startswith("otlp"):  # a collector's batch comes from a few hosts
        order = np.lexsort([hosts, times // MINUTE])
        times, hosts = times[order], hosts[order]
    pairs = zip(times.tolist(), (3 * hosts + partition).tolist(), strict=True)
    records = [{"time": time, "location": f"web-{host}", "count": 1} for time, host in pairs]
    if FORMATS[name].is_batched or name.startswith("json"):
        return messages_of(name, writers, records, batch=500)
    return FORMATS[name].write(writers, records, changes=False)


def _decoder(name, registry):
    decode = msgspec.json.Decoder().decode
    if name.endswith("avro"):
        schema = fastavro.parse_schema(
            json.loads(registry.schemas[-1]["schema"].replace('"geo.Place"', json.dumps(PLACE)))
        )
        return lambda value: fastavro.schemaless_reader(BytesIO(value[5:]), schema)
    if name == "protobuf":
        parse = proto_class("first.Visit").FromString
        return lambda value: ((t := (visit := parse(value[6:])).time).seconds, t.nanos, visit.place.host, visit.count)
    if name == "otlp_json":
        return lambda value: _sums(json_format.ParseDict(decode(value), MetricsData()))
    if name.startswith("otlp"):
        return (lambda value: _sums(MetricsData.FromString(value))) if _is_sum(name) else _logs
    return (lambda value: decode(value[5:])) if name == "json_schema" else decode


def _logs(value):
    for logs in LogsData.FromString(value).resource_logs:
        host = {pair.key: pair.value.string_value for pair in logs.resource.attributes}["host.name"]
        for scope in logs.scope_logs:
            for record in scope.log_records:
                _ = record.time_unix_nano, host, {a.key: a.value.int_value for a in record.attributes}["http.hits"]


def _sums(export):
    for metrics in export.resource_metrics:
        host = {pair.key: pair.value.string_value for pair in metrics.resource.attributes}["host.name"]
        for metric in (metric for scope in metrics.scope_metrics for metric in scope.metrics):
            is_running = metric.sum.aggregation_temporality == 2  # then its attributes say which counter it is
            for point in metric.sum.data_points:
                series = is_running and {pair.key: pair.value.int_value for pair in point.attributes}
                _ = point.time_unix_nano, host, series, getattr(point, point.WhichOneof("value"))


async def _bare_loop(cluster, messages, decode):
    """CPU seconds."""
    consumer, producer = await cluster.consumer(cluster.topic), await cluster.producer()
    ends = await consumer.end_offsets(list(consumer.assignment()))
    consumer.pause(*ends)
    for partition, values in enumerate(messages):
        await send_all(producer, cluster.topic, partition, values)
    for partition, end in ends.items():
        consumer.seek(partition, end)
    left, began = sum(map(len, messages)), time.process_time()
    consumer.resume(*ends)
    while left:
        for fetched in (await consumer.getmany(timeout_ms=1000)).values():
            for message in fetched:
                decode(message.value)
            left -= len(fetched)
    took = time.process_time() - began
    await consumer.stop()
    return took
