"""However a file was saved, it gives the records of the clean one, or an error that names the setting."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

from streamscan.errors import InputError
from tests.ingest.samples import DAYS, HEADER, PLACES, RECORDS, ROWS, as_csv, ms, read, saved

CLEAN = as_csv()
OBJECTS = [{"time": str(day), "location": place, "count": count} for day, place, count in ROWS]
JSON_LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in OBJECTS)
WIDE = [(day, *(count for other, _, count in ROWS if other == day)) for day in DAYS]


def respelled(day=str, count=str, **dialect):
    return as_csv([(day(d), place, count(n)) for d, place, n in ROWS], **dialect)


def zipped(text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("export.csv", text)
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def parquet(table):
    content = io.BytesIO()
    pyarrow.parquet.write_table(table, content)
    return content.getvalue()


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"delimiter {mark!r}": as_csv(delimiter=mark) for mark in ";\t|"},
    "declared delimiter": "sep=;\n" + as_csv(delimiter=";"),
    "CRLF": as_csv(lineterminator="\r\n"),
    "CR": as_csv(lineterminator="\r"),
    "no final line break": CLEAN.rstrip(),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "spaces after commas": as_csv(delimiter="|", quoting=csv.QUOTE_ALL).replace("|", ", "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "header case and spacing": as_csv(header=[" TIME ", "Loca tion", "Count"]),
    "title": "Weekly report; all sites\nExported,2020-05-01\n\n" + CLEAN,
    "padded title": "Weekly report,,\n,,\n" + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n", 50),
    "newest first": as_csv(ROWS[::-1]),
    "sorted by place": as_csv(sorted(ROWS, key=lambda row: row[1])),
    "thousands": respelled(count="{:,}".format),
    "thousands with points": respelled(count=lambda n: f"{n:,}".replace(",", "."), delimiter=";"),
    "thousands with points between commas": respelled(count=lambda n: f"{n:,}".replace(",", ".")),
    "decimal commas": respelled(count="{},000".format, delimiter=";"),
    **{
        style: respelled(day=f"{{:{style}}}".format)
        for style in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%Y%m%d")
    },
    "epoch seconds": respelled(day=lambda d: ms(d.year, d.month, d.day) // 1000),
    "Excel's days": respelled(day=lambda d: 43831 + (d - DAYS[0]).days),
    "a column per place": as_csv([(*row, sum(row[1:])) for row in WIDE], ["time", *PLACES, "Total"]),
    "a column per day": as_csv(zip(PLACES, *(row[1:] for row in WIDE), strict=True), ["location", *DAYS]),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "bzip2 with small blocks": bz2.compress(CLEAN.encode(), 5),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "JSON Lines": JSON_LINES,
    "JSON Lines with other keys": JSON_LINES.replace('"time"', '"Time"', 9).encode("utf-8-sig"),
    "JSON array": json.dumps(OBJECTS, indent=1),
    "Parquet": parquet(pa.Table.from_pylist([dict(zip(HEADER, row, strict=True)) for row in ROWS])),
    "xlsx": workbook(notes=[["Read me"]], data=[["Weekly report"], [], HEADER, *ROWS[:9], [], *ROWS[9:]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_records(tmp_path, form):
    records, tally = read(saved(tmp_path, FORMS[form]))
    assert sorted(records) == RECORDS
    assert [record[0] for record in records] == [record[0] for record in RECORDS]
    assert (tally.read, tally.used, tally.rejected) == (len(ROWS), len(ROWS), 0)


def pandas_frame():
    return pd.DataFrame(ROWS, columns=HEADER).astype({"time": "datetime64[ns]"})


FRAMES = {
    "pandas": pandas_frame,
    "pandas with a time index": lambda: pandas_frame().set_index("time").rename_axis(None).tz_localize("UTC"),
    "pandas with categories": lambda: pandas_frame().astype({"location": "category", "count": "Int32"}),
    "pandas with periods": lambda: pandas_frame().assign(time=lambda frame: frame.time.dt.to_period("D")),
    "pandas with mixed cells": lambda: pandas_frame().assign(count=[n if n % 2 else str(n) for *_, n in ROWS]),
    "pandas pivoted": lambda: pandas_frame().pivot(index="time", columns="location", values="count"),
    "polars": lambda: pl.DataFrame(ROWS, HEADER, orient="row").cast({"location": pl.Categorical}),
    "lazy polars": lambda: pl.DataFrame(ROWS, HEADER, orient="row").lazy(),
    "Arrow in chunks": lambda: pa.concat_tables([pa.Table.from_pylist(part) for part in (OBJECTS[:7], OBJECTS[7:])]),
    "mappings": lambda: iter(OBJECTS),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_table_gives_the_clean_records(kind):
    assert sorted(read(FRAMES[kind]())[0]) == RECORDS


@pytest.mark.parametrize(
    ("content", "setting", "first"),
    [
        ("time\n03/04/2020\n04/04/2020\n", {"date_order": "dmy"}, (ms(2020, 4, 3), 1)),
        ("time\n03/04/2020\n04/04/2020\n", {"date_order": "mdy"}, (ms(2020, 3, 4), 1)),
        ("time\n13/04/2020\n04/15/2020\n05/04/2020\n", {"date_order": "dmy"}, (ms(2020, 4, 5), 1)),
        ("time;count\n2020-01-01;1.234\n", {"decimal": "comma"}, (ms(2020, 1, 1), 1234)),
        ("time\tcount\n2020-01-01\t1,234\n", {"decimal": "comma"}, (ms(2020, 1, 1), 1.234)),
    ],
)
def test_an_ambiguous_file_stops_and_names_the_setting_that_resolves_it(tmp_path, content, setting, first):
    path = saved(tmp_path, content)
    with pytest.raises(InputError, match=f"format: {{{next(iter(setting))}"):
        read(path)
    assert read(path, format=setting)[0][0][:2] == first


def test_one_typo_does_not_decide_the_order_of_dates(tmp_path):
    rows = [(f"{month:02}/01/{year}",) for year in (2019, 2020, 2021) for month in range(1, 13)]
    with pytest.raises(InputError, match="date_order"):
        read(saved(tmp_path, as_csv([*rows, ("13/01/2021",)], ["time"])))


def test_a_late_row_settles_the_order_for_earlier_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("streamscan.ingest.decoding.opening._BLOCK_BYTES", 64)
    assert sorted(read(saved(tmp_path, FORMS["%d/%m/%Y"]))[0]) == RECORDS


def test_seconds_from_zero_are_not_taken_for_years(tmp_path):
    records, _ = read(saved(tmp_path, as_csv(zip(range(0, 5000, 10)), ["time"])), slice="10s")
    assert [record[0] for record in records] == list(range(0, 5_000_000, 10_000))


def test_another_code_page_is_noted_and_can_be_named(tmp_path):
    path = saved(tmp_path, "time,location\n2020-01-01,Łódź\n".encode("cp1250"))
    assert "format.encoding" in read(path)[1].notes[0]
    assert read(path, format={"encoding": "cp1250"})[0][0][3] == "Łódź"


def test_a_sheet_can_be_named(tmp_path):
    path = saved(tmp_path, workbook(old=[HEADER, *ROWS], new=[HEADER, ROWS[0]]))
    assert len(read(path, format={"sheet": "new"})[0]) == 1
    with pytest.raises(InputError, match="no sheet 'mew'"):
        read(path, format={"sheet": "mew"})


@pytest.mark.parametrize(
    ("header", "row", "time"),
    [
        (["Date", "Time"], ["3/14/2020", "3:09 PM"], ms(2020, 3, 14, 15, 9)),
        (["Year", "Month"], [2020, 3], ms(2020, 3, 1)),
        (["Year", "Week"], [2020, 3], ms(2020, 1, 13)),
    ],
)
def test_a_time_can_span_columns(tmp_path, header, row, time):
    assert read(saved(tmp_path, as_csv([row], header)), fields={"time": " + ".join(header)})[0][0][0] == time


@pytest.mark.parametrize(("other", "blank"), [(0, None), (2, 0)])
def test_a_blank_in_a_wide_file_is_zero_only_if_no_cell_says_zero(tmp_path, other, blank):
    rows = [(day, "" if day == DAYS[0] else 1, other) for day in DAYS]
    assert read(saved(tmp_path, as_csv(rows, ["time", "a", "b"])))[0][0] == (ms(2020, 1, 1), blank, "", "a")


def test_place_codes_that_spell_a_word_stay_places(tmp_path):
    records, _ = read(
        saved(tmp_path, as_csv([(day, 1, 2, 3, 6) for day in DAYS], ["time", "ATL", "DAY", "SFO", "TOTAL"]))
    )
    assert {record[3] for record in records} == {"ATL", "DAY", "SFO"}


def test_events_with_numeric_details_are_not_taken_for_a_wide_file(tmp_path):
    rows = [(1_600_000_000 + i * i, 200, 30 + i) for i in range(50)]
    assert read(saved(tmp_path, as_csv(rows, ["time", "status", "bytes"])))[1].used == 50
    cases = [(day, f"p{i % 9}", 20 + i, i % 3) for i, day in enumerate(DAYS)]
    assert read(saved(tmp_path, as_csv(cases, ["time", "location", "age", "severity"])))[1].used == 60


@pytest.mark.parametrize("name", ["rows.xls", "rows.ods"])
def test_older_and_open_workbooks(name):
    """The first twelve of ROWS, as the packages xlwt and odfpy save them."""
    assert sorted(read(Path(__file__).parent / "fixtures" / name)[0]) == RECORDS[:12]
