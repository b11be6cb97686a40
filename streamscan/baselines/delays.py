"""The share of a slice's events that has been reported so far, for `reporting_delay`.

A slice's maturity m is how many later slices have had their reports. It is expected to hold its mean × F(m), and
F is one from the delay on (Noufaily et al. 2016; Salmon et al. 2015). When a slice goes from maturity m to m + 1,
and its count from n to n', that is one step in the reporting triangle. The chain-ladder estimate is

    F(m) = r(m) × r(m + 1) × ...,   with r(m) = Σ n / Σ n'

The sums fade with time, and are kept for each weekday of each series. Where they are small, r is near its prior:

    odds(r) = odds(weekday) × odds(series) / odds(all)
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.denominators import Denominators, Rescaling
from streamscan.baselines.mean.cycles import UNKNOWN_DAY
from streamscan.timeline.layout import Layout
from streamscan.timeline.slice import Slice

_MEMORY = 56  # slices
_PRIOR_EVENTS = 10.0  # that a prior is worth
_LEAST = 1e-3  # a share of zero would make a cell missing
_OUTLIER_Z = 3.0  # beyond it a revision, such as the backlog after an outage, loses weight
_LARGEST_DOUBT = 4.0
_UNSEEN = -1


class ReportedShares(Denominators):
    saved = ("indices", "maturities", "doubts", "errors", "updates")
    fills: ClassVar = {**Denominators.fills, "reported": np.nan, "sums": 0, "ratios": 1}
    term = "reported"

    def __init__(self, window: int, delay: int, phases: int) -> None:
        """Delays may differ between the `phases` of a cycle: seven for daily slices, and otherwise one."""
        super().__init__(window)
        self.delay, self.phases = delay, phases
        # Of the slices that may still be revised, each in the row of its index modulo their number:
        self.reported = np.zeros((delay, 0))
        self.indices, self.maturities = np.full((2, delay), _UNSEEN)
        self.sums = np.zeros((2, delay, phases, 0))  # Σ n and Σ n'
        self.ratios = np.ones((delay, phases, 0))  # r
        self.errors = np.zeros((2, delay))  # their ratio is the relative variance of a revision, beyond chance
        self.updates = np.zeros((delay, phases), dtype=np.int64)

    def begin(self, row: int, slice_: Slice, layout: Layout, counts: Floats) -> None:
        own, maturity = slice_.index % self.delay, min(slice_.maturity, self.delay)
        self.reported[own], self.indices[own], self.maturities[own] = counts, slice_.index, maturity
        self.sizes[row], self.doubts[row] = self._share(slice_.index, maturity), self._doubt(slice_.index, maturity)

    def revise(self, newest: int, slice_: Slice, layout: Layout) -> Iterator[Rescaling]:
        series = layout.locate(slice_.late)
        for age in range(self.delay, 0, -1):  # a leap over several maturities needs the later ratios first
            index, rows = slice_.index - age, slice_.late_age == age
            own = index % self.delay
            was, now = int(self.maturities[own]), min(age + slice_.maturity, self.delay)
            if self.indices[own] != index or was == _UNSEEN or (was == self.delay and not rows.any()):
                continue
            before = self.reported[own].copy()
            self.reported[own] += layout.sum(series[rows], slice_.late.count[rows])
            if now > was and self.updates[was + 1 : now].any(axis=1).all():
                self._learn(index, was, now, before, self.reported[own])
            self.maturities[own] = now = max(was, now)
            if age <= len(self.sizes):
                row = (newest + 1 - age) % len(self.sizes)
                size, doubt = self.sizes[row].copy(), np.nan_to_num(self.doubts[row])
                self.sizes[row], self.doubts[row] = self._share(index, now), self._doubt(index, now)
                change = float(np.nan_to_num(self.doubts[row]) - doubt)
                yield Rescaling(row, self.sizes[row] / np.where(size > 0, size, self.sizes[row]), change)

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        for maturity in range(self.delay):
            self._estimate(maturity)

    def _share(self, index: int, maturity: int) -> Floats:
        return np.maximum(self.ratios[maturity:, index % self.phases].prod(axis=0), _LEAST)

    def _doubt(self, index: int, maturity: int) -> float:
        """The squared relative error of a share: of its estimate, and of the revisions to come. NaN if unknown."""
        if not self.updates[maturity:].any(axis=1).all():
            return np.nan
        if maturity == self.delay:
            return 0.0
        seen, later = self.sums[:, maturity].sum(axis=(1, 2))
        estimate = max(1 - seen / (later + 1), 0) / (seen + 1)
        unseen_weekday = UNKNOWN_DAY * (self.updates[maturity, index % self.phases] == 0)
        return min(float(estimate + unseen_weekday + self._variance()[maturity:].sum()), _LARGEST_DOUBT)

    def _variance(self) -> Floats:
        return np.maximum(self.errors[0], 0) / np.maximum(self.errors[1], 1)

    def _learn(self, index: int, was: int, now: int, before: Floats, after: Floats) -> None:
        usable, phase = (before >= 0) & (after >= 0), index % self.phases
        after = after * self.ratios[was + 1 : now, phase].prod(axis=0)  # as it was one slice later
        before, after = np.where(usable, before, 0), np.where(usable, after, 0)
        weight, fading = 1.0 * usable, 1 - 1 / _MEMORY
        if self.updates[was, phase] >= 2:
            ratio = self.ratios[was, phase]
            expected, chance = ratio * after, ratio * (1 - ratio) * after
            if self.errors[1, was] and self.updates[was].sum() >= 2 * self.phases + 5:
                limit = _OUTLIER_Z * np.sqrt(chance + self._variance()[was] * expected**2 + 1)
                weight *= limit / np.maximum(np.abs(before - expected), limit)
            errors = ((weight * (before - expected)) ** 2 - chance).sum(), (expected**2).sum()
            self.errors[:, was] = fading * self.errors[:, was] + errors
        self.sums[:, was, phase] = fading**self.phases * self.sums[:, was, phase] + weight * np.stack([before, after])
        self.updates[was, phase] += 1
        self._estimate(was)

    def _estimate(self, maturity: int) -> None:
        sums = self.sums[:, maturity]
        overall = (sums[0].sum() + 1) / (sums[1].sum() + 1)
        weekdays, series = (_shrunk(sums.sum(axis=axis, keepdims=True), overall) for axis in (2, 1))
        odds = _odds(weekdays) * _odds(series) / _odds(overall)
        self.ratios[maturity] = np.minimum(_shrunk(sums, odds / (1 + odds)), 1)


def _shrunk(sums: Floats, prior: Floats | float) -> Floats:
    return (sums[0] + _PRIOR_EVENTS * prior) / (sums[1] + _PRIOR_EVENTS)


def _odds(share: Floats | float) -> Floats:
    share = np.clip(share, _LEAST, 1 - _LEAST)
    return share / (1 - share)
