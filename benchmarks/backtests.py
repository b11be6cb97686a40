"""Weekly forecasts of simulated cities and of dengue, and their back-tests year by year."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamscan.config.load import load_config
from streamscan.config.units import WEEK
from streamscan.ingest.feed import Feed
from streamscan.ingest.locations import read_geography
from streamscan.studies.forecast.backtest import BackTest
from streamscan.studies.forecast.cityscan import WARMUP, CityScan
from streamscan.studies.forecast.features import QUIET_PERIODS
from tests.feeds import MONDAY, scattered
from tests.forecast.cities import city, city_batch, city_settings


class Run(NamedTuple):
    counts: np.ndarray
    """Shape (weeks, places), as are both arrays of `forecasts`: the expected events, and the probability of any."""
    forecasts: np.ndarray
    points: np.ndarray
    indicators: list
    """Those in use, for each forecast."""


def simulated(**forecast):
    runs = []
    for seed in range(5):
        places = scattered(300, seed)
        scan = CityScan(city_settings(forecast), places)
        scan.add(city_batch(city(places, 156, seed)))
        runs.append(_run(scan, MONDAY, 156))
    return runs


def dengue(kind=CityScan):
    settings = load_config(Path(__file__).parents[1] / "config" / "taiwan-dengue-daily.yaml").monitors[0]
    scan, feed = kind(settings, read_geography(settings)), Feed(settings.file, settings)
    batches = list(feed.batches())
    for batch in batches:
        scan.add(batch)
    first = scan.calendar.index(int(batches[0].time[0]))
    return [_run(scan, scan.calendar.start(first), scan.calendar.index(feed.last) + 1 - first)]


def _run(scan, start, weeks):
    counts, forecasts, indicators = [], [], []
    for week in range(1, weeks + 1):
        made = list(scan.close(start + week * WEEK))
        if len(scan.past):
            counts.append(scan.past.counts[-1][scan.cells.stream_names.index(scan.settings.target)].astype(float))
            forecasts.append(made[0].risk[:2] if made else np.zeros((2, len(counts[-1]))))
        indicators += [scan.indicators] * len(made)
    return Run(np.array(counts), np.roll(forecasts, 1, axis=0).swapaxes(0, 1), scan.around.points, indicators)


def by_year(counts, risk, probability, weeks=None):
    """A back-test of each 52 weeks, in which `risk` stands as the forecast. `weeks` limits it to some."""
    years, long_run = {}, np.cumsum(counts, axis=0) - counts
    for week in range(WARMUP, len(counts)) if weeks is None else weeks:
        test, quiet = years.setdefault(week // 52, BackTest()), ~counts[week - QUIET_PERIODS : week].any(axis=0)
        test.predict(np.array([risk[week], long_run[week], counts[week - 1]]), probability[[week, week]], quiet)
        test.score(counts[week])
    return list(years.values())


def ratio(above, below):
    """Of the sums, and its standard error with the years as independent."""
    above, below = np.array(above, dtype=float), np.array(below, dtype=float)
    value = above.sum() / below.sum()
    return value, (above - value * below).std(ddof=1) * len(below) ** 0.5 / below.sum()
