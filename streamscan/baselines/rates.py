"""Where the expected counts come from: the learned model, the feed, or populations."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.mean.model import MeanModel
from streamscan.baselines.per_series import PerSeries
from streamscan.config.baseline import Learning
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.layout import Layout
from streamscan.timeline.slice import Slice

_LEAST_GIVEN = 1e-3  # stands in for an expected count of zero


class Rates(PerSeries, ABC):
    """A series expects rate × exposure. The exposure is fixed as a slice arrives, and the rate is revised."""

    fills: ClassVar = {"rate": 1, "uncertainty": 0}

    def __init__(self) -> None:
        self.rate, self.uncertainty = np.zeros((2, 0))
        """`uncertainty` is the squared relative error of the rate."""

    @abstractmethod
    def expect(self, slice_: Slice, layout: Layout, counts: Floats, present: Bools) -> tuple[Floats, Floats]:
        """Each series' exposure in a new slice, and the squared relative error of that."""


class Given(Rates):
    fills: ClassVar = {**Rates.fills, "given": 0}

    def __init__(self) -> None:
        super().__init__()
        self.given = np.zeros(0)

    def expect(self, slice_: Slice, layout: Layout, counts: Floats, present: Bools) -> tuple[Floats, Floats]:
        series, expected = layout.locate(slice_.records), slice_.records.numbers["expected"]
        stated = layout.sum(series, np.isfinite(expected).astype(np.float64)) > 0
        # No row means a count of zero, against the last expectation given.
        self.given[stated] = layout.sum(series, np.nan_to_num(expected))[stated]
        self.given[stated & (self.given <= 0)] = _LEAST_GIVEN
        return self.given * present, np.zeros(len(layout))


class Population(Rates):
    def expect(self, slice_: Slice, layout: Layout, counts: Floats, present: Bools) -> tuple[Floats, Floats]:
        people, group = layout.population() * present, layout.group
        cases = np.bincount(group, counts * (people > 0))
        return people * (cases / np.maximum(np.bincount(group, people), 1e-300))[group], np.zeros(len(layout))


class Learned(Rates):
    """The trend goes into the exposure, so that a revised level applies to a whole window without moving it."""

    saved = ("model", "time")
    fills: ClassVar = {**Rates.fills, "growth": 1}
    watched = ("growth",)

    def __init__(self, learning: Learning, calendar: Calendar) -> None:
        super().__init__()
        self.model = MeanModel(learning, calendar, counted=True)
        self.proportion = learning.proportion
        self.time: int | None = None  # the middle of the newest slice
        self.length = 1.0  # of the newest slice, over the usual one
        self.growth = np.zeros(0)  # the trend's factor in the newest exposure

    def expect(self, slice_: Slice, layout: Layout, counts: Floats, present: Bools) -> tuple[Floats, Floats]:
        self.growth *= np.exp(self.model.trend_effect(slice_.middle, since=self.time or slice_.middle))
        self.time = slice_.middle
        self.revise()
        effect, doubt = self.model.calendar_effect(self.time)
        exposure, calendar = present * self.growth * np.exp(effect), self.model.calendar
        length = 1.0 if self.proportion else (slice_.end - slice_.start) / calendar.ms
        if length != 1 and calendar.length.unit in ("d", "w") and (expected := (exposure * self.rate).sum()):
            # The hour that daylight saving adds or takes may be as busy as any, or dead: let the total say.
            length = min(max(counts.sum() / expected, min(length, 1)), max(length, 1))
        self.length = length
        return exposure * length, doubt

    def revise(self) -> None:
        """Follow the model's level."""
        level = self.model.level
        self.rate = level.rate * np.exp(self.model.trend_effect(self.time or 0)) / self.growth
        self.uncertainty = level.uncertainty + self.model.trend.doubt

    def rebase(self) -> Floats:
        """Move the growth so far into the rate, before it can overflow. Returns it."""
        growth, self.growth = self.growth, np.ones(len(self.growth))
        self.rate = self.rate * growth
        return growth

    def restart(self, series: Bools, counts: Floats, exposure: Floats) -> None:
        """Forget the past level of these series, and know only these sums of theirs."""
        level = self.model.level
        level.restart(series, counts[series], (exposure * self.rate / level.rate)[series])

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        self.model.rearrange(source, sibling)
