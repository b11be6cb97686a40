"""Builds monitors and synthetic feeds for tests and benchmarks."""

import numpy as np

from streamscan.config.load import load_config
from streamscan.config.units import DAY
from streamscan.ingest.batch import Batch, Labels
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore

MONDAY = int(np.datetime64("2020-01-06", "ms").astype(np.int64))


def settings_of(**keys):
    return load_config({"monitors": [{"name": "test", "slice": "1d", **keys}]}).monitors[0]


def monitor_of(geography=None, **keys):
    return MonitorCore(settings_of(**keys), geography)


def batch_of(time, count=1.0, **columns):
    """Columns of text become labels, and columns of numbers numbers. A single value is repeated."""
    time = np.asarray(time, dtype=np.int64)
    labels, numbers = {}, {}
    for name, column in {"stream": "", "location": "", **columns}.items():
        values = np.broadcast_to(np.asarray(column), time.shape)
        if values.dtype.kind in "UO":
            labels[name] = Labels.of(values.tolist())
        else:
            numbers[name] = values.astype(float)
    return Batch(time, np.broadcast_to(np.asarray(count, dtype=float), time.shape).copy(), labels, numbers)


def panel_batch(counts, step=DAY, start=MONDAY, **numbers):
    """A row for every cell of `counts`, shaped (slices,), (slices, places) or (slices, streams, places).

    Places are p0, p1, ... and streams s0, s1, ... `numbers` are broadcast to the same shape.
    """
    counts = np.asarray(counts, dtype=float)
    cube = counts.reshape(len(counts), -1, counts.shape[-1] if counts.ndim > 1 else 1)
    slices, stream, place = (axis.ravel() for axis in np.indices(cube.shape))
    labels = {
        "stream": Labels(stream, [f"s{i}" for i in range(cube.shape[1])]),
        "location": Labels(place, [f"p{i}" for i in range(cube.shape[2])]),
    }
    columns = {name: np.broadcast_to(column, counts.shape).astype(float).ravel() for name, column in numbers.items()}
    return Batch(start + slices * step, cube.ravel(), labels, columns)


def scattered(places, seed=0, **more):
    """Places p0, p1, ... uniform on a 100 x 100 square."""
    coordinates = np.random.default_rng(seed).uniform(0, 100, (places, 2))
    return Geography([f"p{i}" for i in range(places)], coordinates, **more)


def opened(alerts):
    return [alert for alert in alerts if alert.status == "open"]


def slice_of(alert, step=DAY, start=MONDAY):
    """The number of the slice whose scan raised the alert."""
    return (int(np.datetime64(alert.time[:-1], "ms").astype(np.int64)) - start) // step - 1


QUIET_KINDS = ("poisson", "overdispersed", "seasonal", "sparse", "correlated")


def quiet_counts(kind, days, geography, seed=0):
    """Daily counts with nothing to find, shaped (days, places)."""
    rng = np.random.default_rng(seed)
    places, day = len(geography.names), np.arange(days)
    mean = np.tile((rng.gamma(2, 3, places) + 0.3) * (0.02 if kind == "sparse" else 1), (days, 1))
    if kind == "overdispersed":
        mean *= rng.gamma(1 / 0.3, 0.3, mean.shape)
    if kind == "seasonal":  # a shared week, a weekend habit of each place's own, and slow drift
        weekend = np.where(day[:, None] % 7 >= 5, rng.uniform(0.6, 1.4, places), 1)
        week = np.array([1.2, 1.1, 1.0, 1.0, 1.1, 0.8, 0.7])[day % 7] * (1 + 0.2 * np.sin(day / 200))
        mean *= weekend * week[:, None]
    if kind == "correlated":  # a new smooth random field every day
        gaps = np.linalg.norm(geography.coordinates[:, None] - geography.coordinates, axis=2)
        root = np.linalg.cholesky(np.exp(-0.5 * (gaps / 20) ** 2) + 1e-6 * np.eye(places))
        mean *= np.exp(0.3 * rng.standard_normal(mean.shape) @ root.T - 0.045)
    return rng.poisson(mean)


def daily_curve(slices, step):
    """Three times as busy at noon as at midnight."""
    return 1 - 0.5 * np.cos(2 * np.pi * np.arange(slices) * step / DAY)


def wandering(rng, slices, persistence, deviation):
    """A factor whose logarithm is an AR(1) process."""
    level = rng.normal(0, deviation, slices)
    for t in range(1, slices):
        level[t] = persistence * level[t - 1] + np.sqrt(1 - persistence**2) * level[t]
    return np.exp(level)
