import csv
import json
import re

import numpy as np
import pytest

from streamscan.ingest.geography import Geography
from streamscan.web.basemap import BaseMap
from streamscan.web.export import Export, Row
from streamscan.web.report import write_report
from tests.feeds import settings_of
from tests.web.monitors import outbreak, recorded


def written(path, recorder):
    write_report(path, [recorder])
    return path.read_text("utf-8-sig")


def test_csv_has_a_row_per_incident(tmp_path):
    recorder = recorded(outbreak(101), places=["Zürich", "b", "c", "d"])
    first, second = csv.DictReader(written(tmp_path / "out.CSV", recorder).splitlines())
    assert (first["locations"], first["status"], first["start"]) == ("Zürich", "close", "2020-03-26T00:00:00Z")
    assert (second["status"], float(second["observed"])) == ("open", outbreak()[100, 1])


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@A1", " =1", "\t=1", "a;=1", 'a;"=1', "a\r\n=1", "＝1"])
def test_no_spreadsheet_finds_a_formula(text):
    content = Export(("name", "list", "number"), [Row({"name": text, "list": [text], "number": -2.5}, [], None)]).csv()
    _, row = csv.reader(content.decode("utf-8-sig").splitlines(keepends=True))
    assert row[2] == "-2.5"
    for cell in row[:2]:
        assert cell.replace("'", "") == text
        assert not any(part.strip(' "')[:1] in tuple("=+-@＝") for part in re.split("[;\t\r\n]", cell))


def test_geojson_puts_longitude_first(tmp_path):
    feature = json.loads(written(tmp_path / "out.geojson", recorded()))["features"][0]
    assert feature["geometry"] == {"type": "MultiPoint", "coordinates": [[2.35, 48.85]]}
    assert feature["properties"]["locations"] == ["a"]


def test_geojson_does_not_pass_x_and_y_off_as_degrees(tmp_path):
    feature = json.loads(written(tmp_path / "out.geojson", recorded(on_sphere=False)))["features"][0]
    assert (feature["geometry"], feature["properties"]["xy"]) == (None, [[48.85, 2.35]])


def sheet_of(*places):
    geography = Geography([f"p{i}" for i in range(len(places))], np.array(places), on_sphere=True)
    return BaseMap(settings_of(), geography).sheet([])


def is_land(sheet, x, y):
    """By counting the shores that a ray to the east crosses."""
    xs, ys = np.array(sheet["outlines"]["land"])
    spans = ((ys[:-1] <= y) & (y < ys[1:])) | ((ys[1:] <= y) & (y < ys[:-1]))
    crossings = xs[:-1][spans] + (y - ys[:-1][spans]) * np.diff(xs)[spans] / np.diff(ys)[spans]
    return (crossings > x).sum() % 2 == 1


def test_a_continent_cut_by_the_edge_of_the_map_stays_land():
    sheet = sheet_of((22.0, 120.0), (25.0, 121.5))
    assert is_land(sheet, 121.0, 23.7) and is_land(sheet, 116.0, 27.5)
    assert not is_land(sheet, 119.0, 23.0) and not is_land(sheet, 124.0, 21.0)


def test_a_map_is_whole_across_the_date_line():
    sheet = sheet_of((-17.8, 178.0), (-13.6, -172.5))
    assert sheet["x"] == [178.0, 187.5]
    assert is_land(sheet, 178.0, -17.8) and is_land(sheet, 187.5, -13.6)


def test_a_city_gets_no_coarse_coastline():
    assert sheet_of((40.7, -74.0), (40.8, -73.9))["outlines"] is None


def test_grid_cells_are_placed_by_their_names():
    sheet = BaseMap(settings_of(grid="500m"), Geography()).sheet(["40.742,-73.997"])
    assert (sheet["x"], sheet["y"]) == ([-73.997], [40.742])
