import pytest

from streamscan.errors import InputError
from streamscan.ingest.locations import read_geography
from tests.feeds import settings_of
from tests.ingest.samples import saved


def geography_of(folder, **files):
    return read_geography(settings_of(**{key: saved(folder, content, key) for key, content in files.items()}))


@pytest.mark.parametrize(
    "content",
    [
        "location,lat,lon,population\n00501,40.742,-73.997,7152\nZürich,47.377,8.541,421\n",
        "Sites\n\nZIP;Latitude;Longitude;Pop\r\nZürich;47,377;8,541;421\r\n00501;40,742;-73,997;7.152\r\n".encode(
            "cp1252"
        ),
        "name\tlocation\tlat\tlng\tpopulation\na\t00501\t40.742\t-73.997\t7,152\nb\tZürich\t47.377\t8.541\t421\n".encode(
            "utf-16"
        ),
        "location,lat,lon,population\n00501,40.742,-73.997,7152\nZürich,47.377,8.541,421\nZürich,47.377,8.541,421\nTotal,,,7573\n",
    ],
)
def test_locations_in_any_form(tmp_path, content):
    geography = geography_of(tmp_path, locations=content)
    assert (geography.names, geography.on_sphere) == (["00501", "Zürich"], True)
    assert geography.coordinates.tolist() == [[40.742, -73.997], [47.377, 8.541]]
    assert geography.population.tolist() == [7152, 421]


def test_edges_alone_name_the_places(tmp_path):
    geography = geography_of(tmp_path, edges="Borders;\nFrom;To\nb;a\na;b\n01;b\nc;c\n")
    assert (geography.names, geography.edges) == (["01", "a", "b", "c"], [("01", "b"), ("a", "b")])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"locations": "location,lat,lon\na,1,2\nb,120,30\n"}, "locations:3: lat '120' is outside -90 to 90"),
        ({"locations": "location,x,y\na,1,2\nb,,3\n"}, "locations:3: x is empty"),
        ({"locations": "location,x,y\na,1,2\nb,3\n"}, "locations:3: the row has 2 cells"),
        ({"locations": "location,x,y\na,1,2\na,1,3\n"}, "locations:3: location 'a' is listed twice"),
        ({"locations": "location,lat\na,1\n"}, "no column 'lon'"),
        ({"locations": "location,east,north\na,1,2\n"}, "no columns lat and lon, or x and y"),
        ({"locations": "location;x;y\na;1.234;2.345\n"}, "format: {decimal"),
        ({"locations": "location,x,y\n" + "".join(f"p{i},1,2\n" for i in range(50_001))}, "limit of 50,000"),
        ({"locations": "location,x,y\na,1,2\n", "edges": "source,target\na,b\n"}, "edges:2: target 'b' is not in"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_fault_names_its_line(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        geography_of(tmp_path, **files)
