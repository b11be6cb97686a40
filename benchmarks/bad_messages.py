"""The cost of a bad message.

Each message is as large as the limit of 1 MiB allows, and is built to be costly to reject. It is decoded once, in a
process of its own. The memory is the growth of that process's peak resident size.
"""

import multiprocessing
import resource
import time

from streamscan.ingest.limits import MAX_RECORD_BYTES
from tests.payloads.reading import Reading, framed
from tests.payloads.registry import Registry
from tests.payloads.writers import FORMATS, avro_record, length_delimited, varint

ROOM = MAX_RECORD_BYTES - 100
AVRO, PROTOBUF, OTLP = (FORMATS[name].keys for name in ("avro", "protobuf_records", "otlp_delta"))


def measure():
    with Registry() as registry:
        reading = Reading(registry)
        return [_row(reading, *case) for case in _cases(reading)]


def _cases(reading):
    def avro(schema, payload):
        return framed(reading.registry.add("bad", schema), payload), AVRO

    rows, chain = {"type": "array", "items": avro_record("Row", count="int")}, avro_record("Row", up=["null", "Row"])
    empty_logs = length_delimited(1, length_delimited(2, b"\x12\0" * (ROOM // 2)))
    empty_visits = reading.writers.protobuf_records([])[0] + b"\n\0" * (ROOM // 2)
    return [
        ("JSON", "An array of empty objects", b"[" + b"{}," * (ROOM // 3) + b"{}]", {}),
        ("JSON", "An array of records with no valid time", b"[" + b'{"time":""},' * (ROOM // 12) + b"{}]", {}),
        ("JSON", "Opening brackets", b"[" * ROOM, {}),
        ("Avro", "An array that claims 2^60 records", *avro(rows, varint(2**60) + b"\2" * ROOM)),
        ("Avro", "Endless nesting", *avro(chain, b"\2" * ROOM)),
        ("Protobuf", "An array of empty records", empty_visits, PROTOBUF),
        ("OTLP", "Empty log records", empty_logs, OTLP),
        ("OTLP", "Empty resources in JSON, then a number", b'{"resourceLogs":[' + b"{}," * (ROOM // 3) + b"1]}", OTLP),
    ]


def _row(reading, format_, title, message, keys):
    reading.decode([message[:9]], **keys)  # loads the schema and the library
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    (process := context.Process(target=lambda: results.put(_cost(reading.decoder, message)))).start()
    process.join()
    assert process.exitcode == 0, title
    seconds, kibibytes = results.get()
    cost = {"CPU seconds": f"{seconds:.2f}", "Memory": f"{kibibytes * 1.024 / 1e3:.0f} MB"}
    return {"Format": format_, "Message": title, **cost}


def _cost(decoder, message):
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    batch, _, rejections = decoder.decode([message])
    assert rejections and not len(batch)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
