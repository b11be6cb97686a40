"""Where the expected counts come from: the learned model, the feed, or populations."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.mean.link import NEVER
from streamscan.baselines.mean.model import MeanModel
from streamscan.baselines.pending import NewSlice
from streamscan.baselines.per_series import PerSeries
from streamscan.config.baseline import Learning
from streamscan.jit import Struct, compiled
from streamscan.jit.vectors import total_of
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.layout import Layout
from streamscan.timeline.slice import Slice

_LEAST_GIVEN = 1e-3  # stands in for an expected count of zero


class Rates(PerSeries, Struct):
    """A series expects rate × exposure. The exposure is fixed as a slice arrives, and the rate is revised."""

    fills: ClassVar = {"rate": 1, "uncertainty": 0}

    rate: Floats
    uncertainty: Floats
    """The squared relative error of the rate."""

    def __init__(self) -> None:
        self.rate, self.uncertainty = np.zeros((2, 0))


class Stated(Rates, ABC):
    @abstractmethod
    def expect(self, slice_: Slice, layout: Layout, counts: Floats, present: Bools) -> Floats:
        """Each series' exposure in a new slice."""


class Given(Stated):
    fills: ClassVar = {**Rates.fills, "given": 0}

    def __init__(self) -> None:
        super().__init__()
        self.given = np.zeros(0)

    def expect(self, slice_: Slice, layout: Layout, counts: Floats, present: Bools) -> Floats:
        series, expected = layout.locate(slice_.records), slice_.records.numbers["expected"]
        stated = layout.sum(series, np.isfinite(expected).astype(np.float64)) > 0
        # No row means a count of zero, against the last expectation given.
        self.given[stated] = layout.sum(series, np.nan_to_num(expected))[stated]
        self.given[stated & (self.given <= 0)] = _LEAST_GIVEN
        return self.given * present


class Population(Stated):
    def expect(self, slice_: Slice, layout: Layout, counts: Floats, present: Bools) -> Floats:
        people, group = layout.population() * present, layout.group
        cases = np.bincount(group, counts * (people > 0))
        return people * (cases / np.maximum(np.bincount(group, people), 1e-300))[group]


class Learned(Rates):
    """The trend goes into the exposure, so that a revised level applies to a whole window without moving it."""

    saved = ("model", "time")
    fills: ClassVar = {**Rates.fills, "growth": 1}
    watched = ("growth",)

    model: MeanModel
    time: int
    """The middle of the newest slice."""
    growth: Floats
    """The trend's factor in the newest exposure."""
    _sums_over_time: bool
    """Whether a longer slice holds more. That is not so of a share, or of a measurement."""
    _follows_clocks: bool
    """Whether daylight saving changes the length of a slice."""

    def __init__(self, learning: Learning, calendar: Calendar, precision: type[np.floating]) -> None:
        self.precision = precision
        super().__init__()
        self.model = MeanModel(learning, calendar, precision)
        self.time, self.growth = NEVER, np.zeros(0)
        self._sums_over_time = not (learning.proportion or learning.measured)
        self._follows_clocks = calendar.length.unit in ("d", "w")

    @compiled
    def expect(self, arrival: NewSlice, unit: Floats, skips_closures: bool) -> float:
        """Set its exposure, and the doubt about that. Returns its length over the usual one."""
        model, exposure, time = self.model, arrival.exposure, (arrival.start + arrival.end) // 2
        grown, ahead, self.time = model.trend_effect(time, self.time), model.trend_effect(time, model.time), time
        effect, doubt, closed = model.calendar_effect(arrival.positions, unit)
        expected = 0.0
        for i in range(len(exposure)):
            self.growth[i] *= math.exp(grown[i])
            self.rate[i] = model.level.rate[i] * math.exp(ahead[i]) / self.growth[i]
            self.uncertainty[i], arrival.doubt[i] = model.level.uncertainty[i] + model.trend.doubt[i], doubt[i]
            arrival.present[i] &= not (closed[i] and arrival.counts[i] == 0 and skips_closures)
            exposure[i] = arrival.present[i] * self.growth[i] * (math.exp(effect[i]) if effect[i] else 1.0)
            expected += exposure[i] * self.rate[i]
        length = (arrival.end - arrival.start) / model.trend.slice_ms if self._sums_over_time else 1.0
        if length != 1 and self._follows_clocks and expected:
            # The hour that daylight saving adds or takes may be as busy as any, or dead: let the total say.
            length = min(max(total_of(arrival.counts) / expected, min(length, 1.0)), max(length, 1.0))
        for i in range(len(exposure)):
            exposure[i] *= length
        return length

    def exposure_at(self, time: int, positions: Ints, unit: Floats) -> tuple[Floats, Floats]:
        """That of a slice of the usual length at any time near the present, and the doubt about it."""
        effect, doubt, _ = self.model.calendar_effect(positions, unit)
        return self.growth * np.exp(effect + self.model.trend_effect(time, self.time)), doubt

    @compiled
    def rebase(self) -> Floats:
        """Move the growth so far into the rate, before it can overflow. Returns that factor."""
        moved = self.growth.copy()
        for i in range(len(moved)):
            self.growth[i], self.rate[i] = 1.0, self.rate[i] * moved[i]
        return moved

    def restart(self, series: Bools, counts: Floats, exposure: Floats) -> None:
        """Forget the past level of these series, and know only these sums of theirs."""
        level = self.model.level
        level.restart(series, counts[series], (exposure * self.rate / level.rate)[series])

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        self.model.rearrange(source, sibling)
