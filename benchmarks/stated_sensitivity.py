"""Whether a monitor finds what it says that it can.

An hourly feed with a daily cycle runs through the default detectors up to some age. The rise that `burst` then says it
finds half the time is planted in 15 different continuations, for as long as it says. Each cell is the share found by
the end of the rise, over 12 feeds that stop at different hours. The warm-up is two weeks. The plain feed has 4% of
noise on about 3,000 events. The wandering one adds a level that varies by 20% and keeps 97% of that from hour to hour.
In the spiky one, an hour in 25 is two to six times as high.
"""

import numpy as np

from streamscan.config.units import HOUR
from tests.feeds import MONDAY, daily_curve, monitor_of, panel_batch, slice_of

FEEDS = ("plain", "wandering", "spiky")
AGES = {"warm-up": 14, "month": 30, "year": 365}
_TRIALS = 15


def draw(rng, feed, first, slices, level):
    """Counts, and the logarithm of the level that they end with."""
    mean = 3000 * daily_curve(first + slices, HOUR)[first:] * rng.lognormal(0, 0.04, slices)
    for t in range(slices * (feed == "wandering")):
        level = 0.97 * level + rng.normal(0, 0.2 * np.sqrt(1 - 0.97**2))
        mean[t] *= np.exp(level)
    if feed == "spiky":
        mean *= np.where(rng.random(slices) < 0.04, rng.uniform(2, 6, slices), 1)
    return mean, level


def share_found(feed, age, seeds):
    found = []
    for seed in range(seeds):
        rng, monitor, now = np.random.default_rng(seed), monitor_of(slice="1h"), 24 * AGES[age] + 2 + 7 * seed % 24
        mean, level = draw(rng, feed, 0, now, 0.0)
        list(monitor.run([panel_batch(rng.poisson(mean), HOUR)]))
        stated, snapshot = monitor.status().detectors[0].sensitivity, monitor.snapshot()
        for _ in range(_TRIALS):
            trial = monitor_of(slice="1h")
            trial.restore(snapshot)
            counts = rng.poisson(stated.ratio * draw(rng, feed, now, stated.slices, level)[0])
            alerts = trial.run([panel_batch(counts, HOUR, MONDAY + now * HOUR)])
            found.append(
                any(a.direction == "high" and a.status != "close" and slice_of(a, HOUR) >= now for a in alerts)
            )
    return np.mean(found)


def measure():
    return [
        {"Feed": feed.capitalize()}
        | {
            f"After the {age}" if age == "warm-up" else f"After a {age}": f"{share_found(feed, age, 12):.0%}"
            for age in AGES
        }
        for feed in FEEDS
    ]
