"""Too many events, or too few, in a recent window of one series.

The scan statistic of Turner, Ghahramani and Bottone (2010), on slices and against the shared baseline. The test itself
is in `scans/bursts.py`.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats, Ints
from streamscan.baselines.counts import Sums
from streamscan.config.base import KeyProblem
from streamscan.config.baseline import Learning
from streamscan.config.detector import ScanSettings, SeriesSettings
from streamscan.detectors.base import Context, Progress
from streamscan.detectors.sensitivity import Sensitivity
from streamscan.detectors.temporal.detector import LONGEST_DEFAULT_WINDOW, TemporalDetector, doubling
from streamscan.scans.bursts import (
    burst_deviances,
    burst_margins,
    critical_table,
    independent_tests,
    share_able_to_drop,
)
from streamscan.scans.naus import best_window
from streamscan.significance.history import TypicalPeaks

_LONGEST_PLANNED = 1024


class BurstSettings(ScanSettings, SeriesSettings):
    measures: ClassVar = ("count", "proportion")
    kind: Literal["burst"]
    """`burst` finds too many or too few events in a series."""
    increase: Annotated[float, Field(gt=1, le=1000)] | None = None
    """In place of `window`, each series is scanned with the window that detects a rise by this factor soonest, up to
    half the bandwidth."""

    # It simulates no null, so it learns the same in every direction.
    reporting_keys: ClassVar = (*ScanSettings.reporting_keys, "direction")

    @model_validator(mode="after")
    def _one_way_to_set_the_window(self) -> Self:
        if self.window and self.increase:
            raise KeyProblem("increase", cause="give `window` or `increase`, not both")
        return self


class Burst(TemporalDetector):
    """Scans the given `window`; or for each series the best one for `increase`; or else doubling lengths."""

    Settings = BurstSettings
    saved = ("typical",)

    def __init__(self, settings: BurstSettings, context: Context) -> None:
        self.settings = settings
        fixed = context.window(settings, default=1)
        learning = context.monitor.learning(fixed)
        lengths = burst_lengths(settings, learning, fixed)
        super().__init__(settings, context, learning, lengths, needs=fixed)
        self.typical = TypicalPeaks(len(lengths), context.rate)
        self._limits = float(settings.min_count), float(settings.min_ratio)
        self._cramped = 0
        self._length_range = np.zeros((2, 0), dtype=np.int64)

    def scan(self) -> float | None:
        if not self.baseline.ready:
            return None
        self._sums = self.baseline.sums()
        self._deviances: dict[int, Floats] = {}
        self._tabulate(self._choose_windows())
        top = 0.0
        for sign in self._signs():
            top = max(top, self._rarities(sign, top, top_only=True)[0].max(initial=0))
        return float(top)

    def rank(self, score: float) -> float:
        """Spikes would let the shortest window always win, so each length is scaled by its own past peaks."""
        lengths, raw = self.baseline.window.lengths, {}
        for sign in self._signs():
            observed, _, means, spread = self._model(sign)
            inflation = 1 + spread * self.baseline.usual() * lengths[:, None]
            raw[sign] = burst_deviances(observed, means, inflation, self._length_range, sign, *self._limits)
        self._weights, tops = self.typical.weights(), np.zeros(len(lengths))
        for scores in raw.values():
            tops = np.maximum(tops, scores.max(axis=1, initial=0))
        self._deviances = {sign: scores * self._weights[:, None] for sign, scores in raw.items()}
        if self.slice.learn:
            self.typical.learn(tops)
        return float((tops * self._weights).max())

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        sums, found = self._sums, []
        lengths = np.minimum(self.baseline.window.lengths, self.baseline.reach).tolist()
        starts = [self.context.calendar.start(self.slice.index + 1 - length) for length in lengths]
        for sign in self._signs():
            if self._deviances:
                scores, best = self._deviances[sign].max(axis=0), self._deviances[sign].argmax(axis=0)
            else:
                scores, best = self._rarities(sign, max(threshold, 0.0), top_only=False)
            for i in np.flatnonzero(scores > max(threshold, 0.0)).tolist():
                w = best[i]
                amounts = float(sums.observed[w, i]), float(sums.means[w, i])
                found.append(self._detection(i, float(scores[i]), sign, starts[w], *amounts))
        return sorted(found, key=lambda detection: -detection.score)[:limit]

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        """Over its only window, or over the middle one of several."""
        baseline, sign = self.baseline, self.settings.signs[0]
        if not self._length_range.size or (series := baseline.median_series()) is None:
            return None
        k = int(self._length_range[:, series].sum()) // 2
        length, usual = int(baseline.window.lengths[k]), float(baseline.usual()[series])
        dispersion = baseline.dispersion.at(np.outer(baseline.window.lengths, baseline.usual()))
        mean, spread = usual * length, dispersion[k, series] + baseline.rates.uncertainty[series]
        counts = (mean * np.geomspace(1, 1e6, 4000) ** sign)[None]  # each is scanned as a series of its own
        length_range, ones = np.repeat([[0], [1]], counts.size, axis=1), np.ones_like(counts)
        if self._deviances:
            inflation = (1 + spread * mean) / self._weights[k]
            scores = burst_deviances(counts, mean * ones, inflation * ones, length_range, sign, *self._limits)[0]
        else:
            if (bound := self._provable_rate(sign)) is not None:
                usual, spread = bound[series], 0.0
            law, floor = (usual * length * ones, spread * ones), threshold - self._offset
            margins = burst_margins(
                counts, counts, *law, length_range, self._tables[k:], sign, *self._limits, floor, False
            )
            scores = margins[0] + self._offset
        needed = float(next(iter(counts[0, scores > threshold]), -1 if sign < 0 else counts[0, -1]))
        if sign > 0 and not self._deviances:
            needed = baseline.uncorrected(needed, mean, series, length)
        return Sensitivity("rise" if sign > 0 else "drop", length, mean, needed)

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
        available = int(np.searchsorted(lengths, len(self.baseline.pending), side="right"))
        tests = max(1, int(scannable.sum())) * sum(
            1 if sign > 0 else self._able_to_drop() for sign in self.settings.signs
        )
        if not self.baseline.learning.confidence:
            # A series cannot open an incident while it has one, which leaves some budget to spend.
            tests = tests * max(0.5, 1 - self.context.rate / tests * (self.patience + 1))
        self._length_range = np.zeros((2, len(scannable)), dtype=np.int64)
        if self.settings.window:
            self._length_range[0], self._length_range[1] = len(lengths) - 1, len(lengths)
        elif self.settings.increase:
            usual = self.baseline.usual()
            events = usual / (1 + self.baseline.dispersion.value[0] * usual)
            wanted = best_lengths(self.settings.increase, events, self.context.rate / tests)
            self._cramped = int((wanted > 2 * self.window).sum())
            self._length_range[0] = nearest(lengths[:available], wanted)
            self._length_range[1] = self._length_range[0] + 1
        else:
            self._length_range[1] = available
            provable = self.baseline.learning.confidence
            tests *= available if provable else independent_tests(available, self.context.rate / tests / available)
        self._length_range[1] *= scannable
        self._new = self.baseline.judge_new_series(self._sums, scannable)
        self._length_range[:, self._new] = [[0], [available]]
        return tests

    def _able_to_drop(self) -> float:
        """The share of low-side tests that can fire at all: where little is expected, not even zero is rare."""
        if self.baseline.learning.confidence or self.settings.increase:
            return 1.0
        length_range = slice(-1, None) if self.settings.window else slice(None)
        return share_able_to_drop(self._sums.means[length_range], self._sums.spread[length_range], self.context.rate)

    def _model(self, sign: int) -> Sums:
        """The predictive law, or the provable bound on a Poisson rate."""
        sums = self._sums
        if (bound := self._provable_rate(sign)) is not None:
            return Sums(sums.observed, sums.observed, sums.means * bound / self.baseline.rates.rate, 0 * sums.spread)
        if sign < 0 and self._new.any():  # a small newcomer is no drop
            return sums._replace(means=sums.means * ~self._new)
        return sums

    def _tabulate(self, tests: float) -> None:
        # Tables are made for rounded budgets, so that they can be reused; the score makes up the difference.
        tabulated = math.exp(round(4 * math.log(self.context.rate / tests)) / 4)
        self._offset = -math.log(tabulated * tests)
        self._tables = _tables(
            tuple(self.baseline.window.lengths.tolist()), tabulated, not self.baseline.learning.confidence
        )

    def _rarities(self, sign: int, floor: float, top_only: bool) -> tuple[Floats, Ints]:
        margins, best = burst_margins(
            *self._model(sign), self._length_range, self._tables, sign, *self._limits, floor - self._offset, top_only
        )
        return margins + self._offset, best


def burst_lengths(settings: BurstSettings, learning: Learning, window: int) -> list[int]:
    if settings.window:
        return sorted({*doubling(window)[::2], window})  # the shorter ones only inform the dispersion
    span = max(learning.bandwidth, learning.warmup) if learning.kind == "fixed" else learning.bandwidth
    if settings.increase:
        steps = np.sqrt(2) ** np.arange(2 * math.log2(_LONGEST_PLANNED) + 1)
        return sorted({round(step) for step in steps if step <= max(1, span / 2)})
    return doubling(max(min(span // 4, LONGEST_DEFAULT_WINDOW), 2 * learning.delay + 1))


def best_lengths(increase: float, events: Floats, budget: float) -> Floats:
    """For series with so many Poisson events a slice, the windows that detect `increase` soonest."""
    events = np.maximum(events, 1e-12)
    # The optimum changes slowly with the events between false alarms, so a few solutions serve all series.
    magnitudes, which = np.unique(np.clip(np.rint(np.log(events / budget)), 4, 40), return_inverse=True)
    return np.array([_best_mean(increase, magnitude) for magnitude in magnitudes.tolist()])[which] / events


def nearest(lengths: Ints, wanted: Floats) -> Ints:
    """The positions of the lengths that are nearest by ratio."""
    return np.searchsorted(np.sqrt(lengths[:-1] * lengths[1:]), wanted)


@lru_cache(maxsize=256)
def _best_mean(increase: float, log_events: float) -> float:
    return best_window(increase, math.exp(log_events), alpha=1 - math.exp(-1))[0]


@lru_cache(maxsize=64)
def _tables(lengths: tuple[int, ...], rate: float, mid_p: bool) -> Floats:
    return np.stack([critical_table(length, rate, mid_p) for length in lengths])
