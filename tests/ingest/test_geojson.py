"""GeoJSON as `locations`."""

import json

import numpy as np
import pytest

from streamscan.errors import InputError
from streamscan.ingest.locations import map_notes, read_geography
from streamscan.web.basemap import BaseMap
from tests.feeds import settings_of
from tests.ingest.samples import read, saved


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def feature(coordinates, kind="Polygon", **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}


def settings_with(folder, features, **keys):
    text = json.dumps({"type": "FeatureCollection", "features": features}, indent=1)
    return settings_of(locations=str(saved(folder, text, "map.json")), **keys)


# The corners of `b` lie within a side of `a`, and a sliver parts `b` from `c`.
DISTRICTS = [
    feature([box(2, 1, 4, 3)], NAME="b", GEOID="02", STATE="x", population=20),
    feature([box(0, 0, 2, 4)], NAME="a", GEOID="01", STATE="x", population=10),
    feature([[box(4.001, 1, 6.001, 3)], [box(40, 40, 41, 41)]], "MultiPolygon", NAME="c", GEOID="03", population=5),
    feature([9, 9, 120], "Point", NAME="d", GEOID="04", population="1,500"),
    {"type": "Feature", "properties": {"NAME": "e"}, "geometry": None},
]
BY_NAME = {"format": {"location_property": "name"}}


def test_polygons_give_centres_edges_and_shapes(tmp_path):
    settings = settings_with(tmp_path, DISTRICTS, detectors=[{"kind": "graph"}], **BY_NAME)
    geography = read_geography(settings)
    assert (geography.names, geography.on_sphere) == (list("abcd"), True)
    np.testing.assert_allclose(geography.coordinates, [[2, 1], [2, 3], [2, 5.001], [9, 9]])
    assert geography.edges == [("a", "b"), ("b", "c")]
    assert geography.population.tolist() == [10, 20, 5, 1500]
    assert ["no geometry" in map_notes(settings)[0], "scans 'd' alone" in map_notes(settings)[1]] == [True, True]
    shapes = BaseMap(settings, geography).sheet([])["shapes"]
    assert [int(np.isnan(x).sum()) for x, _ in shapes] == [1, 1, 2, 0]
    assert (np.nanmax(shapes[0], axis=1)).tolist() == [2, 4]


def test_an_edges_file_replaces_the_borders(tmp_path):
    edges = str(saved(tmp_path, "source,target\na,d\n"))
    assert read_geography(settings_with(tmp_path, DISTRICTS, edges=edges, **BY_NAME)).edges == [("a", "d")]


@pytest.mark.parametrize(
    ("rings", "centre", "on_sphere"),
    [
        ([box(178, 0, -176, 2)], [1, -179], True),
        ([box(0, 0, 4, 4), box(2, 1, 3, 3)], [2, 27 / 14], True),
        ([box(500_000, 0, 500_200, 100)], [500_100, 50], False),
    ],
    ids=["date line", "hole", "projected"],
)
def test_a_centre_lies_where_the_area_is(tmp_path, rings, centre, on_sphere):
    geography = read_geography(settings_with(tmp_path, [feature(rings, name="a")]))
    np.testing.assert_allclose(geography.coordinates, [centre])
    assert (geography.on_sphere, geography.edges) == (on_sphere, None)


def test_a_detailed_border_is_simplified_for_the_page(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 5000)[:-1]
    ring = np.column_stack([np.cos(angle), np.sin(angle)]).tolist()
    ((outline,),) = read_geography(settings_with(tmp_path, [feature([ring], name="a")])).outlines
    assert 50 < len(outline) < 500
    np.testing.assert_allclose(np.hypot(*outline.T), 1, atol=1e-3)


def test_the_feed_says_which_property_names_its_places(tmp_path):
    path = str(settings_with(tmp_path, DISTRICTS).locations)
    rows = [{"time": "2020-01-01", "location": "a", "Name": "a"}]
    with pytest.raises(InputError, match=r"so set `format: \{location_property: NAME\}`"):
        read(rows, locations=path)
    assert read(rows, locations=path, format={"location_property": "NAME"})[1].used == 1
    assert read(rows, locations=path, fields={"location": "Name"})[1].used == 1


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ([feature([[[0, 0]]], name="a")], "map.json, feature 1: its geometry is not valid"),
        ([feature([0, 0], "Point", location="a"), feature([1, 1], "Point")], "feature 2: its 'location' is empty"),
        ([feature([0, 0], "Point", p="a", q="b")], "not clear which property names the places; among 'p', 'q'"),
        ([feature([0, 0], "Point")], "its features have no properties"),
        ([7], "item 1 is not a GeoJSON feature"),
        ([], "it has no feature with a geometry"),
    ],
)
def test_a_faulty_map_is_refused_with_its_place_and_cause(tmp_path, features, message):
    with pytest.raises(InputError, match=message):
        read_geography(settings_with(tmp_path, features))
