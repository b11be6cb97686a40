"""Access logs and Prometheus answers, from files and live."""

import gzip
import json

import pytest

from streamscan.errors import InputError
from streamscan.ingest.lines import LineDecoder
from streamscan.ingest.messages import MessageDecoder
from streamscan.state import pack, unpack
from tests.feeds import settings_of
from tests.ingest.samples import ms, read, rows_of, saved
from tests.ingest.slices import counted

LOG = [
    '192.0.2.1 - - [02/Jan/2023:00:00:06 +0000] "GET /a?q=1 HTTP/1.1" 200 249',
    '2001:db8::1 - ann [02/Jan/2023:01:00:07 +0100] "POST /b c HTTP/2.0" 503 - "-" "Demo \\"1\\" (a, b)"',
    'example.org:443 192.0.2.1, 192.0.2.2 - - [02/Jan/2023:00:00:08 +0000] "GET /a HTTP/1.1" 500 1 "-" "x" 0.03',
    '192.0.2.3 - - [02/Jan/2023:00:00:09 +0000] "\\x16\\x03" 400 0 "-" "-"',
]
BY_PATH = {"slice": "1m", "fields": {"stream": "status", "location": "path"}}
REQUESTS = [
    (ms(2023, 1, 2, 0, 0, second), 1, status, path)
    for second, status, path in [(6, "200", "/a"), (7, "503", "/b c"), (8, "500", "/a"), (9, "400", "")]
]


def test_common_and_combined_logs_are_read_and_other_lines_are_named(tmp_path):
    text = "\r\n".join([*LOG[:2], "server restarted", *LOG[2:]])
    rows, tally = read(saved(tmp_path, gzip.compress(text.encode()), "access.log.2.gz"), **BY_PATH)
    assert rows == REQUESTS
    assert tally.report()[-2].endswith("access.log.2.gz:3: rejected: not an access log line")
    assert counted(saved(tmp_path, text), slice="1m", where={"status": {"min": 500}})[0] == [2]


def test_a_log_is_read_alike_as_it_grows_and_as_messages():
    settings, data, found = settings_of(**BY_PATH), "\n".join([*LOG, ""]).encode(), []
    decoder = LineDecoder(settings, "log")
    for start in range(0, len(data), 50):
        found += rows_of(decoder.decode(data[start : start + 50]).batch)
        state, decoder = pack(decoder.state()), LineDecoder(settings, "log")
        decoder.load(unpack(state))
    assert found == rows_of(MessageDecoder(settings).decode([line.encode() for line in LOG]).batch) == REQUESTS


START = 1672617600
SERIES = [
    {"metric": {"__name__": "up", "job": "a", "stream": "err"}, "values": [[START, "1"], [START + 60.5, "NaN"]]},
    {"metric": {"job": "b"}, "values": [[START, "2.5e1"], [START + 60, "4"]]},
]
SAMPLES = [
    (START * 1000 + offset, count, stream, "")
    for offset, count, stream in [
        (0, 1, 'up{job="a",stream="err"}'),
        (0, 25, '{job="b"}'),
        (60_000, 4, '{job="b"}'),
        (60_500, None, 'up{job="a",stream="err"}'),
    ]
]


def answer(series=SERIES, **dumping):
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": series}}, **dumping)


@pytest.mark.parametrize(
    "content",
    [answer(), answer(indent=2).encode("utf-16"), json.dumps(SERIES), answer(SERIES[:1]) + answer(SERIES[1:])],
    ids=["compact", "indented", "promtool", "appended"],
)
def test_a_prometheus_answer_has_a_record_for_each_sample(tmp_path, content):
    assert read(saved(tmp_path, content), slice="1m")[0] == SAMPLES


def test_prometheus_labels_are_fields_and_samples_may_be_measurements(tmp_path):
    keys = {"measure": "value", "fields": {"location": "job"}}
    assert [row[1::2] for row in read(saved(tmp_path, answer()), **keys)[0]][:2] == [(1, "a"), (1, "b")]
    assert [row[-1] for row in read(saved(tmp_path, answer()), **keys)[0]] == [1, 25, 4, None]


FAILURE = json.dumps({"status": "error", "errorType": "bad_data", "error": "parse error"})


def test_prometheus_answers_are_read_as_messages():
    batch, positions, rejections = MessageDecoder(settings_of()).decode([FAILURE.encode(), answer().encode()])
    assert (rows_of(batch), positions.tolist()) == (SAMPLES, [1] * 4)
    assert [(r.position, r.cause) for r in rejections] == [(0, "Prometheus answered with an error: 'parse error'")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FAILURE, "Prometheus answered with an error: 'parse error'"),
        (answer([]), "it holds no rows"),
        (answer()[:-30], "feed.csv:1: not valid JSON"),
        (answer([{"metric": {}, "values": [[1]]}]), r"not the series of a Prometheus range query: .*values\[0\]"),
        (answer([{"metric": {}, "histograms": []}]), "histogram_count"),
    ],
)
def test_an_unusable_answer_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content))
