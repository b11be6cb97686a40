"""SaTScan's files, read as they are."""

import math

import pytest
from pytest import approx

from streamscan.errors import InputError
from streamscan.ingest.feed import Feed
from streamscan.ingest.locations import read_geography
from streamscan.ingest.satscan.table import read_cases
from streamscan.studies.scan import scan_feed
from tests.feeds import settings_of

FILES = {
    "cas": "007  2 2001 1\r\nb\t1\t2002\t2\r\n\r\n007 5 2002 1\r\n007 4 2002 1",
    "geo": "007 40.7 -73.9\nb\t41.0\t-74.0\nc 45 -80\n",
    "pop": "007 01 100 1\n007 01 100 2\nb 01 100 1\nb 01 300 2\nc 01 400 2\n",
}


@pytest.fixture
def monitor(tmp_path):
    def make(encoding="utf-8", **given):
        paths = {suffix: tmp_path / f"town.{suffix}" for suffix in FILES}
        for suffix, path in paths.items():
            path.write_bytes(given.pop(suffix, FILES[suffix]).encode(encoding))
        files = {"file": paths["cas"], "locations": paths["geo"], "population": paths["pop"]}
        detectors = [{"kind": "circle", "score": "kulldorff", "window": "1y"}]
        return settings_of(**{**files, "slice": "1y", "detectors": detectors, **given})

    return make


def best(settings):
    batches = Feed(settings.file, settings).batches()
    return scan_feed(settings, read_geography(settings), batches, top=1, replicates=0).clusters[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_population_without_covariates(monitor, encoding):
    found = best(monitor(encoding, format={"covariates": False}))
    assert (found["locations"], found["start"][:4], found["observed"]) == (["007"], "2002", 9)
    assert found["expected"] == approx(12 * 200 / 1000 / 2)
    assert found["score"] == approx(9 * math.log(9 / 1.2) + 3 * math.log(3 / 10.8))


def test_covariates_are_adjusted_for_by_default(monitor):
    assert best(monitor())["expected"] == approx((11 * 100 / 200 + 1 * 100 / 800) / 2)


def test_population_is_linear_between_censuses_and_constant_outside(monitor):
    settings = monitor(cas="b 1 1997\nb 1 2003", pop="b 1998/1/1 100\nb 1/1/2002 500")
    expected = read_cases(settings.file, settings)[0]["expected"].drop_null().to_numpy()
    assert expected / expected[0] == approx([1, 1.5, 2.5, 3.5, 4.5, 5, 5], rel=4e-3)


@pytest.mark.parametrize(
    ("text", "day"),
    [
        ("2001/11/3", "2001-11-03"),
        ("2001-11-03", "2001-11-03"),
        ("11.3.2001", "2001-11-03"),
        ("2001*11", "2001-11-01"),
        ("11/2001", "2001-11-01"),
        ("2001", "2001-01-01"),
    ],
)
def test_dates(monitor, text, day):
    settings = monitor(cas=f"b 1 {text}", population=None)
    assert read_cases(settings.file, settings)[0]["time"].to_pylist() == [day]


@pytest.mark.parametrize(
    ("geo", "stated", "on_sphere"), [("a 1 2", None, True), ("a 1 2", "xy", False), ("a 1 2\nb 500 2", None, False)]
)
def test_kind_of_coordinates(monitor, geo, stated, on_sphere):
    assert read_geography(monitor(geo=geo, format={"coordinates": stated})).on_sphere is on_sphere


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cas": "b 1 2001\nb -1 2001"}, r"town.cas:2: the number of cases '-1'"),
        ({"cas": "b nan 2001"}, "town.cas:1: the number of cases"),
        ({"cas": "b 1 2001/2/30"}, "town.cas:1: '2001/2/30' is not a date"),
        ({"cas": "b 1 01/02/03"}, "is not a date"),
        ({"cas": "b,1,2001"}, "town.cas:1: needs location, cases, date"),
        ({"cas": "b 1 2001 1\nb 1 2001"}, "town.cas:2: has 3 fields"),
        ({"cas": "\n"}, "town.cas: it is empty"),
        ({"cas": "b 1 2001"}, "covariates that the cases lack"),
        ({"cas": "b 1 2001 9"}, "no people with covariates 9"),
        ({"cas": "z 1 2001 1"}, "no population for 'z'"),
        ({"geo": "b 1 2\nb 1 3"}, "town.geo:2: 'b' is listed twice"),
        ({"geo": "b 1 2 3"}, "more than two coordinates"),
        ({"geo": "b 100 2", "format": {"coordinates": "latlon"}}, "town.geo:1: is not a latitude"),
        ({"slice": "1d"}, "use `slice: 1y`"),
        ({"detectors": [{"kind": "circle", "score": "permutation"}]}, "cannot adjust"),
        ({"population": None}, "needs a population"),
        ({"population": "missing.pop"}, "missing.pop: No such file"),
    ],
)
def test_faults_are_named(monitor, given, message):
    with pytest.raises(InputError, match=message):
        best(monitor(**given))
