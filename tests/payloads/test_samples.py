"""Messages that the real producers wrote.

The OTLP files come from the marshallers of the collector's `pdata` 1.73.0, which its Kafka exporter calls. The key and
value on each line of debezium.tsv come from Debezium 3.2.7's PostgreSQL connector and Kafka Connect's JSON converter:
a snapshot's row, and the insert, update and delete of another.
"""

import json

import pytest

from streamscan.ingest.batch import SERIES_ID
from streamscan.ingest.payloads.connect import with_short_schemas
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.ingest.payloads.unread import Unread
from tests.feeds import MONDAY
from tests.payloads.writers import DEBEZIUM_KEYS, DEBEZIUM_VALUES, SAMPLES

OTLP = {"format": {"message": "otlp"}}


def sample(name):
    return (SAMPLES / name).read_bytes()


@pytest.mark.parametrize("encoding", ["otlp_proto", "otlp_json"])
def test_the_collectors_logs(reading, encoding):
    fields = {"location": "severity", "count": "attributes.http.status"}
    where = {"resource.attributes.service.name": "cart"}
    found = reading.rows([sample(f"logs.{encoding}")], fields=fields, where=where, **OTLP)
    assert found == [(MONDAY, "ERROR", 500), (MONDAY + 1000, "INFO", 200)]


def test_the_collectors_sums_are_the_same_series_in_either_encoding(reading):
    messages = [sample("metrics.otlp_proto"), sample("metrics.otlp_json")]
    batch, _, rejections = reading.decode(messages, **OTLP)
    assert not rejections and reading.decoder.payloads.take_unread() == {Unread.METRIC: 2}
    assert batch.labels["stream"].values() == ["delta", "delta", "running", "running"] * 2
    assert batch.count.tolist() == [0, 3, 7, 3] * 2 and set(batch.time) == {MONDAY}
    running = batch.numbers[SERIES_ID][batch.numbers[SERIES_ID] >= 0].tolist()
    assert running[:2] == running[2:] and len(set(running)) == 2


def test_the_collectors_traces_are_rejected(reading):
    assert "not OTLP logs or metrics" in reading.cause(sample("traces.otlp_proto"), **OTLP)


@pytest.mark.parametrize(
    ("column", "unit", "time"),
    [("placed_at", None, MONDAY + 123), ("local_at", None, MONDAY + 3_600_000), ("day", "days", MONDAY)],
)
def test_debeziums_inserts(reading, column, unit, time):
    fields = {"time": f"payload.after.{column}", "location": "payload.after.city", "count": "$key.payload.id"}
    keys = {"fields": fields, "where": {"payload.op": "c"}, "format": {"time_unit": unit}}
    assert reading.rows(DEBEZIUM_VALUES, Envelopes([1] * 4, DEBEZIUM_KEYS), **keys) == [(time, "Köln", 2)]


def test_only_a_schema_that_all_share_is_shortened():
    for short, whole in zip(with_short_schemas(DEBEZIUM_VALUES), map(json.loads, DEBEZIUM_VALUES), strict=True):
        del whole["schema"]["fields"]
        assert json.loads(short) == whole
    altered = [DEBEZIUM_VALUES[0], DEBEZIUM_VALUES[1].replace(b"int32", b"int64", 1)]
    nested = [b'{"schema":{"fields":[],"payload":1},"payload":2}']
    for texts in (altered, nested):
        assert with_short_schemas(texts) == texts
