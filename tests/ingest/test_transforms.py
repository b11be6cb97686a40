"""Filters, duplicates, corrections and running totals: the counts that detectors get to see."""

import json
import logging
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from streamscan import Monitor
from streamscan.errors import InputError
from streamscan.ingest.batch import RECORD_ID, SERIES_ID, Batch, Labels
from streamscan.ingest.feed import Feed
from streamscan.ingest.messages import MessageDecoder
from streamscan.ingest.transforms.cumulative import RunningTotals
from streamscan.ingest.transforms.duplicates import RecentIds
from streamscan.monitor.core import MonitorCore
from streamscan.state import pack, unpack
from tests.feeds import MONDAY, batch_of, monitor_of, settings_of
from tests.ingest.samples import read, saved
from tests.ingest.slices import counted, slicer_of, sums


def day(number):
    return str(date(2020, 1, 6) + timedelta(number))


def daily(*counts, location=""):
    """`...` stands for a day without a row."""
    return [{"time": day(i), "location": location, "count": n} for i, n in enumerate(counts) if n is not ...]


REQUESTS = [
    {"time": day(0), "count": count, "status": status, "zip": zip_, "test": test}
    for count, status, zip_, test in [(1, 200, "00501", True), (2, "503", "501", "FALSE"), (4, 500.0, None, False)]
] + [{"time": day(0), "count": 8, "status": "none"}]


@pytest.mark.parametrize(
    ("where", "total"),
    [
        ({"status": 500}, 4),
        ({"Status": [200, 503]}, 3),
        ({"status": {"min": 500}}, 6),
        ({"status": {"min": 200, "max": 500}}, 5),
        ({"status": {"not": {"min": 500}}}, 9),
        ({"status": {"min": 500, "not": 503}}, 4),
        ({"zip": "00501"}, 1),
        ({"zip": {"not": None}}, 3),
        ({"test": False, "status": {"not": [500]}}, 2),
    ],
)
def test_where_keeps_the_records_that_pass_every_test(where, total):
    totals, adjusted = counted(REQUESTS, where=where)
    assert totals == [total]
    assert adjusted == {"filtered": 4 - total.bit_count()}


def test_filtered_records_move_time_on_and_need_no_sound_count():
    rows = [{"time": day(i), "level": "debug" if i else "error", "count": "?" if i else 3} for i in range(4)]
    assert counted(rows, where={"level": "error"})[0] == [3, 0, 0]
    assert read(rows, where={"level": "error"})[1].report()[-1].endswith("1 used, 0 rejected, 3 left out by `where`")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": {"stauts": 500}}, "`where` names 'stauts', .* did you mean 'status'"),
        ({"unique_by": "id"}, "`unique_by` names 'id', but there is no such column"),
        ({"where": {"status": 404}}, "no row passes `where`; 'status' holds '200', '503'"),
        ({"where": {"status": {"mni": 1}}}, r"where.status.mni: unknown test; did you mean `min`"),
        ({"where": {"status": {"min": "high"}}}, r"where.status.min: must be a number"),
        ({"where": {"status": []}}, r"where.status: must not be empty"),
        ({"cumulative": True, "fields": {"count": "n"}}, "no column 'n'"),
    ],
)
def test_a_transform_that_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        read(REQUESTS, **keys)


def test_a_field_that_no_object_has_may_be_tested_for_what_it_is_not():
    tally = read(REQUESTS, where={"deleted": {"not": True}})[1]
    assert (tally.used, tally.notes) == (4, ["no row has the field 'deleted', so all pass its test in `where`"])


def test_a_path_matches_keys_with_dots_but_prefers_nesting():
    rows = [{"a.b": {"c": 1}}, {"a": {"b.c": 2}}, {"a.b.c": 4}, {"a.b.c": 100, "a": {"b": {"c": 8}}}]
    assert counted([{"time": day(0), **row} for row in rows], fields={"count": "a.b.c"})[0] == [15]


def test_a_wide_table_is_filtered_and_checked_for_duplicates_by_row(tmp_path):
    path = saved(tmp_path, f"time,id,kind,a,b,US\n{day(0)},1,x,1,2,3\n{day(0)},1,x,1,2,3\n{day(0)},2,y,4,4,8\n")
    where = {"kind": "x", "location": {"not": "US"}}
    assert counted(path, format={"wide": "location"}, where=where, unique_by="id")[0] == [3]


def test_rows_of_a_cell_net_out_and_a_negative_cell_is_missing():
    rows = daily(5, 500, -40, 0.3) + daily(..., -497, ..., -0.1) + daily(..., ..., ..., -0.2)
    assert counted(rows) == ([5, 3, None, 0], {"correction": 4, "negative_cell": 1})


def test_a_late_correction_below_zero_makes_its_cell_missing():
    def score(correction):
        monitor = monitor_of(baseline={"warmup": "10d"}, detectors=[{"kind": "burst", "window": "3d"}])
        days = MONDAY + 86_400_000 * np.arange(32)
        monitor.feed(batch_of(days[:31], [50] * 28 + [90] * 3))
        monitor.feed(batch_of(days[[29, 31]], [correction, 50]))
        return monitor.runners[0].score

    assert score(-500) == score(np.nan) != score(-50)


def test_a_count_that_recurs_like_a_code_is_pointed_out(caplog):
    monitor = Monitor({"name": "test", "slice": "1d"})
    with caplog.at_level(logging.WARNING):
        monitor.feed(daily(5, -999, -999, -12, -12, -12, -1, -999))
    assert [code for code in ("-999", "-12", "-1") if f"the count {code} recurs" in caplog.text] == ["-999"]
    assert monitor.adjusted == {"correction": 7, "negative_cell": 6}


def test_a_repeated_id_counts_once_and_a_record_without_one_always_counts():
    rows = [{"time": day(i), "id": id_} for i, id_ in [(0, 1), (0, "1"), (0, ""), (0, ""), (1, 1), (1, 2)]]
    assert counted(rows, unique_by="id") == ([3, 1], {"duplicate": 2, "no_id": 2})
    assert counted(daily(3, 4) * 2, unique_by="time + location")[0] == [3, 4]


def test_ids_are_remembered_up_to_the_limit_and_no_further():
    ids = RecentIds(capacity=64)

    def repeats(numbers):
        return ids.repeats(batch_of(np.zeros(len(numbers)), **{RECORD_ID: numbers})).tolist()

    for number in range(200):
        assert repeats([number]) == [False]
    assert sum(map(len, ids.blocks)) <= 64 + 4
    assert repeats([136, 199, 0]) == [True, True, False]


@pytest.mark.parametrize(
    ("totals", "counts", "adjusted"),
    [
        ((900, 950, 950, 1010), [None, 50, 0, 60], {}),
        ((900, 950, 30, 80), [None, 50, 30, 50], {"reset": 1}),
        ((50, 100, 150, 45, 95), [None, 50, 50, 45, 50], {"reset": 1}),
        ((900, 950, 945, 995), [None, 50, None, 50], {"correction": 1, "negative_cell": 1}),
        ((900, 950, 0, 0, 1100, 1150), [None, 50, 0, 0, None, 50], {"reset": 1, "unknown_increase": 1}),
        ((900, 950, None, 1050, 1100), [None, 50, None, None, 50], {"unknown_increase": 1}),
        ((900, 950, -999, 1050), [None, 50, None, None], {"unknown_increase": 1, "negative_cell": 1}),
        ((0, 5, ..., ..., 20, 25, ..., ..., 40), [None, 5, 0, 0, None, 5, 0, 0, 15], {"unknown_increase": 1}),
    ],
    ids=["rise", "reset", "frequent reset", "correction", "false zero", "blank", "code", "weekends"],
)
def test_running_totals_become_their_increases(totals, counts, adjusted):
    assert counted(daily(*totals), cumulative=True) == (counts, {"first_total": 1, **adjusted})


def test_a_series_that_joins_adds_nothing_at_first_and_parts_of_a_total_are_summed():
    rows = daily(10, 20, 30, location="a") * 2 + daily(..., 5000, 5001, location="b")
    assert counted(rows, cumulative=True)[0] == [None, 20, 21]


def test_a_late_total_counts_in_its_own_slice_unless_a_newer_one_came_first():
    settings = settings_of(cumulative=True)
    slicer, days = slicer_of(settings), MONDAY + 86_400_000 * np.arange(5)
    slicer.add(batch_of(days[:2], [10, 20]))
    list(slicer.close(days[3]))
    slicer.add(batch_of(days[[0, 2, 3]], [10, 35, 36]))
    (last,) = slicer.finish()
    assert (last.late.count.tolist(), last.late_age.tolist(), last.records.count.tolist()) == ([15], [1], [1])
    assert slicer.transforms.counts["stale_total"] == 1


def test_the_series_read_longest_ago_are_forgotten_at_the_limit():
    totals = RunningTotals(capacity=2)
    for time, series in enumerate([3.0, 1.0, 2.0]):
        totals.increases(np.array([series]), np.array([time]), np.ones(1), time)
    assert totals.series.tolist() == [1, 2]


KEYS = {"cumulative": True, "unique_by": "id", "where": {"env.name": "live"}}


def scrapes():
    """Three counters, read four times a day, with resets, repeats and readings of another environment."""
    rng, rows = np.random.default_rng(0), []
    for place in "abc":
        totals = np.cumsum(rng.poisson(20, 80))
        totals[50:] -= totals[49]
        for i, total in enumerate(totals.tolist()):
            row = {"time": MONDAY + i * 21_600_000, "location": place, "count": total, "id": f"{place}{i}"}
            rows += [row | {"env": {"name": "live"}}] * (1 + (i % 7 == 0)) + [row | {"env": {"name": "test"}}]
    return rows


def test_neither_order_nor_batching_nor_a_restart_changes_the_counts():
    settings, rng = settings_of(**KEYS), np.random.default_rng(1)
    whole = Batch.concat(list(Feed(scrapes(), settings).batches()))
    wanted, adjusted = counted(scrapes(), **KEYS)
    assert adjusted == {"filtered": 240, "duplicate": 36, "first_total": 3, "reset": 3}
    assert min(wanted[1:]) > 200 and max(wanted[1:]) < 290
    slicer, found = slicer_of(settings), []
    for rows in np.array_split(np.arange(len(whole)), 9):
        for part in np.array_split(rng.permutation(rows), 3):
            slicer.add(whole[part])
        found += sums(slicer.close(int(whole.time[rows[-1]])))
        state, slicer = pack(slicer.state()), slicer_of(settings)
        slicer.load(unpack(state))
    assert (found + sums(slicer.finish()), slicer.transforms.counts) == (wanted, adjusted)


def test_published_messages_give_the_same_counts():
    settings = settings_of(**KEYS)
    messages = [record.value for record in Feed(scrapes(), settings).messages()]
    assert json.loads(messages[0]).keys() == {"time", "location", "count", "id", "env.name"}
    slicer = slicer_of(settings)
    slicer.add(MessageDecoder(settings).decode(messages).batch)
    assert (sums(slicer.finish()), slicer.transforms.counts) == counted(scrapes(), **KEYS)


def test_a_change_in_what_is_counted_starts_the_detectors_afresh():
    snapshot = monitor_of(where={"a": 1}).snapshot()
    assert not MonitorCore(settings_of(where={"a": ["1"]}, unique_by="id")).restore(snapshot)
    assert "`where` changed" in MonitorCore(settings_of(where={"a": 2})).restore(snapshot)[0]
    assert "`cumulative` changed" in MonitorCore(settings_of(where={"a": 1}, cumulative=True)).restore(snapshot)[0]


@pytest.mark.parametrize(("series", "held", "total"), [(np.nan, 2, 4950), (7.0, 100, 99)])
def test_an_open_slice_adds_up_otlp_deltas_but_keeps_each_running_total(series, held, total):
    slicer = slicer_of(settings_of(format={"message": "otlp"}))
    blank = Labels(np.zeros(100, dtype=np.int64), [""])
    batch = Batch(MONDAY + np.arange(100), np.arange(100.0), {"stream": blank, "location": blank})
    slicer.add(replace(batch, numbers={SERIES_ID: np.full(100, series)})[::-1])
    assert [len(part["time"]) for part in slicer.state()["held"]] == [held]
    assert np.nansum(next(slicer.finish()).records.count) == total
