"""The recent normal scores of every cell: what the posterior conditions on, and what a fit learns from."""

from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.per_series import PerSeries
from streamscan.detectors.gp.model import MAX_CONTEXT

_TRAINING_CELLS = 200_000
_FEWEST_TRAINING_SLICES, _MOST_TRAINING_SLICES = 24, 256
_ENOUGH_SLICES = 8
_OUTLIER = 5.0
_STUCK = 1e-5


class ScoreHistory(PerSeries):
    saved = ("learn",)
    fills: ClassVar = {"scores": np.nan}

    def __init__(self, window: int, cells: int) -> None:
        self.window = window
        self.scores = np.full((window + MAX_CONTEXT, cells), np.nan, dtype=np.float32)
        self.learn = [False] * len(self.scores)

    def push(self, window: Floats, learn: bool, fit_in: int) -> None:
        """Add a slice by restating the whole window. Older slices are kept only for a fit in `fit_in` slices."""
        wanted = min(max(_TRAINING_CELLS // max(window[0].size, 1), _FEWEST_TRAINING_SLICES), _MOST_TRAINING_SLICES)
        past = self.scores[: len(self.scores) + 1 - self.window][-max(MAX_CONTEXT, wanted - max(fit_in, 0)) :]
        self.scores = np.concatenate([past, window.reshape(self.window, -1)], dtype=np.float32)
        self.learn = [*self.learn, learn][-len(self.scores) :]

    def context(self, slices: int) -> Floats:
        """The slices before the window. An incident in them counts as missing, or its end would look like one."""
        scores = self.scores[-self.window - slices : -self.window].astype(np.float64)
        return np.where(np.abs(scores) > _OUTLIER, np.nan, scores)

    def training(self) -> Floats:
        """Shape (slices, cells). The window stays out if there is enough before it."""
        scores = np.where(np.array(self.learn)[:, None], self.scores, np.nan)
        scores[:, ~(np.abs(scores) > _STUCK).any(axis=0)] = np.nan  # a series that never moves shows no noise
        before = scores[: -self.window]
        return before if np.isfinite(before).any(axis=1).sum() >= _ENOUGH_SLICES else scores

    def coverage(self) -> int:
        """The most cells that a recent slice had."""
        return int(np.isfinite(self.scores[-self.window - MAX_CONTEXT :]).sum(axis=1).max())

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        # A grid cell that has never had an event was as quiet as expected.
        empty = sibling >= 0
        if empty.any():
            self.scores[:, empty] = np.where(np.isfinite(self.scores).any(axis=1), 0.0, np.nan)[:, None]
