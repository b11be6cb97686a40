"""Simulated cities whose streams are related to a target in known ways."""

from dataclasses import replace

import numpy as np

from streamscan.config.units import WEEK
from streamscan.ingest.batch import Labels
from streamscan.studies.forecast.cityscan import CityScan
from tests.feeds import MONDAY, panel_batch, settings_of

STREAMS = ("target", "leading", "same map", "same calendar", "both margins")


def hot_spots(rng, geography, weeks, lasting=2):
    """Shape (weeks, places): patches of raised risk that come at random and last some weeks."""
    gaps = np.linalg.norm(geography.coordinates[:, None] - geography.coordinates, axis=2)
    patches = np.exp(-0.5 * (gaps / 6) ** 2)
    risk = np.zeros((weeks + lasting, len(gaps)))
    for week in range(weeks):
        for centre in rng.integers(len(gaps), size=rng.poisson(3 / lasting)):
            risk[week : week + lasting] += 6 * patches[centre]
    return risk[:weeks]


def city(geography, weeks, seed=0, lasting=2, rate=0.6):
    """Counts shaped (weeks, STREAMS, places). Every stream has hot spots, but only `leading`'s foretell the target's.

    The others share with the target its map, its calendar, or both.
    """
    rng = np.random.default_rng(seed)

    def a_map():
        return rate * rng.gamma(3, 1 / 3, len(geography.names))

    def a_calendar():
        return np.exp(0.5 * np.sin(np.arange(weeks) / 8 + rng.uniform(0, 7)) + rng.normal(0, 0.3, weeks))[:, None]

    def spots():
        return 1 + hot_spots(rng, geography, weeks, lasting)

    where, when = a_map(), a_calendar()
    cause = 1 + hot_spots(rng, geography, weeks + 2, lasting)
    means = [
        where * when * cause[:-2],
        a_map() * a_calendar() * cause[2:],
        where * a_calendar() * spots(),
        a_map() * np.roll(when, -1) * spots(),
        where * np.roll(when, -1) * spots(),
    ]
    return rng.poisson(np.stack(means, axis=1)).astype(float)


def epidemic(geography, weeks, seed=0):
    """Counts shaped (weeks, 1, places). Cases come in at random, and breed more nearby at a seasonal rate."""
    rng, counts = np.random.default_rng(seed), np.zeros((weeks + 1, len(geography.names)))
    spread = np.exp(-np.linalg.norm(geography.coordinates[:, None] - geography.coordinates, axis=2) / 4)
    introduced = 0.02 * rng.gamma(3, 1 / 3, len(spread))
    for week in range(weeks):
        bred = (0.9 + 0.3 * np.sin(2 * np.pi * week / 52)) * counts[week] @ (spread / spread.sum(axis=1)[:, None])
        counts[week + 1] = rng.poisson((introduced + bred) * rng.gamma(3, 1 / 3, len(spread)))
    return counts[1:, None]


def city_batch(counts):
    batch = panel_batch(counts, step=WEEK)
    streams = Labels(batch.labels["stream"].codes, list(STREAMS[: counts.shape[1]]))
    return replace(batch, labels=batch.labels | {"stream": streams})


def city_settings(forecast=None, **keys):
    keys = {"slice": "1w", "locations": "places.csv", "detectors": [{"kind": "burst"}], **keys}
    return settings_of(forecast={"target": "target", **(forecast or {})}, **keys)


def forecasts_of(counts, geography, **forecast):
    scan = CityScan(city_settings(forecast), geography)
    scan.add(city_batch(counts))
    return [scan.forecast() for _ in scan.close(MONDAY + len(counts) * WEEK)]
