"""Simulated feeds, each with one difficulty, for the ablation benchmark."""

from typing import NamedTuple

import numpy as np

from streamscan.config.units import DAY, HOUR, MINUTE, Duration
from tests.feeds import monitor_of, opened, panel_batch, scattered, slice_of

LENGTH = 4  # slices of a planted rise


class Feed(NamedTuple):
    mean: np.ndarray
    """Shape (slices, series)."""
    noise: np.ndarray
    judged_from: int
    step: int = DAY
    every: int = 60
    """Slices between false alarms."""
    size: float = 2.2
    """Of a planted rise, in standard deviations."""
    detector: str = "burst"


def gamma(rng, dispersion, shape):
    return rng.gamma(1 / dispersion, dispersion, shape)


def weekly(days, series=4):
    return np.outer(np.array([1.2, 1.1, 1, 1, 1.1, 0.8, 0.7])[np.arange(days) % 7], np.geomspace(30, 300, series))


def daily_curve(slices, step, series=2):
    day = np.arange(slices) * step / DAY
    return np.outer(np.exp(0.8 * np.cos(2 * np.pi * (day - 0.58))) * np.where(day % 7 >= 5, 0.6, 1), [2000] * series)


def seasons(rng):
    """Growth and a winter season, from the first year on."""
    years = np.arange(900)[:, None] / 365
    mean = weekly(900, 1) * np.exp(rng.uniform(-0.5, 0.9) * years + 0.6 * np.cos(2 * np.pi * (years + rng.random())))
    return Feed(mean, gamma(rng, 0.003, mean.shape), 28)


def young(rng):
    """Quarter-hours of a busy service, from its fourth day."""
    mean = daily_curve(96 * 20, 15 * MINUTE)
    return Feed(mean, gamma(rng, 0.001, mean.shape), 96 * 3, 15 * MINUTE, 200)


def heavy_tails(rng):
    mean = np.full((180, 20), 1200.0)
    return Feed(mean, np.exp(0.05 * rng.standard_t(4, mean.shape)), 28, every=365, size=3.5)


def short_history(rng):
    """The first three months of a noisy feed."""
    mean = weekly(90, 2)
    return Feed(mean, gamma(rng, 0.05, mean.shape), 28, every=200, size=3)


def wandering(rng):
    z = rng.standard_normal((900, 10))
    for day in range(1, len(z)):
        z[day] = 0.9 * z[day - 1] + 0.44 * z[day]
    return Feed(weekly(900, 10), np.exp(0.3 * z - 0.045), 100, every=120, size=4)


def clumps(rng):
    """Events come five at a time, on busy weekdays and quiet weekends."""
    mean = np.outer(np.where(np.arange(700) % 7 < 5, 200, 10), np.ones(4))
    return Feed(mean, gamma(rng, 4 / mean, mean.shape), 100)


def storms(rng):
    """Weather moves twenty series together."""
    mean = weekly(500, 20)
    return Feed(mean, gamma(rng, 0.05, (500, 1)) * np.ones(20), 60, size=3)


def blizzards(rng):
    """For a spatial scan: on a day in fifty, the whole map is thirty times as busy."""
    mean = weekly(400, 10) / 100
    return Feed(mean, np.where(rng.random((400, 1)) < 0.02, 30.0, 1.0) * np.ones(10), 60, size=3, detector="circle")


def after_calming(rng):
    mean = 100 * weekly(900)
    return Feed(mean, gamma(rng, np.where(np.arange(900) < 500, 0.1, 0.001)[:, None], mean.shape), 650, size=4)


def after_incidents(rng):
    """The first months hold a huge spike, an outbreak and an outage."""
    mean = weekly(400)
    noise = gamma(rng, 0.003, mean.shape)
    noise[rng.integers(3, 6), 0] *= 20_000
    noise[rng.integers(30, 40) :, 1][:20] *= 10
    noise[rng.integers(30, 40) :, 2][:70] = 0
    noise[rng.integers(30, 100, 6), 3] *= 5
    return Feed(mean, noise, 130)


def after_spikes(rng):
    """The first days of an hourly feed hold spikes."""
    mean = daily_curve(24 * 35, HOUR) / 20
    noise = gamma(rng, 0.003, mean.shape)
    noise[rng.integers(24 * 9, size=(3, 1)) + np.arange(3), rng.integers(2, size=(3, 1))] *= 20
    return Feed(mean, noise, 24 * 14, HOUR, 100)


def new_pattern(rng):
    """The weekend's events move to Monday."""
    mean = weekly(400)
    mean[140:] *= np.array([2.5, 1, 1, 1, 1, 0.2, 0.2])[np.arange(260) % 7, None]
    return Feed(mean, gamma(rng, 0.003, mean.shape), 180)


def clock_change(rng):
    """Office hours move by an hour on 8 March."""
    hour = np.arange(24 * 85)
    mean = np.where(((hour + (hour >= 24 * 62)) % 24 // 8 == 1)[:, None], 3000.0, 1000.0)
    return Feed(mean, gamma(rng, 0.001, mean.shape), 24 * 64, HOUR, 100)


FEEDS = {
    "seasons": (seasons, 5),
    "young": (young, 2),
    "heavy tails": (heavy_tails, 14),
    "short history": (short_history, 24),
    "wandering": (wandering, 3),
    "clumps": (clumps, 3),
    "storms": (storms, 3),
    "blizzards": (blizzards, 2),
    "after calming": (after_calming, 3),
    "after incidents": (after_incidents, 6),
    "after spikes": (after_spikes, 4),
    "new pattern": (new_pattern, 4),
    "clock change": (clock_change, 2),
}


def outcome(name):
    """False alarms over those allowed, and the share of planted rises that are found."""
    (make, seeds), totals = FEEDS[name], np.zeros(4)
    for rng in map(np.random.default_rng, range(seeds)):
        feed = make(rng)
        quiet, (slices, series) = rng.poisson(feed.mean * feed.noise), feed.mean.shape
        dispersion = np.mean((feed.noise[feed.judged_from :] - 1) ** 2, axis=0)
        dispersion = {"clumps": 4 / feed.mean, "blizzards": 0}.get(name, dispersion)
        deviation = np.sqrt(feed.mean + dispersion * feed.mean**2)
        plants = list(enumerate(range(feed.judged_from + 9, slices - LENGTH, max(11, 90 // series))))
        planted = quiet.copy()
        for n, first in plants:
            cells = slice(first, first + LENGTH), n % series
            planted[cells] += rng.poisson(feed.size * deviation[cells])
        keys = {
            "slice": str(Duration.of(feed.step)),
            "false_alarm_every": str(Duration.of(feed.step * feed.every)),
            "baseline": {"warmup": "3d"} if name == "young" else {},
            "detectors": [{"kind": feed.detector} | ({"by": ["location"]} if feed.detector == "burst" else {})],
        }
        alone, both = (
            list(monitor_of(scattered(series), **keys).run([panel_batch(x, feed.step)])) for x in (quiet, planted)
        )
        named = {(slice_of(a, feed.step), place) for a in both if a.status != "close" for place in a.locations}
        found = sum(any((first + j, f"p{n % series}") in named for j in range(LENGTH)) for n, first in plants)
        false_alarms = sum(slice_of(alert, feed.step) >= feed.judged_from for alert in opened(alone))
        totals += false_alarms, (slices - feed.judged_from) / feed.every, found, len(plants)
    return totals[::2] / totals[1::2]
