"""Too many events, or too few, in a recent window of one series.

The scan statistic of Turner, Ghahramani and Bottone (2010), on slices and against the shared baseline.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats, Ints
from streamscan.config.detector import BurstSettings
from streamscan.detectors.base import Context, Progress
from streamscan.detectors.temporal.detector import TemporalDetector
from streamscan.detectors.temporal.windows import best_lengths, burst_lengths, nearest
from streamscan.scans.bursts import (
    burst_deviances,
    burst_margins,
    critical_table,
    independent_tests,
    share_able_to_drop,
)
from streamscan.significance.history import TypicalPeaks


class Burst(TemporalDetector):
    """Scans the given `window`; or for each series the best one for `increase`; or else a ladder of them."""

    saved = ("typical",)

    def __init__(self, settings: BurstSettings, context: Context) -> None:
        self.settings = settings
        fixed = context.window(settings, default=1)
        learning = context.monitor.baseline.in_slices(context.monitor.slice, fixed)
        lengths = burst_lengths(settings, learning, fixed)
        super().__init__(settings, context, learning, lengths, needs=fixed)
        self.typical = TypicalPeaks(len(lengths), context.rate)
        self._limits = float(settings.min_count), float(settings.min_ratio)
        self._cramped = 0

    def scan(self) -> float | None:
        if not self.baseline.ready:
            return None
        counts, exposure, self._dispersion = self.baseline.sums()
        self._sums = counts, exposure
        tests = self._choose_windows()
        if self.context.monitor.calibration == "history":
            return self._scan_for_ranking()
        self._tabulate(tests)
        top = 0.0
        for sign in self._signs():
            top = max(top, self._rarities(sign, top, top_only=True)[0].max(initial=0))
        return float(top)

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        (counts, exposure), found = self._sums, []
        lengths = np.minimum(self.baseline.window.lengths, self.baseline.reach).tolist()
        starts = [self.context.calendar.start(self.slice.index + 1 - length) for length in lengths]
        for sign in self._signs():
            if self.context.monitor.calibration == "history":
                scores, rungs = self._deviances[sign].max(axis=0), self._deviances[sign].argmax(axis=0)
            else:
                scores, rungs = self._rarities(sign, max(threshold, 0.0), top_only=False)
            for i in np.flatnonzero(scores > max(threshold, 0.0)).tolist():
                rung = rungs[i]
                expected = exposure[rung, i] * self.baseline.level.rate[i]
                found.append(
                    self._detection(i, float(scores[i]), sign, starts[rung], float(counts[rung, i]), float(expected))
                )
        return sorted(found, key=lambda detection: -detection.score)[:limit]

    def progress(self) -> Progress:
        progress = super().progress()
        if not self._cramped:
            return progress
        advice = (
            f"{self._cramped:,} series need a window longer than {self.window} slices to detect "
            f"`increase: {self.settings.increase:g}` soonest; a longer `bandwidth` or `slice` allows one"
        )
        return replace(progress, warnings=[*progress.warnings, advice])

    def _signs(self) -> list[int]:
        return [sign for sign in self.settings.signs if sign > 0 or not self.slice.partial]

    def _choose_windows(self) -> float:
        """Set the window lengths that each series scans. Returns how many tests share the budget."""
        lengths, scannable = self.baseline.window.lengths, self.baseline.scannable()
        available = int(np.searchsorted(lengths, len(self.baseline.untaught), side="right"))
        tests = max(1, int(scannable.sum())) * sum(
            1 if sign > 0 else self._able_to_drop() for sign in self.settings.signs
        )
        if not self.baseline.learning.confidence:
            # A series cannot open an incident while it has one, which leaves some budget to spend.
            tests = tests * max(0.5, 1 - self.context.rate / tests * (self.patience + 1))
        self._rungs = np.zeros((2, len(scannable)), dtype=np.int64)
        if self.settings.window:
            self._rungs[0], self._rungs[1] = len(lengths) - 1, len(lengths)
        elif self.settings.increase:
            rate, _, dispersion = self._model(sign=1)
            wanted = best_lengths(self.settings.increase, rate / (1 + dispersion[0] * rate), self.context.rate / tests)
            self._cramped = int((wanted > 2 * self.window).sum())
            self._rungs[0] = nearest(lengths[:available], wanted)
            self._rungs[1] = self._rungs[0] + 1
        else:
            self._rungs[1] = available
            provable = self.baseline.learning.confidence
            tests *= available if provable else independent_tests(available, self.context.rate / tests / available)
        self._rungs[1] *= scannable
        return tests

    def _able_to_drop(self) -> float:
        """The share of low-side tests that can fire at all: where little is expected, not even zero is rare."""
        if self.baseline.learning.confidence or self.settings.increase:
            return 1.0
        rate, uncertainty, dispersion = self._model(sign=-1)
        rungs = slice(-1, None) if self.settings.window else slice(None)
        return share_able_to_drop(self._sums[1][rungs], rate, uncertainty, dispersion[rungs], self.context.rate)

    def _tabulate(self, tests: float) -> None:
        # Tables are made for rounded budgets, so that they can be reused; the score makes up the difference.
        tabulated = math.exp(round(4 * math.log(self.context.rate / tests)) / 4)
        self._offset = -math.log(tabulated * tests)
        self._tables = _tables(
            tuple(self.baseline.window.lengths.tolist()), tabulated, not self.baseline.learning.confidence
        )

    def _scan_for_ranking(self) -> float:
        """Spikes would let the shortest window always win, so each length is scaled by its own past peaks."""
        lengths = self.baseline.window.lengths
        raw = {
            sign: burst_deviances(*self._sums, *self._model(sign), lengths, self._rungs, sign, *self._limits)
            for sign in self._signs()
        }
        weights, tops = self.typical.weights(), np.zeros(len(lengths))
        for scores in raw.values():
            tops = np.maximum(tops, scores.max(axis=1, initial=0))
        self._deviances = {sign: scores * weights[:, None] for sign, scores in raw.items()}
        if self.slice.learn:
            self.typical.learn(tops)
        return float((tops * weights).max())

    def _rarities(self, sign: int, floor: float, top_only: bool) -> tuple[Floats, Ints]:
        margins, rungs = burst_margins(
            *self._sums,
            *self._model(sign),
            self._rungs,
            self._tables,
            sign,
            *self._limits,
            floor - self._offset,
            top_only,
        )
        return margins + self._offset, rungs


@lru_cache(maxsize=64)
def _tables(lengths: tuple[int, ...], rate: float, mid_p: bool) -> Floats:
    return np.stack([critical_table(length, rate, mid_p) for length in lengths])
