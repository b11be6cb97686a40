"""The share of a slice's events that has been reported so far, for `reporting_delay`.

A slice's maturity m is how many later slices have had their reports. It is expected to hold its mean × F(m), and
F is one from the delay on (Noufaily et al. 2016; Salmon et al. 2015). When a slice goes from maturity m to m', and
its count from n to n', that is one diagonal of the reporting triangle:

    F(m) = Σ n / Σ (n' / F(m'))

The sums fade with time. They are kept for all series together, for each weekday, and for each series:

    odds(F) = odds(weekday) × odds(series) / odds(all)
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.denominators import Denominators, Revision
from streamscan.timeline.layout import Layout
from streamscan.timeline.slice import Slice

_MEMORY = 56  # slices
_PRIOR_EVENTS = 10.0  # that the share of all series is worth to one weekday or series
_LEAST = 1e-3  # a share of zero would make a cell missing
_OUTLIER_Z = 3.0  # beyond it a revision, such as the backlog after an outage, loses weight
_LARGEST_DOUBT = 4.0
_UNSEEN = -1


class ReportedShares(Denominators):
    """Sums have a first axis of two, for n and for n' / F(m'), and then one of maturities."""

    saved = ("indices", "maturities", "doubts", "pooled", "by_phase", "errors", "updates", "overall")
    fills: ClassVar = {**Denominators.fills, "reported": np.nan, "own": 0}
    term = "reported"

    def __init__(self, window: int, delay: int, phases: int) -> None:
        """Delays may differ between the `phases` of a cycle: seven for daily slices, and otherwise one."""
        super().__init__(window)
        self.delay, self.phases = delay, phases
        # Of the slices that may still be revised, each in the row of its index modulo their number:
        self.reported = np.zeros((delay, 0))
        self.indices, self.maturities = np.full((2, delay), _UNSEEN)
        self.doubts = np.zeros(window)  # for each row of the window; NaN while its share is unknown
        self.pooled, self.by_phase, self.own = (
            np.zeros((2, delay)),
            np.zeros((2, delay, phases)),
            np.zeros((2, delay, 0)),
        )
        self.errors = np.zeros((2, delay))  # their ratio is the relative variance of a revision, beyond chance
        self.updates = np.zeros(delay, dtype=np.int64)
        self.overall = np.ones(delay + 1)  # F of all series

    def begin(self, row: int, slice_: Slice, layout: Layout, counts: Floats) -> float:
        own, maturity = slice_.index % self.delay, min(slice_.maturity, self.delay)
        self.reported[own], self.indices[own], self.maturities[own] = counts, slice_.index, maturity
        self.sizes[row], self.doubts[row] = self._share(slice_.index, maturity), self._doubt(maturity)
        return float(np.nan_to_num(self.doubts[row]))

    def revise(self, newest: int, slice_: Slice, layout: Layout) -> Iterator[Revision]:
        series = layout.locate(slice_.late)
        for age in range(self.delay, 0, -1):  # F(m') first, since F(m) rests on it
            index, rows = slice_.index - age, slice_.late_age == age
            own = index % self.delay
            was, now = int(self.maturities[own]), min(age + slice_.maturity, self.delay)
            if self.indices[own] != index or was == _UNSEEN or (was == self.delay and not rows.any()):
                continue
            before = self.reported[own].copy()
            self.reported[own] += layout.sum(series[rows], slice_.late.count[rows])
            if now > was and not np.isnan(self._doubt(now)):
                self._learn(index, was, now, before, self.reported[own])
            self.maturities[own] = now = max(was, now)
            if age <= len(self.sizes):
                row = (newest + 1 - age) % len(self.sizes)
                size, doubt = self.sizes[row].copy(), np.nan_to_num(self.doubts[row])
                self.sizes[row], self.doubts[row] = self._share(index, now), self._doubt(now)
                change = float(np.nan_to_num(self.doubts[row]) - doubt)
                yield Revision(row, self.sizes[row] / np.where(size > 0, size, self.sizes[row]), change)

    def is_known(self, row: int) -> bool:
        return not np.isnan(self.doubts[row])

    def _share(self, index: int, maturity: int) -> Floats:
        if maturity == self.delay or not self.updates[maturity]:
            return np.ones(len(self.typical))
        overall = self.overall[maturity]
        odds = 1 / _odds(overall)
        for seen, final in (self.by_phase[:, maturity, index % self.phases], self.own[:, maturity]):
            odds = odds * _odds((seen + _PRIOR_EVENTS * overall) / (final + _PRIOR_EVENTS))
        return np.maximum(odds / (1 + odds), _LEAST)

    def _doubt(self, maturity: int) -> float:
        """The squared relative error of a share: of its estimate, and of the revisions to come. NaN if unknown."""
        if maturity == self.delay:
            return 0.0
        if not self.updates[maturity]:
            return np.nan
        estimate = (1 - self.overall[maturity]) / (self.pooled[0, maturity] + 1)
        return min(float(estimate + self._variance()[maturity:].sum()), _LARGEST_DOUBT)

    def _variance(self) -> Floats:
        return np.maximum(self.errors[0], 0) / np.maximum(self.errors[1], 1)

    def _learn(self, index: int, was: int, now: int, before: Floats, after: Floats) -> None:
        usable = (before >= 0) & (after >= 0)
        before, after, later = np.where(usable, before, 0), np.where(usable, after, 0), self._share(index, now)
        weight, fading = 1.0 * usable, 1 - 1 / _MEMORY
        if self.updates[was] >= 2 * self.phases:
            ratio = np.minimum(self._share(index, was) / later, 1)
            expected, chance = ratio * after, ratio * (1 - ratio) * after
            if self.updates[was] >= 3 * self.phases + 4:
                limit = _OUTLIER_Z * np.sqrt(chance + self._variance()[was] * expected**2 + 1)
                weight *= limit / np.maximum(np.abs(before - expected), limit)
            errors = ((weight * (before - expected)) ** 2 - chance).sum(), (expected**2).sum()
            self.errors[:, was] = fading * self.errors[:, was] + errors
        new, phase = weight * np.stack([before, after / later]), index % self.phases
        self.own[:, was] = fading * self.own[:, was] + new
        self.pooled[:, was] = fading * self.pooled[:, was] + new.sum(axis=1)
        self.by_phase[:, was, phase] = fading**self.phases * self.by_phase[:, was, phase] + new.sum(axis=1)
        self.overall[was] = min(
            (self.pooled[0, was] + self.overall[now]) / (self.pooled[1, was] + 1), self.overall[now]
        )
        self.updates[was] += 1


def _odds(share: Floats | float) -> Floats:
    share = np.clip(share, _LEAST, 1 - _LEAST)
    return share / (1 - share)
