"""Too many events, or too few, in a recent window of one series.

The scan statistic of Turner, Ghahramani and Bottone (2010), on slices and against the shared baseline. The test itself
is in `scans/bursts.py`.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from streamscan.alerts.detection import Detection
from streamscan.arrays import Bools, Floats, Floats3, Ints
from streamscan.baselines.counts import Sums
from streamscan.baselines.window import COUNTS, DOUBT, EXPOSURE, OBSERVED
from streamscan.config.base import KeyProblem
from streamscan.config.baseline import Learning
from streamscan.config.detector import ScanSettings, SeriesSettings
from streamscan.detectors.base import Context, Progress
from streamscan.detectors.sensitivity import Sensitivity
from streamscan.detectors.temporal.detector import LONGEST_DEFAULT_WINDOW, TemporalDetector, doubling
from streamscan.jit import compiled
from streamscan.jit.vectors import largest_of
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


class BurstTests(NamedTuple):
    """What one scan tests."""

    sums: Sums
    length_range: Ints
    """Series i scans the lengths from `length_range[0, i]` up to but not including `length_range[1, i]`."""
    new: Bools
    """The series that are judged by the law of their siblings."""
    offset: float
    """From a margin over the tables to a score."""


class Burst(TemporalDetector):
    """Scans the given `window`; or for each series the best one for `increase`; or else doubling lengths."""

    Settings = BurstSettings
    saved = ("typical",)

    _patience: int
    _rises: bool
    _drops: bool
    _one_length: bool
    _tailored: bool
    """Whether each series gets the length that is best for `increase`."""
    _min_count: float
    _min_ratio: float
    _tables: Floats3
    _tables_for: float
    """The budget of one test. Tables are made for rounded ones, so that they can be reused."""

    def __init__(self, settings: BurstSettings, context: Context) -> None:
        self.settings = settings
        fixed = context.window(settings, default=1)
        learning = context.monitor.learning(fixed)
        lengths = burst_lengths(settings, learning, fixed)
        super().__init__(settings, context, learning, lengths, needs=fixed)
        self.typical = TypicalPeaks(len(lengths), context.rate)
        self._rises, self._drops, self._patience = 1 in settings.signs, -1 in settings.signs, self.patience
        self._one_length, self._tailored = bool(settings.window), bool(settings.increase)
        self._limits = self._min_count, self._min_ratio = float(settings.min_count), float(settings.min_ratio)
        self._cramped = 0
        self._planned: BurstTests | None = None
        self._deviances: dict[int, Floats] = {}

    def scan(self) -> float | None:
        if not self.baseline.ready:
            return None
        self._planned, self._deviances = None, {}
        if (top := self._top_score()) < 0:
            top = 0.0
            for sign in self._signs():
                top = max(top, float(self._rarities(sign, top, top_only=True)[0].max(initial=0)))
        return top

    def rank(self, score: float) -> float:
        """Spikes would let the shortest window always win, so each length is scaled by its own past peaks."""
        lengths, raw = self.baseline.window.lengths, {}
        for sign in self._signs():
            observed, _, means, spread = self._model(sign)
            inflation = 1 + spread * self.baseline.usual() * lengths[:, None]
            raw[sign] = burst_deviances(observed, means, inflation, self._plan().length_range, sign, *self._limits)
        self._weights, tops = self.typical.weights(), np.zeros(len(lengths))
        for scores in raw.values():
            tops = np.maximum(tops, scores.max(axis=1, initial=0))
        self._deviances = {sign: scores * self._weights[:, None] for sign, scores in raw.items()}
        if self.slice.learn:
            self.typical.learn(tops)
        return float((tops * self._weights).max())

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        sums, found = self._plan().sums, []
        lengths = np.minimum(self.baseline.window.lengths, self.baseline.reach()).tolist()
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
        if (series := baseline.median_series()) is None:
            return None
        plan = self._plan()
        k = int(plan.length_range[:, series].sum()) // 2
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
            law, floor = (usual * length * ones, spread * ones), threshold - plan.offset
            margins = burst_margins(
                counts, counts, *law, length_range, self._tables[k:], sign, *self._limits, floor, False
            )
            scores = margins[0] + plan.offset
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
        return [sign for sign in self.settings.signs if sign > 0 or not self.baseline.arrival.partial]

    @compiled
    def _top_score(self) -> float:
        """A shortcut to the usual scan. It gives -1 where that needs more of `_plan`, or other tables."""
        baseline = self.baseline
        if self._tailored or self.provable:
            return -1.0
        sums, scannable = baseline.window.summed(baseline.reach()), baseline.scannable()
        baseline.set_laws(sums[EXPOSURE], sums[DOUBT])
        length_range, _, tests = self._choose_windows(scannable)
        if _rounded(self.budget / tests) != self._tables_for or baseline.has_new_series(scannable):
            return -1.0
        top, offset = 0.0, -math.log(self._tables_for * tests)
        for sign in range(1 if self._rises else -1, -2 if self._drops and not baseline.arrival.partial else 0, -2):
            margins, _ = burst_margins(
                sums[OBSERVED],
                sums[COUNTS],
                baseline.laws[0],
                baseline.laws[2],
                length_range,
                self._tables,
                sign,
                self._min_count,
                self._min_ratio,
                top - offset,
                True,
            )
            top = max(top, largest_of(margins, -np.inf) + offset)
        return top

    @compiled
    def _choose_windows(self, scannable: Bools) -> tuple[Ints, int, float]:
        """The lengths that each series scans, how many the window holds yet, and how many tests share the budget."""
        lengths, means, spread = self.baseline.window.lengths, self.baseline.laws[0], self.baseline.laws[2]
        first, available, series = (len(lengths) - 1) * self._one_length, 0, 0
        for k in range(len(lengths)):
            available += lengths[k] <= self.baseline.pending.count
        length_range = np.zeros((2, len(scannable)), np.int64)
        for i in range(len(scannable)):
            length_range[0, i], length_range[1, i] = (
                first,
                (len(lengths) if self._one_length else available) * scannable[i],
            )
            series += scannable[i]
        drops = 1.0 * self._drops
        if self._drops and not (self.provable or self._tailored):  # where little is expected, not even zero is rare
            drops = share_able_to_drop(means[first:], spread[first:], self.budget)
        tests = max(1, series) * (self._rises + drops)
        if not self.provable:  # a series cannot open an incident while it has one, which leaves some budget to spend
            tests *= max(0.5, 1 - self.budget / tests * (self._patience + 1))
        if not (self._one_length or self._tailored):
            tests *= available if self.provable else independent_tests(available, self.budget / tests / available)
        return length_range, available, tests

    def _plan(self) -> BurstTests:
        """That of the last scan."""
        if self._planned is None:
            baseline, lengths = self.baseline, self.baseline.window.lengths
            sums, scannable = baseline.sums(), baseline.scannable()
            length_range, available, tests = self._choose_windows(scannable)
            if self.settings.increase:
                usual = baseline.usual()
                events = usual / (1 + baseline.dispersion.value[0] * usual)
                wanted = best_lengths(self.settings.increase, events, self.budget / tests)
                self._cramped = int((wanted > 2 * self.window).sum())
                length_range[0] = nearest(lengths[:available], wanted)
                length_range[1] = (length_range[0] + 1) * scannable
            new = baseline.judge_new_series(sums, scannable)
            length_range[:, new] = [[0], [available]]
            self._tables_for = _rounded(self.budget / tests)
            self._tables = _tables(tuple(lengths.tolist()), self._tables_for, not self.provable)
            self._planned = BurstTests(sums, length_range, new, -math.log(self._tables_for * tests))
        return self._planned

    def _model(self, sign: int) -> Sums:
        """The predictive law, or the provable bound on a Poisson rate."""
        sums, _, new, _ = self._plan()
        if (bound := self._provable_rate(sign)) is not None:
            return Sums(sums.observed, sums.observed, sums.means * bound / self.baseline.rates.rate, 0 * sums.spread)
        if sign < 0 and new.any():  # a small newcomer is no drop
            return sums._replace(means=sums.means * ~new)
        return sums

    def _rarities(self, sign: int, floor: float, top_only: bool) -> tuple[Floats, Ints]:
        _, length_range, _, offset = self._plan()
        margins, best = burst_margins(
            *self._model(sign), length_range, self._tables, sign, *self._limits, floor - offset, top_only
        )
        return margins + offset, best


@compiled
def _rounded(budget: float) -> float:
    return math.exp(np.rint(4 * math.log(budget)) / 4)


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
