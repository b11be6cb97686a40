"""Too many events, or too few, in a recent window of one series.

The scan statistic of Turner, Ghahramani and Bottone (2010), on slices and against the shared baseline. The test itself
is in `scans/bursts.py`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from streamscan.alerts.detection import Detection
from streamscan.arrays import Bools, Floats, Floats3, Ints
from streamscan.config.base import KeyProblem
from streamscan.config.baseline import Learning
from streamscan.config.detector import ScanSettings, SeriesSettings
from streamscan.detectors.base import Context, Progress
from streamscan.detectors.sensitivity import Sensitivity
from streamscan.detectors.temporal.detector import LONGEST_DEFAULT_WINDOW, TemporalDetector, doubling
from streamscan.detectors.temporal.gap import GapSettings
from streamscan.detectors.temporal.outlook import SIZES, median_series, own_values, planted
from streamscan.jit import compiled
from streamscan.jit.vectors import largest_of
from streamscan.scans.bursts import (
    TAIL_INDEX,
    AlertLimits,
    OwnPast,
    Prediction,
    burst_deviances,
    burst_margins,
    critical_table,
    independent_tests,
    is_worth_telling,
    share_able_to_drop,
)
from streamscan.scans.naus import best_window
from streamscan.significance.history import TypicalPeaks
from streamscan.significance.peaks import Peaks
from streamscan.significance.records import RecordHighs
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.slice import Slice

_LONGEST_PLANNED = 1024
_NEARLY = 1.25


class BurstSettings(ScanSettings, SeriesSettings):
    measures: ClassVar = ("count", "proportion", "value")
    kind: Literal["burst"]
    """`burst` finds too many or too few events in a series."""
    increase: Annotated[float, Field(gt=1, le=1000)] | None = None
    """In place of `window`, each series is scanned with the window that detects a rise by this factor soonest, up to
    half the bandwidth."""

    min_drop: Annotated[float, Field(ge=0, lt=1)] = 0
    """A drop is reported only if at least this share of the expected events is missing. Measurements ignore it."""

    # It simulates no null, so it learns the same in every direction.
    reporting_keys: ClassVar = (*ScanSettings.reporting_keys, "direction", "min_drop")

    @model_validator(mode="after")
    def _one_way_to_set_the_window(self) -> Self:
        if self.window and self.increase:
            raise KeyProblem("increase", cause="give `window` or `increase`, not both")
        return self


class BurstTests(NamedTuple):
    """What one scan tests."""

    sums: Prediction
    length_range: Ints
    """Series i scans the lengths from `length_range[0, i]` up to but not including `length_range[1, i]`."""
    new: Bools
    """The series that are judged by the law of their siblings."""
    offset: float
    """From a margin over the tables to a score."""


class Burst(TemporalDetector):
    """Scans the given `window`; or for each series the best one for `increase`; or else doubling lengths."""

    Settings = BurstSettings
    saved = ("typical", "peaks", "highs")

    peaks: Peaks
    highs: RecordHighs
    _patience: int
    _rises: bool
    _drops: bool
    _one_length: bool
    _tailored: bool
    """Whether each series gets the length that is best for `increase`."""
    _min_count: float
    _min_ratio: float
    _min_drop: float
    leaves_silences: bool
    """Whether a `gap` detector tells of the silences of the same series."""
    _strictness: float
    """The default rate of false alarms over the monitor's."""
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
        self._min_count, self._min_ratio, self._min_drop = settings.min_count, settings.min_ratio, settings.min_drop
        if learning.measured:  # `detections` applies `min_ratio` to the measurements themselves
            self._min_count, self._min_ratio, self._min_drop = 0, 1, 0
        gaps = (gap for gap in context.monitor.detectors if isinstance(gap, GapSettings))
        self.leaves_silences = context.monitor.measure == "count" and any(gap.watches(settings.by) for gap in gaps)
        self._strictness = context.monitor.default_false_alarm_rate / context.monitor.false_alarm_rate
        self.peaks = Peaks(self.baseline)
        self.highs = RecordHighs(self.baseline)
        self._cramped = 0
        self._planned: BurstTests | None = None
        self._deviances: dict[int, Floats] = {}

    def observe(self, slice_: Slice) -> None:
        super().observe(slice_)
        self._note_peaks()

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
            observed, _, means, spread, _ = self._model(sign)
            inflation = 1 + spread * self.baseline.usual() * lengths[:, None]
            raw[sign] = burst_deviances(
                observed, means, inflation, self._lengths_for(sign, self._plan().length_range), sign, self._limits(sign)
            )
        self._weights, tops = self.typical.weights(), np.zeros(len(lengths))
        for scores in raw.values():
            tops = np.maximum(tops, scores.max(axis=1, initial=0))
        self._deviances = {sign: scores * self._weights[:, None] for sign, scores in raw.items()}
        if self.slice.learn:
            self.typical.learn(tops)
        return float((tops * self._weights).max())

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        sums, found = self._plan().sums, []
        lengths = np.minimum(self.baseline.window.lengths, self.baseline.laws.reach()).tolist()
        starts = [self.context.calendar.start(self.slice.index + 1 - length) for length in lengths]
        for sign in self._signs():
            if self._deviances:
                scores, best = self._deviances[sign].max(axis=0), self._deviances[sign].argmax(axis=0)
            else:
                scores, best = self._rarities(sign, max(threshold, 0.0), top_only=False)
            if sign > 0 and self.has_record():  # past scores may have set a higher threshold than the model's
                first, last = self._plan().length_range
                records = (self.highs.newest > 0) & (first < last) & (scores <= threshold)
                for i in np.flatnonzero(records).tolist():
                    if is_worth_telling(sums.observed[first[i], i], sums.means[first[i], i], 1, self._limits(1)):
                        scores[i], best[i] = math.nextafter(threshold, math.inf), first[i]
            for i in np.flatnonzero(scores > max(threshold, 0.0)).tolist():
                w = best[i]
                observed, expected = float(sums.observed[w, i]), float(sums.means[w, i])
                start, window = starts[w], self.baseline.window
                if measurements := self.baseline.measurements:
                    rows = window.present(i, lengths[w])
                    observed, expected = measurements.of_window(i, rows, expected)
                    start = self.context.calendar.start(self.slice.index - int(window.head - rows[-1]) % window.size)
                low, high = sorted((abs(observed), abs(expected)))
                if not self.baseline.measurements or high >= self.settings.min_ratio * low:
                    found.append(self._detection(i, float(scores[i]), sign, start, observed, expected))
        return sorted(found, key=lambda detection: -detection.score)[:limit]

    def has_record(self) -> bool:
        return bool(self.highs.newest.any())

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        """For the next slices: over its only window, or the shortest that finds nearly as little as the middle one."""
        baseline, sign = self.baseline, self.settings.signs[0]
        if (series := median_series(baseline)) is None:
            return None
        first, end = self._plan().length_range[:, series].tolist()
        # Once the usual peaks decide, a longer rise is found by its busiest slice, not by its sum.
        lengths = baseline.window.lengths[: 1 + (first if self.peaks.misfit[series] > 0.5 else (first + end) // 2)]
        sums = planted(baseline, series, lengths, sign)
        changes = np.abs(sums.observed[0] / sums.means[0] - 1)
        passed = {k: self._passes(sums, series, first, k, sign, threshold) for k in range(first, len(lengths))}
        sizes = {k: int(passes.argmax()) for k, passes in passed.items() if passes.any()}
        near = (k for k, size in sizes.items() if changes[size] <= _NEARLY * changes[min(sizes.values())])
        k = next(near, len(lengths) - 1)
        slices, mean = int(lengths[k]), float(sums.means[k, 0])
        needed = float(sums.observed[k, sizes.get(k, -1)]) if sizes or sign > 0 else -1.0
        if not mean > 0:
            return None
        if baseline.measurements:
            mean, needed = baseline.measurements.as_values(np.array([mean, needed]) / slices, series).tolist()
        elif baseline.denominators and needed >= 0:
            needed = mean + (needed - mean) * float(baseline.denominators.deviation(baseline.rates.rate[series]))
        if not math.isfinite(needed):
            return None
        return Sensitivity("rise" if sign > 0 else "drop", slices, mean, needed, measured=bool(baseline.measurements))

    def _passes(self, sums: Prediction, series: int, first: int, last: int, sign: int, threshold: float) -> Bools:
        """Which of the sizes planted in one series these window lengths find. Each size is scanned as a series."""
        baseline, offset, limits = self.baseline, self._plan().offset, self._limits(sign)._replace(before_newest=False)
        lengths, length_range = baseline.window.lengths[: last + 1], np.repeat([[first], [last + 1]], SIZES, axis=1)
        if self._deviances:
            inflation = (1 + sums.spread * sums.means) / self._weights[: len(sums.means), None]
            scores = burst_deviances(sums.observed, sums.means, inflation, length_range, sign, limits)
            return scores.max(axis=0) > threshold
        if (bound := self._provable_rate(sign)) is not None:
            sums = _against(sums, bound[series] / baseline.rates.rate[series])
        own, alike, (values, size) = (
            self._own_past(offset),
            np.full(SIZES, series),
            own_values(baseline, series, sums.observed[0]),
        )
        record = np.array([self.highs.ratio(series, value, size) for value in values.tolist()])
        own = OwnPast(own.squares.take(alike, 1), own.level[alike], own.misfit[alike], record, own.stretch, own.base)
        margins, _ = burst_margins(
            sums, lengths, length_range, self._tables, own, sign, limits, threshold - offset, False
        )
        return np.isfinite(margins)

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

    def _observer_of(self, backlog: Backlog, first: int) -> Callable[[int], bool]:
        self.baseline.open(backlog, first)
        return self._step

    @compiled
    def _step(self, position: int) -> bool:
        if not self.baseline.step(position):
            return False
        self._note_peaks()
        return True

    @compiled
    def _note_peaks(self) -> None:
        if not self.provable:
            self.peaks.note(self.baseline)
        if self.baseline.learner and not self.provable:
            self.highs.note(self.baseline)

    @compiled
    def _limits(self, sign: int) -> AlertLimits:
        if sign > 0:
            return AlertLimits(self._min_count, self._min_ratio, False)
        waits = self.leaves_silences and self._min_drop > 0 and self.baseline.laws.in_a_day > 1 and not self._one_length
        return AlertLimits(self._min_count, max(self._min_ratio, 1 / (1 - self._min_drop)), waits)

    @compiled
    def _own_past(self, offset: float) -> OwnPast:
        """Many series, or a strict budget, ask for more. A loose budget asks for less."""
        level, base = self.baseline.usual(), -math.log(self.budget) - offset
        squares = self.peaks.allowed(level, min(self._strictness, 1.0) ** (1 / TAIL_INDEX))
        stretch = (len(level) * max(self._strictness, 1.0)) ** (self.peaks.caution() / TAIL_INDEX)
        return OwnPast(squares, level, self.peaks.misfit.copy(), self.highs.newest.copy(), stretch, base)

    @compiled
    def _lengths_for(self, sign: int, length_range: Ints) -> Ints:
        """No window is scanned for a drop if it holds a silence that `gap` tells of."""
        baseline, lengths = self.baseline, self.baseline.window.lengths
        if sign > 0 or not self.leaves_silences:
            return length_range
        length_range = length_range.copy()
        for i in range(length_range.shape[1]):
            # The guard has not seen the newest slice. The first one after a silence may hold the end of that.
            since = baseline.guard.since_outage(i, 1) * (baseline.silent[i] == 0)
            while length_range[1, i] > 0 and lengths[length_range[1, i] - 1] > since:
                length_range[1, i] -= 1
        return length_range

    @compiled
    def _margins(
        self, sums: Prediction, length_range: Ints, sign: int, offset: float, floor: float, top_only: bool
    ) -> tuple[Floats, Ints]:
        own, lengths, scanned = (
            self._own_past(offset),
            self.baseline.window.lengths,
            self._lengths_for(sign, length_range),
        )
        return burst_margins(
            sums, lengths, scanned, self._tables, own, sign, self._limits(sign), floor - offset, top_only
        )

    @compiled
    def _top_score(self) -> float:
        """A shortcut to the usual scan. It gives -1 where that needs more of `_plan`, or other tables."""
        baseline = self.baseline
        if self._tailored or self.provable:
            return -1.0
        sums, scannable = baseline.laws.forecast(), baseline.scannable()
        length_range, _, tests = self._choose_windows(scannable)
        if _rounded(self.budget / tests) != self._tables_for or baseline.has_new_series(scannable):
            return -1.0
        top, offset = 0.0, -math.log(self._tables_for * tests)
        for sign in range(1 if self._rises else -1, -2 if self._drops and not baseline.arrival.partial else 0, -2):
            margins, _ = self._margins(sums, length_range, sign, offset, top, True)
            top = max(top, largest_of(margins, -np.inf) + offset)
        return top

    @compiled
    def _choose_windows(self, scannable: Bools) -> tuple[Ints, int, float]:
        """The lengths that each series scans, how many the window holds yet, and how many tests share the budget."""
        lengths, means, spread = self.baseline.window.lengths, self.baseline.laws.means, self.baseline.laws.spread
        first, available, series = (len(lengths) - 1) * self._one_length, 0, 0
        for k in range(len(lengths)):
            available += lengths[k] <= self.baseline.laws.unlearned()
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
            sums, scannable = baseline.laws.forecast(), baseline.scannable()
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

    def _model(self, sign: int) -> Prediction:
        """The predictive law, or the provable bound on a Poisson rate."""
        sums, _, new, _ = self._plan()
        if (bound := self._provable_rate(sign)) is not None:
            return _against(sums, bound / self.baseline.rates.rate)
        if sign < 0 and new.any():  # a small newcomer is no drop
            return sums._replace(means=sums.means * ~new)
        return sums

    def _rarities(self, sign: int, floor: float, top_only: bool) -> tuple[Floats, Ints]:
        _, length_range, _, offset = self._plan()
        margins, best = self._margins(self._model(sign), length_range, sign, offset, floor, top_only)
        return margins + offset, best


def _against(sums: Prediction, bound: Floats) -> Prediction:
    """As Poisson counts whose means are larger or smaller by this factor."""
    return Prediction(sums.observed, sums.observed, sums.means * bound, 0 * sums.spread, sums.normal)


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
