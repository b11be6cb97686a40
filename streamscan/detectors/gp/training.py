"""Chooses the scores that a fit learns from, so that its cost does not grow with the map or the stream."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from streamscan.arrays import Bools, Floats, Ints

MOST_DENSE_CELLS = 600

_CLIP = 4.0  # an incident must not decide what is normal
_PATCH, _PATCHES = 100, 4
_RUN = 32
_MOST_SLICES = 128
_MOST_SCATTERED_PLACES, _MOST_SCATTERED_CELLS, _MOST_SCATTERED_GRID = 500, 4000, 10_000


@dataclass(frozen=True)
class TrainingSet:
    times: Ints
    points: Floats
    scores: Floats
    """Shape (runs, times, points). Runs count as independent. A sample with missing cells (NaN) has one run."""


def samples(scores: Floats, points: Floats) -> list[TrainingSet]:
    """Patches of a full grid if at least half of the places form one, or else the latest cells of one region.

    `scores` is (slices, places), with at least one number in it.
    """
    seen = ~np.isnan(scores)
    times = np.flatnonzero(seen.any(axis=1))
    scores, seen = np.clip(scores[times], -_CLIP, _CLIP).astype(np.float64), seen[times]
    activity = np.nansum(scores**2, axis=0)
    if 2 * seen.all(axis=0).sum() < seen.any(axis=0).sum():
        return [_scattered(scores, times, points, int(activity.argmax()))]

    # Short runs of consecutive slices share one small covariance.
    unbroken = times[-1] - times[0] < len(times)
    runs = -(-len(times) // _RUN) if unbroken else 1
    length = min(len(times) // runs, _MOST_SLICES)
    cube = scores[-runs * length :].reshape(runs, length, -1)
    patches = _patches(points, seen.sum(axis=0) == len(times), activity)
    return [TrainingSet(times[-length:], points[patch], cube[:, :, patch]) for patch in patches]


def spacing(points: Floats) -> float:
    """The typical distance from a place to the next."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2 or not points.shape[1]:
        return 1.0
    return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))


def _scattered(scores: Floats, times: Ints, points: Floats, centre: int) -> TrainingSet:
    region = _around(points, np.isfinite(scores).sum(axis=0) > 0, centre, _MOST_SCATTERED_PLACES)
    cells = np.cumsum(np.isfinite(scores[::-1, region]).sum(axis=1))
    # Interpolation costs by the slice, and a dense solve by the cell.
    interpolated = min((cells <= _MOST_SCATTERED_CELLS).sum(), _MOST_SCATTERED_GRID // len(region), 2 * _MOST_SLICES)
    latest = max(interpolated, (cells <= MOST_DENSE_CELLS).sum())
    region = region[np.isfinite(scores[-latest:, region]).any(axis=0)]
    return TrainingSet(times[-latest:], points[region], scores[None, -latest:, region])


def _patches(points: Floats, usable: Bools, activity: Floats) -> list[Ints]:
    """Disjoint groups of nearby places: where scores vary, and far from each other."""
    if usable.sum() <= 2 * _PATCH:
        return [np.flatnonzero(usable)]
    patches, distance, free = [], np.ones(len(points)), usable.copy()
    for number in range(min(_PATCHES, usable.sum() // _PATCH)):
        centre = int(np.where(free, activity * distance, -1).argmax())
        patches.append(_around(points, free, centre, _PATCH))
        free[patches[-1]] = False
        away = np.linalg.norm(points - points[centre], axis=1)
        distance = np.minimum(distance, away) if number else away
    return patches


def _around(points: Floats, usable: Bools, centre: int, count: int) -> Ints:
    places = np.flatnonzero(usable)
    return places[np.argsort(np.linalg.norm(points[places] - points[centre], axis=1), kind="stable")[:count]]
