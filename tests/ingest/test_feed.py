import gzip
import json
import subprocess
import sys

import numpy as np
import pytest

from streamscan.errors import InputError
from streamscan.ingest import sorting
from streamscan.ingest.feed import Feed
from streamscan.ingest.limits import MAX_RECORD_BYTES
from streamscan.ingest.messages import MessageDecoder
from tests.feeds import batch_of, settings_of
from tests.ingest.samples import DAYS, RECORDS, ROWS, as_csv, ms, read, rows_of, saved


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("yesterday,a,1", "time 'yesterday' is not a date"),
        (",a,1", "time '' is empty"),
        ("2020-01-02,a,-4e20", "count '-4e20' is outside -1e+15 to 1e+15"),
        ("2020-01-02,a,many", "count 'many' is not a number"),
        ("2020-01-02,a", "2 cells, but the header has 3"),
        ("2020-01-02,a,1,2", "4 cells, but the header has 3"),
        ('2020-01-02,"a,1', "never closed"),
        ("1900-01-01,a,1", "1900-01-01, is far from all others"),
        ("2202-01-01,a,1", "2202-01-01, is far from all others"),
        ("9999-12-31,a,1", "outside the years"),
        pytest.param(f"2020-01-02,{'a' * MAX_RECORD_BYTES},1", "larger than the limit of 1 MiB", id="huge"),
    ],
)
@pytest.mark.parametrize("position", [2, 100, len(ROWS) + 2])
def test_a_bad_row_is_reported_by_line_and_costs_no_other(tmp_path, line, cause, position):
    lines = as_csv().splitlines()
    lines.insert(position - 1, line)
    records, tally = read(saved(tmp_path, "\n".join(lines)))
    assert sorted(records) == RECORDS
    assert (tally.read, tally.used, tally.rejected) == (len(ROWS) + 1, len(ROWS), 1)
    assert f"feed.csv:{position}: rejected" in tally.report()[-2]
    assert cause in tally.report()[-2]


def test_lines_are_counted_through_titles_blanks_and_quoted_line_breaks(tmp_path):
    records, tally = read(saved(tmp_path, 'Title\n\ntime,location\n2020-01-01,"a\nb"\n\nbad,c\n'))
    assert records[0][3] == "a\nb"
    assert [rejection.position for rejection in tally.rejections] == [7]


def test_many_rows_on_a_placeholder_date_are_rejected(tmp_path):
    records, tally = read(saved(tmp_path, as_csv([("1900-01-01", "a", 1)] * 40 + ROWS)))
    assert (sorted(records), tally.rejected) == (RECORDS, 40)


def test_rare_events_years_apart_are_all_kept(tmp_path):
    assert read(saved(tmp_path, as_csv(zip([1950, 1957, 1958, 1971, 1980, 1999, 2004]), ["time"])))[1].used == 7


def test_an_empty_count_is_missing_and_an_absent_one_is_one(tmp_path):
    rows = [{"time": "2020-01-01", "count": None}, {"time": "2020-01-02"}, {"time": "2020-01-03", "count": ""}]
    assert [record[1] for record in read(rows)[0]] == [None, 1, None]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "no rows"),
        ("time,count\n", {}, "no rows"),
        ("time,count\nx,1\ny,2\n", {}, r"(?s):2: rejected.*2 rows read, 0 used.*no row can be used"),
        ("Report Date,count\n2020-01-01,1\n", {}, 'fields: {time: "Report Date"}'),
        ("2020-01-01,1\n2020-01-02,1\n", {}, "no header"),
        ("Date,Time\n2020-01-01,10:00\n", {}, r'fields: {time: "Date \+ time"}'),
        ("time,count,count\n2020-01-01,1,2\n", {}, "more than one column"),
        (as_csv(), {"fields": {"count": "cuont"}}, "no column 'cuont'.*{count: count}"),
        (as_csv(), {"streams": ["flu"]}, "no column 'stream'"),
        (as_csv(), {"measure": "value"}, "no column 'value'"),
        (as_csv(), {"slice": "100ms"}, "limit of 10,000,000 slices"),
        ("time,stream\n2020-01-01,Flu\n", {"streams": ["flu"]}, "stream 'flu'; the feed has 'Flu'"),
        ('{"time": "2020-01-01"}\n', {"detectors": [{"kind": "gap", "by": ["host"]}]}, "no column 'host'"),
        (gzip.compress(as_csv().encode(), mtime=0)[:300], {}, "damaged or cut short"),
        (b"PAR1 and no more", {}, "damaged Parquet"),
        (b"PK\x03\x04 and no more", {}, "workbook cannot be read"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", {}, "not CSV"),
        (b"a" * (5 << 20), {}, "larger than the limit"),
        (",".join(["time"] + ["c"] * 60_000) + "\n1\n", {}, "limit of 60,000"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_an_unusable_feed_is_refused_with_its_cause(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content), **keys)


def test_what_looks_wrong_is_noted(tmp_path):
    rows = [(day, stream, "501", 3) for day in DAYS for stream in ("flu", "Flu")] + [(DAYS[0], "flu", "b", 1)]
    places = saved(tmp_path, "location,x,y\n00501,0,0\nb,1,1\n", "places.csv")
    feed = saved(tmp_path, as_csv(rows, ["time", "stream", "location", "cases"]))
    tally = read(feed, streams=["flu", "rash"], locations=places)[1]
    assert (tally.used, tally.other_streams) == (61, 60)
    for remark in ("{count: cases}", "stream 'rash'", "'501' is not its '00501'", "'Flu' and 'flu' look alike"):
        assert remark in "\n".join(tally.notes)


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled", "all at once"])
def test_the_external_sort_goes_through_its_file_in_small_batches(monkeypatch, order):
    monkeypatch.setattr(sorting, "RUN_BYTES", 100_000)
    rng = np.random.default_rng(1)
    times = rng.integers(0, 1 if order == "all at once" else 5000, 30_000)
    times = {"sorted": np.sort(times), "reversed": np.sort(times)[::-1]}.get(order, times)
    whole = batch_of(times, np.arange(len(times)), stream=rng.choice(list("abc"), len(times)))
    sorter = sorting.ExternalSort()
    for start in range(0, len(whole), 1000):
        sorter.add(whole[start : start + 1000])
    batches = list(sorter.between())
    records = rows_of(*batches)
    assert [record[0] for record in records] == sorted(times)
    assert sorted(records) == sorted(rows_of(whole))
    assert max(map(len, batches)) < len(whole) / 10
    assert sorted(rows_of(*sorter.between(7, 4000))) == sorted(r for r in records if 7 <= r[0] < 4000)


def test_published_messages_decode_to_the_same_records_and_keep_other_columns(tmp_path):
    content = "When;Zip;n;Soll;age\n14.03.2020 10:00;00501;1.234;0,5;60+\nbad;;;;x\n13.03.2020;;;2,25;0-19\n"
    fields = {"time": "when", "location": "zip", "count": "n", "expected": "Soll"}
    settings = settings_of(fields=fields, baseline={"kind": "given"}, timezone="Europe/Berlin")
    feed = Feed(saved(tmp_path, content), settings)
    messages = [message.value for message in feed.messages()]
    wanted = [(ms(2020, 3, 12, 23), None, "", "", 2.25), (ms(2020, 3, 14, 9), 1234, "", "00501", 0.5)]
    assert rows_of(MessageDecoder(settings).decode(messages).batch) == rows_of(*feed.batches()) == wanted
    assert [json.loads(message)["age"] for message in messages] == ["0-19", "60+"]


def test_reading_does_not_import_pandas(tmp_path):
    script = (
        "import sys; from streamscan.ingest.feed import Feed; from streamscan.config.load import load_config\n"
        "settings = load_config({'monitors': [{'name': 'a', 'slice': '1d'}]}).monitors[0]\n"
        "assert Feed(sys.argv[1], settings).tally.used and 'pandas' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script, saved(tmp_path, as_csv())]).returncode == 0
