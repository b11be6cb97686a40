"""The baseline for measurements: the shared mean model, with noise that follows Student's t at a learned scale.

A slice is scored first, and is learned from only once it has left the window.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.base import Baseline
from streamscan.baselines.dispersion import student_inflation
from streamscan.baselines.guard import CLIP_Z, alarming_z
from streamscan.baselines.mean.link import Noise
from streamscan.baselines.mean.model import MeanModel
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.residuals import SAMPLE, Residuals
from streamscan.baselines.tail import TailCorrection
from streamscan.config.monitor import MonitorSettings, Period
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.cells import Cells
from streamscan.timeline.layout import Change
from streamscan.timeline.slice import Slice

_SETTLING = 7  # slices that a cell must have been learned from before it is scanned
_LARGEST = 1e100  # squares must stay finite
_UNKNOWN_DAY = 100.0  # variances of a measurement, for each unit of doubt about a day that has not been seen yet
_TAIL_EVERY = 16
_OVERDISPERSED = 0.3  # measurements have no Poisson noise to judge their tails by, so they get modest odds
_NUMBERS = ("value", "expected")
_RESOLUTION = 1e-9  # of a measurement: the scale of a series that never moves
_MOST_BORROWED = 200.0


@dataclass(frozen=True)
class Readings:
    values: Floats
    """Shape (window, streams, places), oldest slice first: the mean of each cell's records, or NaN."""
    expected: Floats
    """The same shape. NaN where a cell is too new to scan."""
    scale: Floats
    """The same shape: the standard deviation, widened for the doubt about it."""
    normal_scores: Floats
    """Shaped like the values, and corrected for heavy tails."""


def _normal_scores(t: Floats, freedom: Floats) -> Floats:
    """Wallace's approximation to the normal quantile of Student's t."""
    return np.sign(t) * np.sqrt((freedom - 0.5) * np.log1p(np.minimum(np.abs(t), 1e150) ** 2 / freedom))


class ValueBaseline(PerSeries, Baseline):
    saved = ("cells", "model", "scale", "tail", "residuals", "age", "pending")
    fills: ClassVar = dict.fromkeys(("sums", "records", "learned", "beyond", "silent"), 0)

    def __init__(
        self, settings: MonitorSettings, geography: Geography, calendar: Calendar, window: int, rate: float
    ) -> None:
        self.learning = learning = settings.learning(window)
        if learning.kind == "population":
            raise InputError(f"monitor {settings.name!r}: `measure: value` cannot use a population baseline")
        self.cells = Cells(settings, geography)
        self.window = window
        self.warmup = max(learning.warmup, window + _SETTLING)
        self.model = MeanModel(learning, calendar, counted=False)
        self.scale = Scale(memory=8 * learning.bandwidth)
        self.tail = TailCorrection(window, rate)
        self.budget = rate
        self.residuals = Residuals(calendar.ms)
        self.age = 0
        # One per slice of the window, oldest first.
        self.pending: list[dict[str, Any]] = [{"learn": False, "planned": False, "time": None}] * window
        self.sums, self.records = np.zeros((2, len(_NUMBERS), window, 0))
        # Per cell, in slices: learned from; an outlier in a row; without a measurement.
        self.learned, self.beyond, self.silent = np.zeros((3, 0))
        self.followers: list[PerSeries] = []
        self._periods: tuple[Period, ...] = ()  # those that mute some cells in the newest slice
        self.start_afresh()

    def start_afresh(self) -> None:
        """Know nothing of the cells."""
        self._apply(Change.all_new(len(self.cells)))

    def observe(self, slice_: Slice) -> None:
        in_time = slice_.late_age <= self.window
        self._add(slice_.late[in_time], self.window - slice_.late_age[in_time])
        if self.pending[0]["learn"]:
            self._learn_oldest()
        if self.pending[-1]["planned"] and not slice_.planned and self.learning.kind == "kie":
            first = next((row + 1 for row in reversed(range(self.window)) if not self.pending[row]["planned"]), 0)
            self._adopt_planned_level(first)
        for period, slices in slice_.ended:
            cells, first = self.cells.covered([period]), max(0, self.window - slices)
            if self.learning.kind == "kie":
                self._adopt_planned_level(first, cells)
            self.sums[:, first:, cells] = np.nan  # later windows must not hold its muted slices
        self._apply(self.cells.retire(self.silent > self.learning.expire))
        self._apply(self.cells.evict(slice_, self.silent.astype(np.int64)))
        self._apply(self.cells.admit(slice_.records))
        for ring in (self.sums, self.records):
            ring[:, :-1], ring[:, -1] = ring[:, 1:], 0
        self._add(slice_.records, self.window - 1)
        self._periods, unlearned = slice_.periods, self.cells.covered(slice_.unlearned)
        self.sums[:, -1, unlearned] = np.nan  # missing, whatever comes late
        self.silent = np.where(self.records[0].any(axis=0), 0, self.silent + (slice_.learn & ~unlearned))
        self.age += 1
        learn = slice_.learn and (self.learning.kind != "fixed" or self.age <= self.warmup)
        self.pending = [*self.pending[1:], {"learn": learn, "planned": slice_.planned, "time": slice_.middle}]
        self._learn_tail()

    def expectation(self) -> Readings:
        values, expected, doubt = self._rows(slice(None))
        expected[:, (self.learned < _SETTLING) | self.cells.covered(self._periods)] = np.nan
        # The slices of a window share the error of their scale, so a sum needs as wide a margin as one measurement.
        inflation = student_inflation(self.scale.freedom, alarming_z(self.budget, len(self.cells)))
        scale = np.sqrt(inflation * self.scale.value**2 + doubt)
        scores = self.tail.corrected_scores((values - expected) / scale)
        return Readings(*(cells.reshape(self.window, *self.cells.shape) for cells in (values, expected, scale, scores)))

    def explain(self, series: Ints, slices: int) -> dict[str, float]:
        terms = [self.model.terms(past["time"], series) for past in self.pending[-slices:] if past["time"] is not None]
        return {name: float(np.mean([effects[name] for effects in terms])) for name in terms[0]}

    def learned_term(self, name: str, stream: str, times: list[int]) -> list[float]:
        return self.model.curve(name, self.cells.of_stream(stream), times)

    def warnings(self, models_persistence: bool = False) -> list[str]:
        return self.residuals.warnings(models_persistence)

    def totals(self) -> dict[str, tuple[float, float]]:
        """The mean of the newest measurements and of their expectations, by stream."""
        values, expected = (cells[-1].reshape(self.cells.shape) for cells in self._rows(slice(-1, None))[:2])
        return {
            name: (float(observed[seen].mean()), float(usual[seen].mean()) if self.ready else math.nan)
            for name, observed, usual in zip(self.cells.stream_names, values, expected, strict=True)
            if (seen := np.isfinite(observed)).any()
        }

    def _add(self, records: Batch, row: Ints | int) -> None:
        cell = self.cells.locate(records)
        for index, name in enumerate(_NUMBERS):
            if name in records.numbers:
                usable = (cell >= 0) & np.isfinite(records.numbers[name])
                where = np.broadcast_to(row, cell.shape)[usable], cell[usable]
                np.add.at(self.sums[index], where, np.clip(records.numbers[name][usable], -_LARGEST, _LARGEST))
                np.add.at(self.records[index], where, 1)

    def _rows(self, rows: slice) -> tuple[Floats, Floats, Floats]:
        """Measurements, expectations and the doubt about days not yet seen, shaped (these slices, cells)."""
        values, expected = self.sums[:, rows] / np.where(self.records[:, rows] > 0, self.records[:, rows], np.nan)
        doubt, model, unit = np.zeros(values.shape), self.model, _UNKNOWN_DAY * self.scale.value**2
        for row, past in enumerate(self.pending[rows] if self.learning.kind != "given" else ()):
            if past["time"] is not None:
                effect, doubt[row] = model.calendar_effect(model.positions(past["time"]), unit)
                expected[row] = model.level.rate + model.trend_effect(past["time"], model.time) + effect
        return values, expected, doubt

    def _learn_oldest(self) -> None:
        model, group, variance = self.model, self.cells.group, self.scale.value**2
        values, expected, doubt = (cells[0] for cells in self._rows(slice(1)))
        seen = np.isfinite(values - expected)
        error, weight = np.where(seen, values - expected, 0.0), variance / (variance + doubt)
        # Outliers are clipped. Three in a row are an incident, and one that outlasts the bandwidth is the new normal.
        limit = np.where(self.ready & (self.learned >= _SETTLING), CLIP_Z * np.sqrt(variance + doubt), np.inf)
        self.beyond = np.where(seen, (self.beyond + 1) * (np.abs(error) > limit), self.beyond)
        huber, calm = np.minimum(1, limit / np.maximum(np.abs(error), 1e-200)), self.beyond <= 2
        error *= huber
        predicted = seen & calm & ((self.learned > 0) | (self.learning.kind == "given"))
        self.tail.learn((self.age + 1) % self.window, calm)
        if self.ready:
            self.residuals.add((predicted * error / self.scale.value)[:: 1 + (len(seen) - 1) // SAMPLE or 1])
        self.scale.learn(error, predicted & (weight > 0.25), expected, self.cells.shape)
        self.learned += seen
        if self.learning.kind == "given":
            return
        variance = self.scale.value**2
        noise, time = Noise(variance, variance, variance), self.pending[0]["time"]
        model.level.compare(expected + error, expected, variance + doubt, predicted)
        positions, ones, known = model.positions(time), np.ones(len(seen)), np.nan_to_num(values)
        model.advance(time, positions, noise, group)
        effect = model.calendar_effect(positions, ones).effect
        model.learn_cycles(positions, known, known, seen.astype(np.float64), effect, noise, ~calm, ones)
        weight = np.where(calm, huber * np.where(self.learned > 1, weight, 1.0), 0.0)
        model.learn_level(np.where(seen, values - effect, 0.0), seen.astype(np.float64), weight, noise, group)
        if (moved := self.beyond >= self.learning.bandwidth).any():
            model.level.restart(moved, 0.0, 0.0)
            self.learned[moved] = self.beyond[moved] = 0
        model.estimate_level(group, variance)

    def _learn_tail(self) -> None:
        values, expected, doubt = (cells[0] for cells in self._rows(slice(-1, None)))
        errors = np.where(self.learned < _SETTLING, np.nan, values - expected) / np.sqrt(self.scale.value**2 + doubt)
        self.tail.note_scores(self.age % self.window, _normal_scores(errors, self.scale.freedom))
        if self.age % _TAIL_EVERY == 0:
            self.tail.fit(alarming_z(self.budget, len(self.cells)), _OVERDISPERSED)

    def _adopt_planned_level(self, first: int, among: Bools | bool = True) -> None:
        """After a period with `learn: true`, a cell that has moved takes the level of the rows from `first` on."""
        values, expected, _ = self._rows(slice(first, None))
        count, error = np.isfinite(values - expected).sum(axis=0), np.nansum(values - expected, axis=0)
        moved, level = (np.abs(error) > 2 * self.scale.value * np.sqrt(count)) & among, self.model.level
        level.restart(moved, (count * level.rate + error)[moved], count[moved])
        self.model.estimate_level(self.cells.group, self.scale.value**2)
        self.beyond[moved] = self.records[:, :first, moved] = 0

    def _apply(self, change: Change | None) -> None:
        if change is not None:
            for part in (self, self.scale, self.tail, self.model, *self.followers):
                part.rearrange(change.source, np.full(len(change.source), -1))


class Scale(PerSeries):
    """A variance per cell, shrunk toward its stream's as far as the stream's cells are alike (empirical Bayes)."""

    fills: ClassVar = {"variance": 0, "weight": 0, "squared_weight": 0, "value": 1, "freedom": 1}

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.variance, self.weight, self.squared_weight, self.value, self.freedom = np.zeros((5, 0))

    def learn(self, error: Floats, usable: Bools, expected: Floats, shape: tuple[int, int]) -> None:
        # Early errors come from a model that knew no seasons yet, so at first forget fast.
        decay = np.where(usable, 1 - np.maximum(1 / self.memory, 0.7 / (self.weight + 1)), 1)
        self.weight = decay * self.weight + usable
        self.squared_weight = decay**2 * self.squared_weight + usable
        square = np.maximum(error**2, (_RESOLUTION * np.nan_to_num(expected)) ** 2 + 1e-100)
        self.variance += usable * (square - self.variance) / np.maximum(self.weight, 1)
        own = self.weight**2 / np.maximum(self.squared_weight, 1)
        prior, borrowed = np.zeros((2, *shape))
        for stream, cells in enumerate(zip(self.variance.reshape(shape), own.reshape(shape), strict=True)):
            prior[stream], borrowed[stream] = _prior(*cells)
        # A cell that is clearly unlike the rest keeps its own variance.
        apart = own * (np.log(self.variance + 1e-300) - np.log(prior.ravel() + 1e-300)) ** 2 > 50
        lent = np.where(apart, 0, borrowed.ravel())
        self.freedom = np.maximum(own + lent, 1)
        self.value = np.sqrt((own * self.variance + lent * prior.ravel()) / self.freedom + 1e-100)


def _prior(variance: Floats, freedom: Floats) -> tuple[float, float]:
    """The stream's typical variance, and how many measurements' worth of evidence that is."""
    known = freedom > 3
    if known.sum() < 3:  # the fewest for which shrinking pays (James and Stein 1961)
        return 0.0, 0.0
    noise = 2 / (freedom[known] - 1)  # the variance of a sample variance's logarithm
    logs = np.log(variance[known]) + 1 / freedom[known]
    between = max(float(logs.var(ddof=1) - noise.mean()), 0.0) + float(noise.mean()) * (2 / known.sum()) ** 0.5
    return float(np.exp(logs.mean())), min(2 / between, _MOST_BORROWED) if between < 1 else 0.0
