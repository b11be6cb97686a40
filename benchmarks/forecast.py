"""Forecasts from leading indicators.

Each row is a rolling back-test of weekly forecasts: the share of the target's events that fell in the top 1%, 5% and
10% of places, as ranked before the week began. The simulations pool five cities of 300 places over 156 weeks. In each,
one stream's hot spots come two weeks before the target's, and three decoys have hot spots of their own and share the
target's map, its calendar, or both. The last column is the share of weeks in which each stream was in use. The dengue
rows forecast local cases in `taiwan-dengue-daily` with the shipped configuration, in which imported cases are the only
candidate. The target is to beat both simple maps in the simulation.
"""

from collections import Counter
from pathlib import Path

import numpy as np

from streamscan.config.load import load_config
from streamscan.ingest.feed import Feed
from streamscan.ingest.locations import read_geography
from streamscan.studies.forecast.cityscan import CityScan
from tests.feeds import scattered
from tests.forecast.cities import city, forecasts_of


def simulated(**forecast):
    cities = [scattered(300, seed) for seed in range(5)]
    return [forecasts_of(city(places, 156, seed), places, **forecast) for seed, places in enumerate(cities)]


def dengue(**forecast):
    settings = load_config(Path(__file__).parents[1] / "config" / "taiwan-dengue-daily.yaml").monitors[0]
    settings = settings.model_copy(update={"forecast": settings.forecast.model_copy(update=forecast)})
    scan, feed = CityScan(settings, read_geography(settings)), Feed(settings.file, settings)
    for batch in feed.batches():
        scan.add(batch)
    end = scan.calendar.start(scan.calendar.index(feed.last) + 1)
    return [[scan.forecast() for _ in scan.close(end)]]


def row(feed, ranking, runs, way, use=""):
    results = [run[-1].backtest for run in runs]
    shares = [[getattr(catch, way) for catch in result.caught] for result in results]
    pooled = np.average(shares, axis=0, weights=[result.events for result in results])
    tops = {f"Top {catch.top:.0%}": f"{share:.1%}" for catch, share in zip(results[0].caught, pooled, strict=True)}
    return {"Feed": feed, "Ranking": ranking, **tops, "Indicators in use": use}


def measure():
    rows = []
    for feed, run in (("Simulated", simulated), ("Dengue", dengue)):
        runs, used = run(), Counter()
        for forecast in (forecast for forecasts in runs for forecast in forecasts):
            used.update({indicator.stream: int(indicator.used) for indicator in forecast.indicators})
        use = ", ".join(f"{stream} {weeks / sum(map(len, runs)):.1%}" for stream, weeks in used.most_common())
        rows += [
            row(feed, "Forecast", runs, "forecast", use),
            row(feed, "Forecast without indicators", run(indicators=()), "forecast"),
            row(feed, "Long-run map", runs, "long_run"),
            row(feed, "Last period's map", runs, "last_period"),
        ]
    return rows
