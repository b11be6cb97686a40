"""Stray dates, the hour that clocks repeat, and the two calendars of weeks."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamscan import Monitor
from streamscan.config.units import DAY, HOUR
from streamscan.ingest.feed import Feed
from streamscan.ingest.messages import MessageDecoder
from streamscan.timeline.watermark import Watermark
from tests.feeds import MONDAY, settings_of
from tests.ingest.samples import as_csv, ms, read, saved
from tests.ingest.slices import counted, slicer_of, sums


def rows_on(days, **cells):
    return [{"time": MONDAY + day * DAY, **(cells or {"count": 50})} for day in days]


@pytest.mark.parametrize(
    ("days", "keys", "rejected"),
    [
        ([*range(20), 60, *range(20, 40)], {}, 1),
        ([-30, *range(40)], {}, 1),
        ([*range(0, 210, 7), 233], {"slice": "1w"}, 1),
        ([*range(40), 60, 61, 62], {}, 0),
        ([*range(40), 44], {}, 0),
        ([*range(0, 400, 10), 415], {}, 0),
        ([-40, -30, 0, 7, 12, 19, 22, 25, 33, *range(35, 200)], {}, 0),
    ],
    ids=["ahead", "behind", "weekly", "after an outage", "after a holiday", "sparse", "an epidemic's first cases"],
)
def test_a_file_loses_only_the_rows_that_stray_far_from_its_ends(days, keys, rejected):
    rows, tally = read(rows_on(days), **keys)
    assert (len(rows), tally.rejected) == (len(days) - rejected, rejected)


def test_a_stray_row_of_a_wide_table_is_one_row(tmp_path):
    table = as_csv([[MONDAY + day * DAY, 5, 5, 5, 5] for day in [*range(40), 70]], ["time", *"abcd"])
    assert counted(saved(tmp_path, table), format={"wide": "location"})[0] == [20] * 40


def test_a_stray_record_fed_live_opens_no_gap_and_drops_nothing(caplog):
    keys = {"name": "test", "slice": "1d", "baseline": {"warmup": "10d"}, "detectors": [{"kind": "gap"}]}
    rows, outcomes = rows_on([*range(30), 70, *range(30, 40)]), []
    for size in (1, len(rows)):
        monitor = Monitor(keys)
        alerts = [alert for at in range(0, len(rows), size) for alert in monitor.feed(rows[at : at + size])]
        outcomes.append((alerts + monitor.finish(), monitor.rejected, monitor._core.closed_until))
    assert outcomes == [([], 0, MONDAY + 40 * DAY)] * 2
    assert "do not move time: 1" in caplog.text and "too late" not in caplog.text


def test_time_follows_a_feed_that_resumes_after_an_outage():
    watermark, later = Watermark(HOUR), MONDAY + 30 * DAY
    watermark.admit(np.array([MONDAY]))
    admitted = watermark.admit(np.array([later] * 4 + [later + HOUR]))
    assert admitted.kept.all() and admitted.stray.tolist() == [True] * 4 + [False]
    assert watermark.newest == later + HOUR


NEW_YORK = {"slice": "1h", "timezone": "America/New_York"}
NIGHT = [datetime(2020, 11, 1, hour, tzinfo=UTC).astimezone(ZoneInfo("America/New_York")) for hour in range(3, 9)]
TWO_ROWS = [{"time": f"{time:%Y-%m-%d %H:%M}", "count": 10} for time in NIGHT]


@pytest.mark.parametrize(
    "rows",
    [TWO_ROWS, [*TWO_ROWS[:2], TWO_ROWS[2] | {"count": 20}, *TWO_ROWS[4:]], TWO_ROWS[:3] + TWO_ROWS[4:]],
    ids=["two rows", "summed", "one hour alone"],
)
def test_the_hour_that_clocks_repeat_is_neither_a_burst_nor_a_gap(rows):
    assert counted(rows, **NEW_YORK) == ([10, 10, None, None, 10, 10], {"repeated_hour": len(rows) - 4})


def test_the_repeated_hour_is_scanned_where_it_leaves_no_doubt():
    assert counted([{"time": time.isoformat(), "count": 10} for time in NIGHT], **NEW_YORK) == ([10] * 6, {})
    assert counted(TWO_ROWS, **NEW_YORK | {"slice": "4h"}) == ([10, 40, 10], {})


def test_the_repeated_hour_stays_in_doubt_when_it_is_published():
    settings = settings_of(**NEW_YORK)
    slicer, decoder = slicer_of(settings), MessageDecoder(settings)
    for record in Feed(TWO_ROWS, settings).messages():
        slicer.add(decoder.decode([record.value]).batch)
    assert sums(slicer.finish()) == [10, 10, None, None, 10, 10]


def weeks(*spans):
    return [(year, week) for year, first, last in spans for week in range(first, last + 1)]


@pytest.mark.parametrize("spelling", ["{} w{}", "{}-W{:02}", "{}{:02}", "columns"])
@pytest.mark.parametrize(
    ("numbers", "first", "note"),
    [
        (weeks((2014, 50, 53), (2015, 1, 20)), date(2014, 12, 8), "the CDC's, because 2014 has a week 53"),
        (weeks((2015, 40, 52), (2016, 1, 5)), date(2015, 10, 5), "the CDC's, because 2015 has no week 53"),
        (weeks((2015, 40, 53), (2016, 1, 5)), date(2015, 9, 28), None),
        (weeks((2015, 10, 30)), date(2015, 3, 2), "ISO's, though the file does not tell"),
        (weeks((2018, 10, 30)), date(2018, 3, 5), None),
    ],
)
def test_the_calendar_of_weeks_is_told_by_where_week_53_falls(numbers, first, note, spelling):
    rows = [{"YEAR": year, "WEEK": week, "time": spelling.format(year, week)} for year, week in numbers]
    found, tally = read(rows, slice="1w", fields={"time": "YEAR + WEEK"} if spelling == "columns" else {})
    mondays = [first + timedelta(weeks=week) for week in range(len(numbers))]
    assert [row[0] for row in found] == [ms(*monday.timetuple()[:3]) for monday in mondays]
    assert [note in text for text in tally.notes if "weeks are" in text] == [True] * bool(note)


def test_a_key_names_the_calendar_and_a_live_feed_asks_for_it():
    messages = [b'{"time": "2015-W01"}', b'{"time": "2014-W53"}']
    decoder = MessageDecoder(settings_of(slice="1w", format={"weeks": "cdc"}))
    assert (decoder.decode(messages).batch.time.tolist(), decoder.notes()) == ([ms(2015, 1, 5), ms(2014, 12, 29)], [])
    decoder = MessageDecoder(settings_of(slice="1w"))
    assert "set `format: {weeks: cdc}`" in decoder.decode(messages).rejections[0].cause
    assert "`format.weeks`" in decoder.notes()[0]


@pytest.mark.parametrize("part", ["WEEK", "Month"])
def test_parts_of_a_date_may_end_in_a_zero_and_none_may_be_blank(part):
    keys = {"slice": "1d", "fields": {"time": f"YEAR + {part}"}}
    plain, _ = read([{"YEAR": "2013", part: number} for number in ("2", "4")], **keys)
    found, tally = read([{"YEAR": "2013.0", part: number} for number in ("2.0", "", "4.00")], **keys)
    assert found == plain and len(found) == 2
    assert "1 rejected" in tally.report()[-1]
