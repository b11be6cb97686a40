"""Ordinary exports that invite a wrong reading."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import streamscan
from streamscan.errors import InputError
from streamscan.inference.proposal import propose
from streamscan.ingest.decoding.text import TextParser
from tests.ingest.samples import DAYS, PLACES, RECORDS, ROWS, as_csv, ms, read, saved

POINTS = np.random.default_rng(0).uniform([41.8, -87.7], [41.9, -87.6], (600, 2)).round(6).tolist()


def test_mmwr_weeks_run_on_through_a_year_that_iso_counts_otherwise(tmp_path):
    weeks = [(2014, 52), (2014, 53), (2015, 1), (2015, 53), (2015, 52), (2016, 1)]
    feed = saved(tmp_path, as_csv(weeks, ["MMWR Year", "MMWR Week"]))
    rows, tally = read(feed, fields={"time": "MMWR Year + MMWR Week"})
    mondays = [(2014, 12, 22), (2014, 12, 29), (2015, 1, 5), (2015, 12, 28), (2016, 1, 4)]
    assert [row[0] for row in rows] == [ms(*monday) for monday in mondays]
    assert tally.rejected == 1


def test_a_wrapped_heading_is_one_name_however_the_bytes_arrive(tmp_path):
    text = 'A 5" title\n' + as_csv([*ROWS, ("never", "x", 1)], ["time", "Site\nname", "Number\nof\ncases"])
    rows, tally = read(saved(tmp_path, text), fields={"location": "Site name", "count": "Number of cases"})
    assert sorted(rows) == RECORDS
    assert tally.rejections[0].position == text.count("\n")
    parser = TextParser("feed", ["time"], None)
    for line in text.encode().splitlines(keepends=True):
        parser.parse(line)
    assert parser.header == ["time", "Site name", "Number of cases"]


def test_a_file_without_a_header_is_refused(tmp_path):
    with pytest.raises(InputError, match="no header"):
        propose(saved(tmp_path, as_csv(ROWS[1:], ROWS[0])))


@pytest.mark.parametrize("zone", ["Europe/London", "Asia/Tokyo", "Pacific/Auckland"])
def test_totals_at_local_midnight_are_cut_in_their_own_zone(zone):
    days = pd.date_range("2020-01-01", periods=330, tz=zone)
    counts = pd.Series(500, index=days)
    counts.iloc[200] = 900
    opened = [alert for alert in streamscan.replay(counts) if alert.status == "open"]
    assert [(pd.Timestamp(alert.start), alert.observed) for alert in opened] == [(days[200], 900)]


def test_times_without_an_offset_suggest_no_zone():
    assert propose([{"time": f"{day} 15:00", "count": 3} for day in DAYS]).settings.timezone == "UTC"


def test_totals_that_come_twice_a_month_are_summed_by_month():
    rows = [{"time": date(2020, month, day), "count": 9} for month in range(1, 13) for day in (1, 15)]
    assert str(propose(rows).settings.slice) == "1mo"


@pytest.mark.parametrize(
    ("header", "place"),
    [
        (["date", "City", "Latitude", "Longitude"], "Chicago"),
        (["date", "Location", "Latitude", "Longitude"], "({}, {})"),
        (["date", "Town", "Y", "X"], "Chicago"),
    ],
)
def test_coordinates_are_used_where_no_label_divides_the_map(tmp_path, header, place):
    rows = [(DAYS[i // 10], place.format(*point), *point) for i, point in enumerate(POINTS)]
    settings = propose(saved(tmp_path, as_csv(rows, header))).settings
    assert settings.fields == {"time": "date", "lat": header[2], "lon": header[3]}
    assert settings.grid


def test_a_serial_number_is_no_count():
    rows = [{"time": DAYS[0] + timedelta(i // 7), "n": i + 1} for i in range(300)]
    assert propose(rows).settings.fields == {"time": "time"}


def test_withheld_counts_are_still_counts_and_their_loss_is_explained(tmp_path):
    rows = [(day, place, "<5" if count % 2 else count) for day, place, count in ROWS]
    feed = saved(tmp_path, as_csv(rows, ["Date", "County", "Cases"]))
    fields = propose(feed).settings.fields
    assert fields["count"] == "Cases"
    assert "can look like a drop" in read(feed, fields=fields)[1].notes[0]


def test_rows_of_totals_and_unread_measurements_are_pointed_out(tmp_path):
    assert "'Total' is read as a location" in read(saved(tmp_path, as_csv([*ROWS, (DAYS[0], "Total", 9)])))[1].notes[0]
    assert "`measure: value`" in read(saved(tmp_path, as_csv(header=["time", "location", "value"])))[1].notes[0]


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("locations", as_csv([(place, 1, i) for i, place in enumerate(PLACES)], ["location", "x", "y"])),
        ("edges", as_csv([PLACES[:2], PLACES[1:]], ["source", "target"])),
    ],
)
def test_a_map_file_in_a_code_page_is_noted(tmp_path, key, text):
    feed, path = saved(tmp_path, as_csv()), saved(tmp_path, text.encode("cp1252"), "map.csv")
    assert [note.split(";")[0] for note in read(feed, **{key: path})[1].notes] == [
        f"{path}: not UTF-8, so read as cp1252"
    ]
    assert not read(feed, **{key: path}, format={"encoding": "cp1252"})[1].notes


@pytest.mark.parametrize(
    ("keys", "words"),
    [({}, "if 'cases' holds counts"), ({"fields": {"count": "visits"}}, "no record so far has the field 'visits'")],
)
def test_a_monitor_says_once_that_it_finds_no_counts(caplog, keys, words):
    monitor = streamscan.Monitor({"name": "flu", "slice": "1d", **keys})
    for day in DAYS[:3]:
        monitor.feed({"time": day, "cases": 40})
    assert caplog.text.count(words) == 1


@pytest.mark.parametrize("others", [["cumulative_cases"], ["Total cases", "rate"]])
def test_new_cases_are_preferred_to_running_totals(tmp_path, others):
    rows = [(day, *(9 * i, i / 7)[: len(others)], 9) for i, day in enumerate(DAYS)]
    settings = propose(saved(tmp_path, as_csv(rows, ["date", *others, "New cases"]))).settings
    assert settings.fields == {"time": "date", "count": "New cases"}


def test_percentages_are_measurements(tmp_path):
    feed = saved(tmp_path, as_csv([(day, f"{i}%") for i, day in enumerate(DAYS)], ["date", "positivity"]))
    settings = propose(feed).settings
    rows, _ = read(feed, fields=settings.fields, measure=settings.measure, detectors=[{"kind": "gpss"}])
    assert [row[-1] for row in rows] == list(range(len(DAYS)))
