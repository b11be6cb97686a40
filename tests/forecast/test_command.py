import csv
import json

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from streamscan.cli.main import build_app
from streamscan.errors import InputError
from tests.feeds import scattered
from tests.forecast.cities import STREAMS, city, city_settings

PLACES = scattered(30)


@pytest.fixture
def forecast(tmp_path):
    def run(*flags, weeks=30, **keys):
        days = np.datetime64("2020-01-06") + 7 * np.arange(weeks)
        cells = np.ndenumerate(city(PLACES, weeks).astype(int))
        rows = [f"{days[week]},{STREAMS[stream]},p{place},{count}" for (week, stream, place), count in cells]
        (tmp_path / "feed.csv").write_text("\n".join(["time,stream,location,count", *rows]))
        rows = [f"p{i},{x},{y}" for i, (x, y) in enumerate(PLACES.coordinates)]
        (tmp_path / "places.csv").write_text("\n".join(["location,x,y", *rows]))
        monitor = {"name": "city", "file": "feed.csv", "locations": "places.csv", "slice": "1w"}
        config = tmp_path / "city.yaml"
        config.write_text(yaml.safe_dump({"monitors": [monitor | {"forecast": {"target": "target"}} | keys]}))
        return CliRunner().invoke(build_app(), ["forecast", "-c", str(config), *flags], catch_exceptions=False)

    return run


def test_it_prints_ranked_places_and_always_the_back_test(forecast, tmp_path):
    done = forecast("--top", "3", "--report", str(tmp_path / "all.csv"))
    result = json.loads(done.stdout)
    assert (result["start"], result["end"]) == ("2020-08-03T00:00:00Z", "2020-08-10T00:00:00Z")
    assert [place["rank"] for place in result["places"]] == [1, 2, 3]
    assert [catch["top"] for catch in result["backtest"]["caught"]] == [0.01, 0.05, 0.1]
    assert "Back-test of 14 forecasts" in done.stderr
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text("utf-8-sig").splitlines()))
    assert (len(rows), rows[0]["location"]) == (30, result["places"][0]["location"])
    assert sum(float(row["expected"]) for row in rows) == pytest.approx(result["expected"], rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"forecast": None}, "no monitor says what to forecast"),
        ({"weeks": 5}, "needs 16 whole periods of 1w, but the feed has 5"),
        ({"forecast": {"target": "rats"}}, "`forecast.target` is 'rats', but the feed's streams are 'both margins'"),
        ({"forecast": {"target": "rats", "indicators": ["leading"]}}, "no 'rats' event"),
    ],
)
def test_a_feed_that_cannot_be_forecast_is_refused_with_the_cause(forecast, keys, message):
    with pytest.raises(InputError, match=message):
        forecast(**keys)


def test_the_report_does_not_overwrite_the_feed(forecast, tmp_path):
    with pytest.raises(InputError, match="will not overwrite"):
        forecast("--report", str(tmp_path / "feed.csv"))


def test_a_mistyped_indicator_is_named(forecast):
    assert (
        "the feed has no 'laeding' event" in forecast(forecast={"target": "target", "indicators": ["laeding"]}).stderr
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"locations": None}, "forecast: needs a `locations` file or a `grid`"),
        ({"streams": ["leading"]}, "forecast.target: 'target' is not among"),
        ({"forecast": {"indicators": ["target"]}}, "forecast.indicators: leave out the target"),
        ({"forecast": {"period": "10d"}}, "forecast.period: must be a whole number of slices"),
        ({"forecast": {"period": "1mo"}}, "forecast.period: must be a whole number of slices"),
        ({"forecast": {"history": "10w"}}, "forecast.history: `history` must be from 6 times"),
    ],
)
def test_settings_that_do_not_fit_the_monitor_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        city_settings(**keys)
