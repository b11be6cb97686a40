"""Messages and growing files."""

import json
from itertools import pairwise

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamscan.errors import InputError
from streamscan.ingest.decoding import delimited
from streamscan.ingest.limits import MAX_NESTING, MAX_RECORD_BYTES
from streamscan.ingest.lines import LineDecoder
from streamscan.ingest.messages import MessageDecoder
from streamscan.ingest.payloads.envelope import Envelopes
from streamscan.state import pack, unpack
from tests.feeds import settings_of
from tests.ingest.samples import RECORDS, as_csv, ms, read, rows_of, saved

SETTINGS = settings_of()
GOOD = b'{"time": "2020-01-01T00:00:00Z", "stream": "a"}'


def test_a_record_is_the_same_from_a_message_a_mapping_a_table_and_a_file(tmp_path):
    keys = {"timezone": "Asia/Tokyo", "fields": {"time": "at", "location": "geo.zip", "count": "n.all"}}
    row = {"at": "2020-01-01 09:00", "stream": True, "geo": {"zip": 10001}, "n": {"all": 2}}
    wanted = [(ms(2020, 1, 1), 2, "true", "10001")]
    assert rows_of(MessageDecoder(settings_of(**keys)).decode([json.dumps(row).encode()]).batch) == wanted
    flat = saved(tmp_path, "at,stream,geo.zip,n.all\n2020-01-01 09:00,true,10001,2\n")
    for source in ([row], pa.Table.from_pylist([row]), saved(tmp_path, json.dumps(row), "a.jsonl"), flat):
        assert read(source, **keys)[0] == wanted


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"", "empty"),
        (b"{", "not valid JSON"),
        (b"[1]", "not a JSON object"),
        (GOOD + b"," + GOOD, "not valid JSON"),
        (b'{"stream": "\xff"}', "not UTF-8"),
        (b"{}", "time is missing"),
        (b'{"time": {"a": 1}}', "not a date"),
        (b'{"time": "03/04/2020"}', "format.date_order"),
        (b'{"time": 1600000000, "count": Infinity}', "outside"),
        (b'{"time": 1600000000, "count": ' + b"9" * 5000 + b"}", "too long"),
        (b'{"time": 1600000000, "stream": ["a"]}', "not a label"),
        (b'{"a":' * MAX_NESTING + b"{}" + b"}" * MAX_NESTING, "nested deeper"),
        (b"[" * 500_000, "nested deeper"),
        (b'{"time": 1600000000, "a": "' + b"a" * MAX_RECORD_BYTES + b'"}', "larger than"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_message_is_rejected_alone(message, cause):
    batch, rows, rejections = MessageDecoder(SETTINGS).decode([GOOD, message, GOOD], Envelopes([-1, -1, -1]))
    assert (len(batch), rows.tolist(), [r.position for r in rejections]) == (2, [0, 2], [1])
    assert cause in rejections[0].cause


def test_a_message_without_a_time_takes_its_timestamp():
    messages = [b"x", b"{}", GOOD, b'{"time": null, "count": NaN}']
    batch = MessageDecoder(SETTINGS).decode(messages, Envelopes([1, 2, 3, 4])).batch
    assert [record[:2] for record in rows_of(batch)] == [(2, 1), (ms(2020, 1, 1), 1), (4, None)]


CELLS = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=12), st.lists(st.integers(), max_size=1),
    st.sampled_from(["2020-01-01", "2020-01-01T10:00Z", 1600000000, 1.6e12, "1600000000", "1,234", "1.5", 1, 1.0]),
)  # fmt: skip


KEYS = ["time", "Time", "count", "STREAM", "Stream"]
SAME_KEYS = st.fixed_dictionaries(dict.fromkeys(KEYS, CELLS.filter(lambda cell: not isinstance(cell, list))))


@given(
    st.lists(st.dictionaries(st.sampled_from(KEYS), CELLS), max_size=6) | st.lists(SAME_KEYS, min_size=4, max_size=6)
)
def test_messages_decode_the_same_alone_and_together(rows):
    messages, decoder = [json.dumps(row).encode() for row in rows], MessageDecoder(SETTINGS)
    together = decoder.decode(messages, Envelopes([5] * len(messages)))
    alone = [decoder.decode([message], Envelopes([5])) for message in messages]
    assert rows_of(together.batch) == rows_of(*(part.batch for part in alone))
    assert [r.cause for r in together.rejections] == [r.cause for part in alone for r in part.rejections]


@given(st.sets(st.integers(1, 9000), max_size=12), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
def test_a_growing_file_may_be_cut_and_resumed_anywhere(cuts, encoding):
    text = "Title\r\n" + as_csv(lineterminator="\r\n") + '2020-03-01,"two\r\nlines",1\r\nbad,a,1\r\n'
    data, state = text.encode(encoding), LineDecoder(SETTINGS, "feed").state()
    records, rejected = [], []
    for begin, end in pairwise([0, *sorted(cuts), 10**6]):
        decoder = LineDecoder(SETTINGS, "feed")
        decoder.load(unpack(pack(state)))
        batch, _, rejections = decoder.decode(data[begin:end])
        records += rows_of(batch)
        rejected += [rejection.position for rejection in rejections]
        state = decoder.state()
    assert sorted(records) == [*RECORDS, (ms(2020, 3, 1), 1, "", "two\nlines")]
    assert rejected == [len(RECORDS) + 5]


def test_an_endless_line_is_not_held():
    decoder = LineDecoder(SETTINGS, "feed")
    decoder.decode(GOOD + b"\n")
    for _ in range(4):
        decoder.decode(b"a" * MAX_RECORD_BYTES)
    assert len(str(decoder.state())) < 1.1 * MAX_RECORD_BYTES
    _, lines, rejections = decoder.decode(b"\n" + GOOD + b"\n")
    assert (lines.tolist(), [r.position for r in rejections]) == ([3], [2])


def test_a_growing_file_without_a_time_column_is_refused():
    with pytest.raises(InputError, match="no column 'time'"):
        LineDecoder(SETTINGS, "feed").decode(b"when,count\n2020-01-01,1\n")


@given(
    st.lists(
        st.tuples(*[st.sampled_from(["", "a", " b", '"c,d"', '"e""f"', 'g"', '"h', ' "i"', '"j"k', "é"])] * 2),
        min_size=1,
        max_size=4,
    )
)
def test_arrow_splits_rows_as_the_plain_reader_does(rows):
    data = "".join(",".join(row) + "\n" for row in rows).encode()
    plain, _ = delimited._split_each(data, 1, ["x", "y"], ",", final=True)
    if (fast := delimited._split_regular(data, 1, ["x", "y"], ",")) is not None:
        assert [[cell.strip() for cell in column.to_pylist()] for column in fast.columns] == [
            [cell.strip() for cell in column] for column in plain.columns
        ]
        assert fast.positions.tolist() == plain.positions.tolist()
