"""An additive seasonal profile for each cell, keeping only what repeats."""

from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.seasons import Cycle

_TINY = 1e-300
_CLEAR = 0.9  # agreement at which a cell's pattern counts, however flat the others are


class Offsets(PerSeries):
    """Learned a whole cycle at a time, as departures from that cycle's own mean, so that the level cannot leak in.

    Odd and even cycles are kept apart: a pattern is believed as far as the two agree.
    """

    saved = ("lessons", "recent")
    fills: ClassVar = dict.fromkeys(("offset", "sums", "weights", "cycle_sums", "cycle_seen"), 0)

    def __init__(self, cycle: Cycle, level_decay: float) -> None:
        self.cycle = cycle
        self.level_decay = level_decay
        self.lessons = 0
        self.recent = np.zeros(cycle.bins)  # the weight that the level gives each bin
        self.offset, self.cycle_sums, self.cycle_seen = np.zeros((3, cycle.bins, 0))
        self.sums, self.weights = np.zeros((2, 2, cycle.bins, 0))

    def learn(self, bin_: int, values: Floats, scale: Floats) -> Floats | float:
        """Take in a slice, NaN where missing. Returns how much of each level the profile has taken over.

        `scale` (streams, places) puts the cells of a stream on one footing, so that a loud one cannot sway the rest.
        """
        self.cycle_sums[bin_] += np.nan_to_num(values)
        self.cycle_seen[bin_] += np.isfinite(values)
        self.recent *= self.level_decay
        self.recent[bin_] += 1
        self.lessons += 1
        if self.lessons % self.cycle.slices or not len(values):
            return 0.0
        seen = self.cycle_seen
        mean = (self.cycle_sums - seen * self.offset).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        half = self.lessons // self.cycle.slices % 2
        self.sums *= self.cycle.decay
        self.weights *= self.cycle.decay
        self.sums[half] += self.cycle_sums - seen * mean
        self.weights[half] += seen
        self.cycle_sums[:] = self.cycle_seen[:] = 0
        streams = zip(*(np.split(cells, len(scale), axis=2) for cells in (self.sums, self.weights)), scale, strict=True)
        old, self.offset = self.offset, np.hstack([unit * self._profile(sums / unit, n) for sums, n, unit in streams])
        weight = self.recent[:, None] * self.weights.sum(axis=0)
        return (weight * (self.offset - old)).sum(axis=0) / (weight.sum(axis=0) + _TINY)

    def _profile(self, sums: Floats, weights: Floats) -> Floats:
        """Each smoother, from coarse to fine, explains what is left: first for the whole stream, then by cell."""
        whole, kept = np.zeros((2, *sums.shape[1:]))
        for pooled in (True, False) if sums.shape[2] > 1 else (False,):
            for stage, smoother in enumerate(self.cycle.smoothers):
                left = [sums - weights * whole, weights]
                if pooled:
                    left = [cells.sum(axis=2, keepdims=True) for cells in left]
                pattern = _repeating(smoother @ left[0], smoother @ left[1])
                whole += pattern
                if stage >= self.cycle.nuisance:
                    kept += pattern
        return kept


def _repeating(sums: Floats, weights: Floats) -> Floats:
    """The mean by bin and cell of both halves (2, bins, cells), shrunk by the share of it that is noise."""
    both = weights.min(axis=0) > 0
    odd, even = np.where(both, sums / (weights + _TINY), 0.0)
    power = ((odd + even) ** 2 / 4).sum(axis=0)
    if not power.any():
        return np.zeros(both.shape)
    agreement = np.maximum((odd * even).sum(axis=0) / (power + _TINY), -1)
    # The ratio is biased low for few bins, which errs toward no season.
    shared = max(float(agreement[power > 0].mean()), 0.0)
    belief = np.where(agreement > _CLEAR, agreement, shared)
    return belief * sums.sum(axis=0) / (weights.sum(axis=0) + _TINY)
