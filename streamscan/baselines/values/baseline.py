"""Follows measurements slice by slice. A slice is scored first, and teaches only once it has left the window."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.dispersion import GUARD_Z
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.seasons import Cycle
from streamscan.baselines.values.offsets import Offsets
from streamscan.baselines.values.scale import Scale
from streamscan.baselines.warmup import WarmsUp
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.cells import Cells
from streamscan.timeline.layout import Change
from streamscan.timeline.slice import Slice

_SETTLING = 7  # slices that a cell must have taught before it is scanned
_LARGEST = 1e100  # squares must stay finite
_NUMBERS = ("value", "expected")


@dataclass(frozen=True)
class Readings:
    values: Floats
    """Shape (window, streams, places), oldest slice first: the mean of each cell's records, or NaN."""
    expected: Floats
    """The same shape. NaN where a cell is too new to scan."""
    scale: Floats
    freedom: Floats
    """Shape (streams, places): errors follow Student's t with this scale and these degrees of freedom."""

    def normal_scores(self) -> Floats:
        """Wallace's approximation to the normal quantile of Student's t."""
        t = (self.values - self.expected) / self.scale
        return np.sign(t) * np.sqrt((self.freedom - 0.5) * np.log1p(np.minimum(np.abs(t), 1e150) ** 2 / self.freedom))


class ValueBaseline(PerSeries, WarmsUp):
    saved = ("cells", "scale", "seasons", "age", "lessons")
    fills: ClassVar = dict.fromkeys(("sums", "records", "level", "weight", "taught", "strain", "silent"), 0)

    def __init__(self, settings: MonitorSettings, geography: Geography, calendar: Calendar, window: int) -> None:
        self.learning = learning = settings.baseline.in_slices(settings.slice, window)
        if learning.kind == "population":
            raise InputError(f"monitor {settings.name!r}: `measure: value` cannot use a population baseline")
        self.cells = Cells(settings, geography)
        self.calendar = calendar
        self.window = window
        self.warmup = max(learning.warmup, window + _SETTLING)
        self.decay = 1.0 if learning.kind == "fixed" else math.exp(-1 / learning.bandwidth)
        self.scale = Scale(memory=8 * learning.bandwidth)
        self.seasons = [
            Offsets(Cycle(season, calendar.ms, "day" in learning.seasons), self.decay)
            for season in sorted(set(learning.seasons))
        ]
        self.age = 0
        # One per slice of the window.
        self.lessons: list[dict[str, Any]] = [{"learn": False, "bins": [0] * len(self.seasons)}] * window
        self.sums, self.records = np.zeros((2, len(_NUMBERS), window, 0))
        self.level, self.weight, self.taught, self.strain, self.silent = np.zeros((5, 0))
        self.followers: list[PerSeries] = []
        self._apply(Change(np.full(len(self.cells), -1), np.zeros(len(self.cells), dtype=bool)))

    def observe(self, slice_: Slice) -> None:
        in_time = slice_.late_age <= self.window
        self._add(slice_.late[in_time], self.window - slice_.late_age[in_time])
        if self.lessons[0]["learn"]:
            self._teach_oldest()
        self._apply(self.cells.retire(self.silent > self.learning.expire))
        self._apply(self.cells.admit(slice_.records))
        for ring in (self.sums, self.records):
            ring[:, :-1], ring[:, -1] = ring[:, 1:], 0
        self._add(slice_.records, self.window - 1)
        self.silent = np.where(self.records[0].any(axis=0), 0, self.silent + slice_.learn)
        self.age += 1
        learn = slice_.learn and (self.learning.kind != "fixed" or self.age <= self.warmup)
        bins = [season.cycle.bin(self.calendar.local((slice_.start + slice_.end) // 2)) for season in self.seasons]
        self.lessons = [*self.lessons[1:], {"learn": learn, "bins": bins}]

    def expectation(self) -> Readings:
        values, expected = self._window()
        expected[:, self.taught < _SETTLING] = np.nan
        shape = self.cells.shape
        values, expected = (cells.reshape(self.window, *shape) for cells in (values, expected))
        return Readings(values, expected, self.scale.value.reshape(shape), self.scale.freedom.reshape(shape))

    def totals(self) -> dict[str, tuple[float, float]]:
        """The mean of the newest measurements and of their expectations, by stream."""
        values, expected = (cells[-1].reshape(self.cells.shape) for cells in self._window())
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

    def _window(self) -> tuple[Floats, Floats]:
        """Measurements and expectations, shaped (window, cells)."""
        values, given = self.sums / np.where(self.records > 0, self.records, np.nan)
        if self.learning.kind == "given":
            return values, given
        expected = np.tile(self.level, (self.window, 1))
        for index, season in enumerate(self.seasons):
            expected += season.offset[[lesson["bins"][index] for lesson in self.lessons]]
        return values, expected

    def _teach_oldest(self) -> None:
        values, expected = (cells[0] for cells in self._window())
        seen = np.isfinite(values - expected)
        error = np.where(seen, values - expected, 0.0)
        # An incident teaches no more than a high quantile would. One that outlasts the bandwidth is the new normal.
        guard = np.where(self.ready & (self.taught >= _SETTLING), GUARD_Z * self.scale.value, np.inf)
        self.strain = np.where(seen, (self.strain + 1) * (np.abs(error) > guard), self.strain)
        lesson = np.clip(error, -guard, guard)
        predicted = seen & ((self.taught > 0) | (self.learning.kind == "given"))
        self.scale.learn(lesson, predicted & (self.strain <= 2), expected, self.cells.shape)
        self.weight = np.where(seen, self.decay * self.weight + 1, self.weight)
        self.level += np.where(self.strain > 2, 0, lesson) / np.maximum(self.weight, 1)
        self.taught += seen
        scale = self.scale.value.reshape(self.cells.shape)
        for season, bin_ in zip(self.seasons, self.lessons[0]["bins"], strict=True):
            self.level -= season.learn(bin_, np.where(seen, expected + lesson, np.nan), scale)
        moved = self.strain >= self.learning.bandwidth
        self.weight[moved] = self.taught[moved] = self.strain[moved] = 0

    def _apply(self, change: Change | None) -> None:
        if change is not None:
            for part in (self, self.scale, *self.seasons, *self.followers):
                part.rearrange(change.source, np.full(len(change.source), -1))
