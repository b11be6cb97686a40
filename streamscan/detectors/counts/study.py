"""SaTScan's baselines, which learn nothing: they share out the cases of a study period.

`kulldorff` shares them in proportion to population or to the expected column (Kulldorff 1997). `permutation`
expects a place's total times a slice's total over the grand total (Kulldorff et al. 2005). Each stream has its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.base import Baseline
from streamscan.baselines.spatial import Expectation
from streamscan.config.monitor import MonitorSettings, Period
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography
from streamscan.scans.counts import draws
from streamscan.timeline.cells import Cells
from streamscan.timeline.layout import Change
from streamscan.timeline.slice import Slice

MAX_STUDY_CELLS = 100_000_000
_LEAST_WEIGHT = 1e-3  # stands in for an expected count of zero
_FITTING_ROUNDS = 20


@dataclass(frozen=True)
class Study(Expectation):
    """The window of a study period, whose quiet copies keep the period's totals."""

    fitted: Floats
    """Shape (slices, streams, places): the expected counts of the whole period. Zero where a cell is missing."""
    complete: Floats | None
    """For `permutation`, the same with missing cells filled in."""

    @property
    def totals(self) -> Floats:
        return np.maximum(self.fitted.sum(axis=(0, 2)), 1e-9)

    def draw(self, rng: np.random.Generator, runs: int, length: int) -> tuple[Floats, Floats]:
        """A run longer than the period goes through it again."""
        period = len(self.fitted)
        spans = [span for span in [length % period] + [period] * (length // period) if span]
        parts = [
            [self._draw_stream(rng, stream, span, runs) for span in spans] for stream in range(self.fitted.shape[1])
        ]
        counts = (
            parts[0][0][None] if len(parts) == len(spans) == 1 else np.block([[[[p] for p in row]] for row in parts])
        )
        expected = self.fitted[np.arange(-length, 0) % period]
        counts[expected.transpose(1, 2, 0) == 0] = 0
        return counts.transpose(3, 2, 0, 1), expected

    def _draw_stream(self, rng: np.random.Generator, stream: int, span: int, runs: int) -> Floats:
        if self.complete is None:
            means = self.fitted[:, stream]
            return draws.multinomial(rng, means[-span:].T.copy(), means.sum(), runs)
        means = self.complete[:, stream]
        by_place, by_slice = (np.rint(means.sum(axis=axis).cumsum()).astype(np.int64) for axis in (0, 1))
        by_slice = np.diff(np.minimum(by_slice, by_place[-1]), prepend=0)
        return draws.permutation(rng, np.diff(by_place, prepend=0), by_slice[-span:], runs)


class StudyBaseline(Baseline):
    saved = ("cells", "counts", "weights", "learn", "given", "age")

    def __init__(self, settings: MonitorSettings, geography: Geography, window: int, permute: bool, once: bool) -> None:
        """The study period is the whole feed with `once`, and otherwise the baseline's bandwidth."""
        self.from_column = settings.baseline.kind == "given"
        if not (permute or self.from_column) and geography.population is None:
            raise InputError(
                f"monitor {settings.name!r}: `score: kulldorff` needs a population column in `locations`, a "
                "`population` file, or an expected column with `baseline: {kind: given}`; or use `permutation`"
            )
        learning = settings.learning(window)
        self.cells = Cells(settings, geography)
        self.window, self.permute, self.once = window, permute, once
        self.period = math.inf if once else max(learning.bandwidth, 2 * window)
        self.warmup = 0 if once else max(learning.warmup, window)
        self.age = 0
        # One entry per slice, oldest first. A count of NaN is missing.
        self.counts: list[Floats] = []
        self.weights: list[Floats] = []
        self.learn: list[bool] = []
        self.given = np.zeros(len(self.cells))
        self._periods: tuple[Period, ...] = ()  # those that mute some cells in the newest slice

    def observe(self, slice_: Slice) -> None:
        self._amend(slice_)
        self._apply(self.cells.admit(slice_.records))
        cell = self.cells.locate(slice_.records)
        # A study has no level to move, so muted cells are missing whether or not their period is learned from.
        self.counts.append(
            np.where(self.cells.covered(slice_.periods), np.nan, self.cells.sum(cell, slice_.records.count))
        )
        self._periods = slice_.periods
        self.learn.append(slice_.learn)
        if self.permute:
            self.weights.append(np.zeros(0))
        elif self.from_column:
            expected = slice_.records.numbers["expected"]
            stated = self.cells.sum(cell, np.isfinite(expected).astype(np.float64)) > 0
            amounts = self.cells.sum(cell, np.nan_to_num(expected))
            self.given = np.where(stated, np.where(amounts > 0, amounts, _LEAST_WEIGHT), self.given)
            self.weights.append(self.given)
        else:
            self.weights.append(self.cells.population() * (slice_.end - slice_.start))
        self.age += 1
        self._forget()

    def totals(self) -> dict[str, tuple[float, float]]:
        """Observed and expected in the newest slice, by stream."""
        study = self.expectation()
        observed, expected = study.counts[-1].sum(axis=1), study.expected[-1].sum(axis=1)
        pairs = zip(observed.tolist(), (expected if self.ready else expected * math.nan).tolist(), strict=True)
        return dict(zip(self.cells.stream_names, pairs, strict=True))

    def expectation(self) -> Study:
        shape = (len(self.counts), *self.cells.shape)
        counts, complete = np.array(self.counts).reshape(shape), None
        present = ~np.isnan(counts)
        if self.permute:
            complete = _independent(counts, present)
            fitted = complete * present
        else:
            weights = np.array(self.weights).reshape(shape) * present
            fitted = weights * _ratio(np.where(weights > 0, counts, 0), weights, axis=(0, 2))
        expected = fitted[-self.window :] * ~self.cells.covered(self._periods).reshape(self.cells.shape)
        recent = np.where(expected > 0, counts[-self.window :], 0)
        return Study(recent, recent, expected, np.zeros(shape[1:]), np.zeros(shape[1:]), fitted, complete)

    def _amend(self, slice_: Slice) -> None:
        cell = self.cells.locate(slice_.late)
        for age in np.unique(slice_.late_age[slice_.late_age <= min(self.window, len(self.counts))]).tolist():
            rows = slice_.late_age == age
            self.counts[-age] = self.counts[-age] + self.cells.sum(cell[rows], slice_.late.count[rows])

    def _forget(self) -> None:
        """A slice leaves at the end of the period; or with the window, if it must not be learned from."""
        edge = -self.window - 1
        if len(self.counts) > self.window and not self.learn[edge]:
            del self.counts[edge], self.weights[edge], self.learn[edge]
        if len(self.counts) > self.period:
            del self.counts[0], self.weights[0], self.learn[0]
            if self.age % self.period == 0:
                self._apply(self.cells.retire(np.nansum(self.counts, axis=0) == 0))
        if len(self.counts) * len(self.cells) > MAX_STUDY_CELLS:
            raise InputError(
                f"the study period has more than {MAX_STUDY_CELLS:,} cells; use longer slices or a shorter period"
            )

    def _apply(self, change: Change | None) -> None:
        if change is None:
            return
        # While streaming, a newcomer's past is unknown. Within one feed, no row means zero.
        before = np.where(change.was_zero | self.once, 0.0, np.nan)

        def moved(row: Floats, fill: Floats | float) -> Floats:
            return np.where(change.source >= 0, np.append(row, 0.0)[change.source], fill)

        self.counts = [moved(row, before) for row in self.counts]
        self.given = moved(self.given, 0.0)
        if not self.permute:
            self.weights = [moved(row, 0.0) for row in self.weights]


def _independent(counts: Floats, present: Floats) -> Floats:
    """Place effects times slice effects, fitted to the totals of the cells that are present."""
    counts = np.where(present, counts, 0)
    by_slice = np.ones((len(counts), counts.shape[1], 1))
    for _ in range(1 if present.all() else _FITTING_ROUNDS):
        by_place = _ratio(counts, present * by_slice, axis=(0,))
        by_slice = _ratio(counts, present * by_place, axis=(2,))
    return by_slice * by_place


def _ratio(counts: Floats, weights: Floats, axis: tuple[int, ...]) -> Floats:
    return counts.sum(axis=axis, keepdims=True) / np.maximum(weights.sum(axis=axis, keepdims=True), 1e-300)
