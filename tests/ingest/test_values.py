import math
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamscan.ingest.values.column import taken
from streamscan.ingest.values.labels import label, read_labels
from streamscan.ingest.values.numbers import NumberReader
from streamscan.ingest.values.times import TimeReader
from tests.ingest.samples import ms

DAY, MOMENT = ms(2020, 3, 14), ms(2020, 3, 14, 15, 9, 26)
SPELLINGS = {
    DAY: [
        *("2020-03-14", "2020/3/14", "2020.03.14", "20200314", 20200314, "14/03/2020", "3/14/2020", "14.3.2020"),
        *("14 March 2020", "March 14th, 2020", "Sat, 14 Mar 2020", "14-Mar-20", "14MAR2020", "14. März 2020"),
        *("14 de marzo de 2020", "2020年3月14日", "3/14/2020 12:00 AM", "2020-03-13 24:00", " 2020-03-14 "),
    ],
    MOMENT: [
        *("2020-03-14T15:09:26Z", "2020-03-14 15:09:26", "2020-03-14T16:09:26+01:00", "2020-03-14t15:09:26z"),
        *("2020-03-14 10:09:26 -0500", "2020-03-14 15:09:26 UTC", "3/14/2020 3:09:26 PM", "20200314T150926Z"),
        *("Sat, 14 Mar 2020 15:09:26 GMT", "Sat Mar 14 11:09:26 EDT 2020", "14/Mar/2020:15:09:26 +0000"),
        *("14MAR2020:15:09:26", "20200314150926", "Sat Mar 14 2020 16:09:26 GMT+0100 (Central European Time)"),
        *(MOMENT // 1000, str(MOMENT // 1000), MOMENT / 1000, MOMENT, str(MOMENT), MOMENT * 1000, MOMENT * 10**6),
    ],
    MOMENT + 123: ["2020-03-14T15:09:26.123456789Z", "14.03.2020 15:09:26,123", "1584198566.123", 1584198566.123],
    ms(2020, 3, 1): ["2020-03", "3/2020", "March 2020", "Mar-20", "202003", "03.2020"],
    ms(1973, 1, 1): ["1973", 1973, "1973-Q1", "Q1 1973"],
    ms(2020, 3, 9): ["2020-W11"],
}


@pytest.mark.parametrize(("cell", "time"), [(cell, time) for time, cells in SPELLINGS.items() for cell in cells])
def test_a_time_in_any_usual_spelling(cell, time):
    times, faults = TimeReader("UTC").read([cell])
    assert (times.tolist(), faults) == ([time], {})


@pytest.mark.parametrize(
    "cell",
    ["", None, "soon", "2020-02-30", "2020-13-01", "2020-03-14 25:00", "3/14", "15:09", "9999-12-31",
     "2020-03-14 10:00 IST", "0001-01-01", True, math.inf, math.nan, 10**400, [], {},
     "03/04/2020", "14/03/20", "²", "1e99"],
)  # fmt: skip
def test_what_is_no_certain_time_is_a_fault(cell):
    assert list(TimeReader("UTC").read(["2020-03-14", cell])[1]) == [1]


def test_times_without_a_zone_are_local_on_both_sides_of_a_clock_change():
    reader = TimeReader("America/New_York")
    cells = ["2020-03-08 01:59", "2020-03-08 03:00", "2020-11-01 01:30", "2020-07-01T00:00Z"]
    wanted = [ms(2020, 3, 8, 6, 59), ms(2020, 3, 8, 7), ms(2020, 11, 1, 5, 30), ms(2020, 7, 1)]
    assert reader.read(cells)[0].tolist() == wanted
    assert reader.repeated.tolist() == [0, 0, 3_600_000, 0]


@given(
    st.lists(st.datetimes(datetime(1800, 1, 1), datetime(2200, 1, 1)), min_size=1, max_size=8),
    st.sampled_from(
        ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M:%S-03:30"]
    ),
)
def test_whole_columns_of_times_agree_with_single_cells(moments, style):
    cells, reader = [moment.strftime(style) for moment in moments], TimeReader("Europe/Berlin")
    one_by_one = reader.read([*cells, "a fault forces the plain path"])[0][:-1]
    assert reader.read(cells)[0].tolist() == reader.read(pa.array(cells))[0].tolist() == one_by_one.tolist()


@given(st.lists(st.integers(10**12, 4 * 10**12), min_size=1, max_size=8))
def test_epoch_times_keep_their_milliseconds_in_every_unit(times):
    stamps = [datetime(1970, 1, 1) + timedelta(milliseconds=time) for time in times]
    for cells in (
        times,
        [t / 1000 for t in times],
        [f"{t / 1000:.3f}" for t in times],
        [t * 10**6 for t in times],
        stamps,
    ):
        for column in (cells, pa.array(cells), [*cells, None], pa.array([*cells, None])):
            assert TimeReader("UTC").read(column)[0].tolist()[: len(times)] == times


@pytest.mark.parametrize(
    ("cell", "mark", "number"),
    [
        ("1,234.5", None, 1234.5), ("1.234,5", None, 1234.5), ("1 234,5", None, 1234.5), ("1'234", None, 1234),
        ("0,125", None, 0.125), ("1.234", None, 1.234), ("1.234", "comma", 1234), ("1,234", "point", 1234),
        ("12,34,567", None, 1234567), ("−3", None, -3), ("(3.5)", None, -3.5), ("3-", None, -3), ("１２", None, 12),
        ("1.5E+3", None, 1500), (" +7 ", None, 7), (".5", None, 0.5),
    ],
)  # fmt: skip
def test_a_number_in_any_usual_spelling(cell, mark, number):
    assert NumberReader(mark).read([cell], "value")[0].tolist() == [number]


@pytest.mark.parametrize(
    "cell", ["-1e16", -1e16, "inf", 1e300, 10**400, "0x10", "1_000", "1,23,4", "<5", "5%", True, [1]]
)
def test_what_is_no_count_is_a_fault(cell):
    assert list(NumberReader(None).read([cell], "count")[1]) == [0]


def test_empty_cells_are_missing_numbers():
    numbers, faults = NumberReader(None).read(["", None, "NA", "n/a", "NaN", math.nan], "count")
    assert not faults
    assert all(map(math.isnan, numbers))


@given(
    st.text("0123456789.,e+- xna", max_size=6),
    st.sampled_from([None, "point", "comma"]),
    st.sampled_from(["count", "value"]),
)
def test_whole_columns_of_numbers_agree_with_single_cells(text, mark, field):
    whole, faults = NumberReader(mark).read(pa.array([text]), field)
    plain, plain_faults = NumberReader(mark).read([text, ""], field)
    assert (str(whole[0]), faults) == (str(plain[0]), plain_faults)


def test_labels_are_text_whatever_their_type():
    labels, faults = read_labels(["00501", '="00501"', 7, 7.0, " 7 ", 1, True, None, "e\u0301\u00a0t", {"a": 1}])
    assert labels.values() == ["00501", "00501", "7", "7", "7", "1", "true", "", "é t", ""]
    assert len(labels.names) == len(set(labels.names))
    assert list(faults) == [9]


@pytest.mark.parametrize(
    "values",
    [
        ["web-1", "", "web-2"],
        ["a", " a", '="007"', "b\0", "c\n"],
        ["Zürich", "7"],
        ["1578268800", "1578268860"],
        ["2020-01-06T00:00:00Z", "1,5"],
        ["a", "b", "a"],
        [1578268800, -3, 2**63 - 1],
        [1, 2**63],
        [1, True, 1.5, None, "1"],
    ],
)
def test_a_column_taken_from_its_distinct_values_is_read_like_a_list(values):
    codes = np.array([*range(len(values), 0, -1), 1])
    plain = [values[code - 1] for code in codes]
    column = taken(codes, [{"never": "used"}, *values])
    assert (column if isinstance(column, list) else column.to_pylist()) == plain
    for form in (column, plain):
        labels = read_labels(form)[0]
        assert labels.values() == list(map(label, plain)) and len(set(labels.names)) == len(labels.names)
    np.testing.assert_equal(TimeReader("UTC").read(column), TimeReader("UTC").read(plain))
    np.testing.assert_equal(NumberReader(None).read(column, "count"), NumberReader(None).read(plain, "count"))
