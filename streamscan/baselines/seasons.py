"""Multiplicative profiles for the time of day, the day of the week and the time of year."""

import math
from datetime import datetime
from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.profile import block_smoother, circular_smoother, fit_profile
from streamscan.config.baseline import SEASON_LENGTH, Season
from streamscan.config.units import DAY, HOUR, YEAR

_MEMORY_CYCLES = {"day": 28, "week": 26, "year": 6}


class Cycle:
    """The bins of one season, and the scales on which its profile may vary."""

    def __init__(self, season: Season, slice_ms: int, beside_day: bool) -> None:
        self.season = season
        self.slices = round(SEASON_LENGTH[season] / slice_ms)
        self.decay = math.exp(-1 / _MEMORY_CYCLES[season])
        self.nuisance = 0
        if season == "day":
            self.bins = min(288, DAY // slice_ms)
            # Schedules change on the hour, and smoothing across such an edge would fill the night with events.
            by_hour, by_quarter = (block_smoother(self.bins, parts) for parts in (24, 96))
            self.smoothers = [by_hour, *self._widths(self.bins / 8)]
            if self.bins > 24:
                self.smoothers[-1:-1] = [circular_smoother(self.bins, self.bins / 24), by_quarter]
        elif season == "year":
            self.bins = min(52, YEAR // slice_ms)
            self.smoothers = self._widths(self.bins / 8, self.bins / 24)
        else:
            hours = max(1, DAY // max(HOUR, slice_ms)) if beside_day else 1
            self.bins = 7 * hours
            self.smoothers = [block_smoother(self.bins, 7)]
            if hours > 1:  # a weekend has its own shape of day; the shape that all days share is not ours
                same_hour = np.tile(np.eye(hours), (7, 7))
                self.smoothers, self.nuisance = [same_hour, *self.smoothers, *self._widths(hours / 8)], 1

    def bin(self, local: datetime) -> int:
        seconds = local.hour * 3600 + local.minute * 60 + local.second
        if self.season == "day":
            return seconds * self.bins // 86_400
        if self.season == "week":
            return (local.weekday() * 86_400 + seconds) * self.bins // (7 * 86_400)
        if self.bins <= 12:
            return (local.month - 1) * self.bins // 12
        return (local.timetuple().tm_yday - 1) * self.bins // 366

    def _widths(self, *widths: float) -> list[Floats]:
        return [circular_smoother(self.bins, width) for width in (*(w for w in widths if w > 1.5), 1)]


class Profile(PerSeries):
    """Learned a whole cycle at a time, as ratios to that cycle's own mean, so that the level cannot leak in."""

    saved = ("lessons", "recent")
    fills: ClassVar = {"factor": 1, "counts": 0, "flat": 0, "cycle_counts": 0, "cycle_seen": 0}
    watched = ("cycle_seen",)

    def __init__(self, cycle: Cycle, level_decay: float) -> None:
        self.cycle = cycle
        self.level_decay = level_decay
        self.lessons = 0
        self.recent = np.zeros(cycle.bins)  # the weight that the level's kernel gives each bin
        self.factor = np.ones((cycle.bins, 0), dtype=np.float32)
        self.counts, self.flat = (np.zeros((2, cycle.bins, 0), dtype=np.float32) for _ in range(2))
        self.cycle_counts = np.zeros((cycle.bins, 0))
        self.cycle_seen = np.zeros((cycle.bins, 0), dtype=np.float32)

    def learn(self, bin_: int, counts: Floats, seen: Floats, group: Ints) -> Floats | None:
        """Take in a slice. When that completes a cycle, refit, and return the factors that were replaced."""
        self.cycle_counts[bin_] += counts
        self.cycle_seen[bin_] += seen
        self.recent *= self.level_decay
        self.recent[bin_] += 1
        self.lessons += 1
        if self.lessons % self.cycle.slices or not len(group):
            return None
        whole = self.cycle_seen.sum(axis=0) > 0.75 * self.cycle.slices
        exposure = self.cycle_seen * self.factor + 1e-30
        # One spike must not set the cycle's level, or every other bin would look like a dip.
        ceiling = 4 * np.quantile(self.cycle_counts / exposure, 0.9, axis=0) * exposure + 3
        level = np.minimum(self.cycle_counts, ceiling).sum(axis=0) / exposure.sum(axis=0)
        half = self.lessons // self.cycle.slices % 2
        self.counts *= self.cycle.decay
        self.flat *= self.cycle.decay
        self.counts[half] += self.cycle_counts * whole
        self.flat[half] += self.cycle_seen * level * whole
        self.cycle_counts[:] = self.cycle_seen[:] = 0
        old = self.factor.astype(np.float64)
        history = self.counts.astype(np.float64), self.flat.astype(np.float64)
        self.factor = fit_profile(*history, group, self.cycle.smoothers, self.cycle.nuisance).astype(np.float32)
        return old

    def lend(self, new: Ints, group: Ints) -> None:
        """Start new series with the mean profile of their stream."""
        siblings = np.isin(group, group[new])
        siblings[new] = False
        streams = group[siblings]
        heirs = new[np.isin(group[new], streams)]
        if len(heirs):
            sums = np.array([np.bincount(streams, row)[group[heirs]] for row in self.factor[:, siblings]])
            self.factor[:, heirs] = sums / np.bincount(streams)[group[heirs]]
