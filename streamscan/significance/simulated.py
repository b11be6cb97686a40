"""A null distribution from Monte Carlo, kept fresh as the model moves and extended by a fitted tail."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamscan.arrays import Floats
from streamscan.state import Stateful

Simulate = Callable[[int, int], Floats]
"""(runs, length) -> the top scores of `length` consecutive quiet slices in each of `runs` independent runs."""

_TAIL_SHARE = 0.05
_FEWEST_ABOVE = 40  # with fewer simulated scores above a level, the fitted tail speaks instead
_BATCHES = 8
_RESET_BEYOND = 1.5
_ORDINARY = 0.2  # real scores are compared with simulated ones at this upper quantile, where incidents are few
_INCIDENT_P = 1e-3
_LEAST_INFLATION, _MOST_INFLATION = 0.9, 1.15
_PRIOR_SCANS, _MEMORY_SCANS = 150, 1500


def has_moved(old: Sequence[float], new: Sequence[float]) -> bool:
    """Whether scores that were simulated under one signature are of no use under the other."""
    return len(old) != len(new) or any(max(pair) > _RESET_BEYOND * min(pair) for pair in zip(old, new, strict=True))


class SimulatedNull(Stateful):
    """For a top score on the scale of a log-likelihood ratio.

    Overlapping windows make one fluke last several slices, and those are one incident. So the simulation runs
    through consecutive slices, and the threshold counts onsets.
    """

    saved = ("scores", "signature", "refreshed", "inflation", "compared")

    def __init__(self, window: int, patience: int, size: int = 4096, lifetime: int = 256) -> None:
        """Keeps about `size` scores, and renews them in the course of `lifetime` slices."""
        self.patience = patience
        self.length = 1 if window == 1 else min(4 * window, max(32, 2 * patience + 2))
        self.runs = max(1, round(size / _BATCHES / self.length))
        self.first_runs = self.runs * _BATCHES // 2
        self.interval = max(1, lifetime // _BATCHES)
        self.scores = np.zeros((0, self.length))
        self.signature: list[float] = []
        self.refreshed = 0
        self.inflation = 1.0
        """Real top scores over simulated ones. Only a value above one has an effect."""
        self.compared = 0
        self._fit()

    def refresh(self, slice_index: int, simulate: Simulate, *signature: float, step: int | None = None) -> None:
        """Call with every scan. `signature` holds positive sizes that shape the null, such as the number of cells
        or a fit's serial number as a power of two. When one changes by half, the old scores are discarded.

        With `step`, scores are renewed at the same pace but about that many runs at a time, so that no scan waits long.
        """
        runs = self.runs if step is None else min(max(step, math.ceil(self.runs / self.interval)), self.runs)
        if has_moved(self.signature, signature) or not len(self.scores):
            self.adopt(slice_index, simulate(self.first_runs, self.length), signature)
        elif (slice_index - self.refreshed) * self.runs >= self.interval * runs:
            scores = np.concatenate([self.scores, simulate(runs, self.length)])
            self.adopt(slice_index, scores[-self.runs * _BATCHES :], self.signature)

    def adopt(self, slice_index: int, scores: Floats, signature: Sequence[float]) -> None:
        """Replace the scores with these (runs, length), which may have been simulated elsewhere."""
        self.scores, self.signature, self.refreshed = scores, list(signature), slice_index
        self._fit()

    def discard(self) -> None:
        """The model has changed: the next `refresh` starts again."""
        self.scores = self.scores[:0]

    def compare(self, score: float) -> None:
        """No model catches every correlation, and what it misses lifts all scores: follow that, within limits."""
        level = self._quantile(_ORDINARY)
        if level < 1 or self.p_value(score) < _INCIDENT_P:
            return
        self.compared += 1
        surplus = (score > level * self.inflation) / _ORDINARY - 1
        # A Robbins-Monro step. The share of scores above a level falls by about e with each unit.
        step = surplus / level / min(_PRIOR_SCANS + self.compared, _MEMORY_SCANS)
        self.inflation = min(max(self.inflation + step, _LEAST_INFLATION), _MOST_INFLATION)

    def p_value(self, score: float) -> float:
        score /= max(1.0, self.inflation)
        above = len(self._sorted) - int(np.searchsorted(self._sorted, score))
        if above >= _FEWEST_ABOVE or score <= self._base:
            return (above + 1) / (len(self._sorted) + 1)
        return min(self._share * math.exp(self._log_tail(score)), (_FEWEST_ABOVE + 1) / (len(self._sorted) + 1))

    def threshold(self, rate: float) -> float:
        if rate not in self._thresholds:
            self._thresholds[rate] = self._quantile(min(0.5, rate / self._onset_share(rate)))
        return self._thresholds[rate] * max(1.0, self.inflation)

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._fit()

    def _fit(self) -> None:
        """Above a high quantile the survival function is taken to fall as score^shape × exp(-slope × score).

        For a true likelihood ratio the slope is one, and the shape grows with the freedom of the search. Fixing
        the slope leaves one parameter, which a few hundred scores determine well.
        """
        self._thresholds: dict[float, float] = {}
        self._sorted = np.sort(self.scores, axis=None)
        self._base, self._share, self._shape, self._slope = 0.0, 1.0, 0.0, 1.0
        if not len(self._sorted):
            return
        self._base = max(float(self._sorted[int(len(self._sorted) * (1 - _TAIL_SHARE))]), 1e-9)
        excess = self._sorted[self._sorted > self._base] - self._base
        self._share = max(len(excess), 1) / len(self._sorted)
        if len(excess) < 10:
            return
        grid = np.linspace(0, 60, 601)
        shapes = np.linspace(-0.5, 0.6 * self._base, 40)[:, None]
        means = np.asarray(np.trapezoid((1 + grid / self._base) ** shapes * np.exp(-grid), grid))
        self._shape = float(np.interp(excess.mean(), means, shapes[:, 0]))
        # A tail that no shape explains is stretched to fit.
        self._slope = float(np.clip(excess.mean(), means[0], means[-1]) / excess.mean())

    def _log_tail(self, score: float) -> float:
        excess = self._slope * (score - self._base)
        return self._shape * math.log1p(excess / self._base) - excess

    def _quantile(self, p: float) -> float:
        if p * len(self._sorted) >= 4 * _FEWEST_ABOVE or p >= self._share:
            return float(self._sorted[int(len(self._sorted) * (1 - p))]) * (1 + 1e-9)
        low, high = self._base, self._base + 2000 / self._slope
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if self._log_tail(middle) > math.log(p / self._share) else (low, middle)
        return high

    def _onset_share(self, rate: float) -> float:
        """The share of alarming slices that open an incident rather than continue one."""
        if self.length <= self.patience:
            return 1.0
        p = min(0.25, max(1.5 * rate, 3 * _FEWEST_ABOVE / len(self._sorted)))
        over = self.scores > self._sorted[int(len(self._sorted) * (1 - p))]
        before = np.lib.stride_tricks.sliding_window_view(over[:, :-1], self.patience, axis=1).any(axis=2)
        alarms = over[:, self.patience :]
        share = ((alarms & ~before).sum() + 1) / (alarms.sum() + 1)
        # Unrelated alarms also follow each other by chance, and each opens an incident of its own.
        return float(min(1.0, share / (1 - p * share) ** self.patience))
