from datetime import date, datetime, timedelta

import numpy as np
import pytest

from streamscan.config.load import load_config
from streamscan.errors import InputError
from streamscan.inference.proposal import propose
from streamscan.ingest.locations import read_geography
from tests.ingest.samples import DAYS, PLACES, ROWS, as_csv, saved

RNG = np.random.default_rng(0)
START = datetime(2020, 1, 1)
MOMENTS = [START + timedelta(seconds=int(s)) for s in np.sort(RNG.integers(0, 20 * 86400, 1500))]
MONTHS = [(year, month) for year in range(2015, 2021) for month in range(1, 13)]
EXPORTS = {
    "totals under other names": (
        ["Report Date", "State", "County", "FIPS Code", "Number of Cases"],
        [(f"{day:%m/%d/%Y}", "IA", place, 19001, count) for day, place, count in ROWS],
        {"time": "Report Date", "location": "County", "count": "Number of Cases"},
        "1d",
    ),
    "a line list": (
        ["Case Number", "Date", "Time", "Closed Date", "Complaint Type", "Incident Zip", "Age"],
        [(i, f"{m:%m/%d/%Y}", f"{m:%H:%M}", "", "AB"[i % 2], f"0{500 + i % 7}", i % 90) for i, m in enumerate(MOMENTS)],
        {"time": "Date + Time", "stream": "Complaint Type", "location": "Incident Zip"},
        "1h",
    ),
    "a log": (
        ["ts", "host", "latency"],
        [(m.isoformat(), f"web{i % 3}", i % 70) for i, m in enumerate(MOMENTS)],
        {"time": "ts", "location": "host"},
        "1h",
    ),
    "weekly": (
        ["Week ending", "ILI"],
        [(date(2020, 1, 4) + timedelta(weeks=i), 20 + i % 3) for i in range(30)],
        {"time": "Week ending", "count": "ILI"},
        "1w",
    ),
    "years and months": (
        ["Year", "Month", "Deaths"],
        [(*month, 50 + i % 5) for i, month in enumerate(MONTHS)],
        {"time": "Year + Month", "count": "Deaths"},
        "1mo",
    ),
    "years": (["year", "n"], [(1990 + i, 5 + i % 3) for i in range(20)], {"time": "year", "count": "n"}, "1y"),
    "a metric with jitter": (
        ["timestamp", "value"],
        [(1_600_000_000 + 300 * i + i % 3, 90 + i % 7) for i in range(900)],
        {"time": "timestamp", "count": "value"},
        "5m",
    ),
    "measurements": (
        ["date", "site", "pm25"],
        [(day, place, count / 7) for day, place, count in ROWS],
        {"time": "date", "location": "site", "value": "pm25"},
        "1d",
    ),
    "a date of birth first": (
        ["Date of Birth", "Seen", "Total"],
        [(date(1950 + i % 50, 1, 1), m, i % 300) for i, m in enumerate(MOMENTS)],
        {"time": "Seen"},
        "1h",
    ),
    "dates and hours": (
        ["Row", "Date", "Weekday", "Hour", "Calls"],
        [(24 * i + hour, day, f"{day:%a}", hour, 3) for i, day in enumerate(DAYS) for hour in range(24)],
        {"time": "Date + Hour", "count": "Calls"},
        "1h",
    ),
    "epidemiological weeks": (
        ["epiweek", "cases"],
        [(202100 + week, 4) for week in range(1, 53)],
        {"time": "epiweek", "count": "cases"},
        "1w",
    ),
    "unknown names": (
        ["Tag", "Wo", "Fälle"],
        ROWS,
        {"time": "Tag", "stream": "Wo", "count": "Fälle"},
        "1d",
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_columns_and_slice_of_typical_exports(tmp_path, name):
    header, rows, fields, slice_ = EXPORTS[name]
    settings = propose(saved(tmp_path, "Export\n\n" + as_csv(rows, header))).settings
    assert (settings.fields, str(settings.slice)) == (fields, slice_)


@pytest.mark.parametrize(
    ("names", "field"),
    [
        (PLACES, "location"),
        (["Polk County", "Site A", "Level 2"], "location"),
        (["cases", "deaths", "tests"], "stream"),
    ],
)
def test_several_columns_of_counts(tmp_path, names, field):
    rows = [(day, 1, 2, i % 4) for i, day in enumerate(DAYS)]
    assert propose(saved(tmp_path, as_csv(rows, ["Date", *names]))).settings.format.wide == field


@pytest.mark.parametrize(("days", "warmup"), [(15, "5d"), (60, "20d")])
def test_the_warm_up_fits_a_short_feed_and_every_season_stays_on_offer(tmp_path, days, warmup):
    baseline = propose(saved(tmp_path, as_csv(ROWS[: 3 * days]))).settings.baseline
    assert (str(baseline.warmup), baseline.season) == (warmup, None)


def test_coordinates_become_a_grid_and_a_file_beside_the_feed_is_used_only_if_it_fits(tmp_path):
    points = [(m, 40.7 + RNG.uniform(0, 0.1), -74 + RNG.uniform(0, 0.1)) for m in MOMENTS]
    assert str(propose(saved(tmp_path, as_csv(points, ["time", "Latitude", "Longitude"]))).settings.grid) == "1km"
    feed = saved(tmp_path, as_csv())
    for places, used in ((["x", "y"], False), (PLACES, True)):
        saved(tmp_path, as_csv([(p, i, i) for i, p in enumerate(places)], ["location", "x", "y"]), "locations.csv")
        assert ("subset" in [detector.kind for detector in propose(feed).settings.detectors]) == used


def test_running_totals_are_pointed_out():
    rows = [{"time": day, "count": i * i} for i, day in enumerate(DAYS)]
    assert "running totals" in "".join(propose(rows).sentences())


def test_the_written_configuration_is_the_proposed_one(tmp_path):
    proposal = propose(saved(tmp_path, as_csv(header=["Date: #1", "site", "yes"])))
    assert load_config(saved(tmp_path, proposal.to_yaml(), "a.yaml")).monitors[0] == proposal.settings


def test_a_file_without_times_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds dates or times"):
        propose(saved(tmp_path, "name,size\na,1\nb,2\n"))


def test_a_feed_that_gives_each_place_one_position_is_its_own_locations_file(tmp_path, monkeypatch):
    monkeypatch.setattr("streamscan.ingest.locations.MAX_PLACES", len(PLACES))
    rows = [(day, place, 40 + PLACES.index(place), -90.5, count) for day, place, count in ROWS]
    proposal = propose(saved(tmp_path, as_csv(rows, ["Date", "County", "Lat", "Long_", "Cases"])))
    settings = proposal.settings
    assert "not used" not in "".join(proposal.sentences())
    assert "subset" in [detector.kind for detector in settings.detectors]
    geography = read_geography(settings)
    assert (geography.names, geography.coordinates.tolist()) == (PLACES, [[40, -90.5], [41, -90.5], [42, -90.5]])


def test_events_with_positions_of_their_own_go_on_a_grid_though_they_name_a_district(tmp_path):
    rows = [(m, PLACES[i % 3], 40.7 + RNG.uniform(0, 0.1), -74 + RNG.uniform(0, 0.1)) for i, m in enumerate(MOMENTS)]
    settings = propose(saved(tmp_path, as_csv(rows, ["time", "Borough", "Latitude", "Longitude"]))).settings
    assert (str(settings.grid), settings.fields) == ("1km", {"time": "time", "lat": "Latitude", "lon": "Longitude"})
