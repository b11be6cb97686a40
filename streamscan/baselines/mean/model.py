"""The learned mean of counts and of measurements.

effect(t) = trend(t) + year(t) + month(t) + week(t) + day(t) + hour(t) + holiday(t)
mean(t)   = level × exp(effect(t)) for counts, and level + effect(t) for measurements
"""

from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.mean.cycles import cycles_of
from streamscan.baselines.mean.holidays import Holidays
from streamscan.baselines.mean.level import Level
from streamscan.baselines.mean.link import Noise, Streams
from streamscan.baselines.mean.profile import Profile
from streamscan.baselines.mean.trend import Trend
from streamscan.baselines.per_series import PerSeries
from streamscan.config.baseline import Learning
from streamscan.config.units import DAY, WEEK, YEAR
from streamscan.timeline.calendar import Calendar

TERMS = ("trend", "year", "month", "week", "day", "hour", "holiday")
_FITS_PER_BANDWIDTH = 16
_DRAWN_SERIES = 200
_DESIGN_MEMORY = 1000
_OUTLIER_Z = 2.5
_SKEWED_BELOW = 25.0  # a weight. Noisier counts are skewed, and trimming them as closely would pass for a decline.
_NOISE_KNOWN = 14  # slices. Earlier visits to a table would be trusted as if there were none.
_LEAST_SLICES = 3  # in its kernel, before a level's errors say anything about a trend


class CalendarEffect(NamedTuple):
    """What the calendar says of one slice. Both have shape (series,)."""

    effect: Floats
    doubt: Floats
    """The variance of the effect. It lasts through the day."""


class MeanModel(PerSeries):
    saved = ("level", "trend", "profiles", "holidays", "time", "updates", "errors")
    fills: ClassVar = {"design_effect": 1}
    watched = ("design_effect",)

    def __init__(self, learning: Learning, calendar: Calendar, counted: bool) -> None:
        self.calendar = calendar
        self.counted = counted
        self.trend = Trend(learning, calendar.ms, counted)
        self.level = Level(learning, self.trend.size, counted)
        self.profiles = [Profile(cycle, counted) for cycle in cycles_of(learning.seasons, calendar.ms)]
        self.holidays = Holidays(learning.holidays, calendar.ms, counted)
        self._tables = self.profiles + [self.holidays] * bool(learning.holidays)
        self._positions = lru_cache(maxsize=256)(self._locate)
        self._cells = lru_cache(maxsize=256)(self._known_cells)
        self.time: int | None = None  # the middle of the last slice learned from, which is when the level holds
        self.updates = 0
        self.errors = 0  # of those updates, how many have shown the trend the level's errors
        self.design_effect = np.zeros(0)
        """How many times more the sum of its stream's errors varies than if its series were independent."""
        self._fit_every = max(2, learning.bandwidth // _FITS_PER_BANDWIDTH)
        # Until the short cycles are known, their rises and falls would pass for a trend.
        cycle = WEEK if "week" in learning.seasons else DAY if "day" in learning.seasons else 0
        self._trend_from = 2 * cycle // calendar.ms

    def calendar_effect(self, time: int, unit: Floats | None = None) -> CalendarEffect:
        """Of the cycles and holidays. `unit` scales the doubt about a day that has not been seen yet."""
        effect, doubt = np.zeros(len(self.level.rate)), np.zeros(len(self.level.rate))
        unit = np.ones(len(effect)) if unit is None else unit
        for table, cell in self._cells(time):
            effect += table.effect[cell]
            table.add_doubt(cell, unit, doubt)
        return CalendarEffect(effect, doubt)

    def trend_effect(self, time: int, since: int | None = None) -> Floats:
        """How the level moves until `time`, from `since` or from the last slice learned from."""
        since = self.time if since is None else since
        return self.trend.effect(self.trend.features(time) - self.trend.features(time if since is None else since))

    def terms(self, time: int, series: Ints) -> dict[str, Floats]:
        """The effect of each term on these series. The trend's is measured from the centre of the level's kernel."""
        effects = {name: np.zeros(len(series)) for name in TERMS}
        features, coefficients = self.trend.features(time), self.trend.coefficients[:, series]
        lead = (features - self.trend.features(self.time or time))[:, None] + self.level.lead[:, series]
        # Until a year has been seen, its harmonics only bend the trend.
        bends = 1 if self.updates * self.calendar.ms > YEAR else len(features)
        effects["trend"] += (coefficients * lead)[:bends].sum(axis=0)
        effects["year"] += np.einsum("f,fs->s", features[bends:], coefficients[bends:])
        local = self.calendar.local(time)
        for table in self._tables:
            cycle, cell, shared = table.cycle, table.known_cell(local), 0.0
            if cell < 0:
                continue
            if cycle.shared_as:
                shared = table.effect[cell % cycle.block :: cycle.block, series].mean(axis=0, dtype=np.float64)
                effects[cycle.shared_as] += shared
            effects[cycle.name] += table.effect[cell, series] - shared
        return effects

    def curve(self, name: str, series: Ints, times: list[int]) -> list[float]:
        """A term's mean over these series at each time: a factor for counts, and an amount for measurements."""
        offered = {"trend", *(term for table in self._tables for term in (table.cycle.name, table.cycle.shared_as))}
        if name not in offered or not len(series := series[:: 1 + len(series) // _DRAWN_SERIES]):
            return []
        effects = np.array([self.terms(time, series)[name] for time in times])
        if not self.counted:
            return effects.mean(axis=1).tolist()
        return np.average(np.exp(effects.clip(-50, 50)), axis=1, weights=self.level.rate[series] + 1e-300).tolist()

    def advance(self, time: int, noise: Noise, group: Ints) -> Floats | float:
        """Move on to the next slice to be learned from. Returns the factor by which the level was restated."""
        step = self.trend.features(time) - self.trend.features(time if self.time is None else self.time)
        effect, self.time = self.trend.effect(step), time
        self.level.advance(step, effect)
        restated: Floats | float = 1.0
        for table, (block, cell) in zip(self._tables, self._positions(time), strict=True):
            shown = table.turn_to(block, cell, noise, Streams(group, self.design_effect))
            # Until now the level was that of the hours or days that its kernel happened to hold.
            if shown is not None and table.cycle.name in ("day", "week") and self.updates <= self._trend_from:
                restated = restated * self.level.replace(shown)
            if table.cycle.centred:
                table.growth += effect
        return restated

    def learn_cycles(
        self,
        values: Floats,
        corrected: Floats,
        weights: Floats,
        effect: Floats,
        noise: Noise,
        in_incident: Bools,
        storm: Floats | float = 1.0,
    ) -> None:
        """From the slice that `advance` moved to. A weight is its length, or zero where nothing is to be learned.

        A centred table has to see what the model finds extreme, so only the others take the `corrected` values.
        The month's is visited too seldom to tell a dropout or a storm from a pattern. It takes them where they are
        higher, and divides them by `storm`.
        """
        assert self.time is not None
        cells = dict(self._cells(self.time))
        for table, cell in cells.items():
            if self.holidays in cells and table is not self.holidays:
                continue  # a holiday says nothing about ordinary days
            if table.cycle.centred and not table.cycle.outlasts_incidents:
                table.gather(cell, values, weights, effect)
                continue
            level, trust = self.level.rate, 1.0 * ~in_incident
            if self.counted:  # a visit is worth less while the rest of the model is poor
                trust /= 1 + noise.long_run * level * np.exp(effect)
            if table.cycle.centred:
                trust *= self.updates > max(self._trend_from, _NOISE_KNOWN)
                table.gather(cell, np.maximum(values, corrected) / storm * trust, weights * trust, effect)
            elif table is self.holidays or self.updates * self.calendar.ms > YEAR:  # the harmonics come first
                trust *= self.level.uncertainty < 1
                table.gather(
                    cell, corrected * trust, weights * trust, effect + (np.log(level) if self.counted else level)
                )

    def learn_level(self, values: Floats, exposure: Floats, weights: Floats, noise: Noise, group: Ints) -> None:
        """For measurements, `values` are less the calendar's effect. Both are zero where nothing is to be learned."""
        level = self.level
        self.updates += 1
        self.errors += 1
        errors, precision = _errors(
            values, exposure, level.own, level.exposure.sum(axis=0), level.uncertainty, noise.long_run, self.counted
        )
        precision *= weights
        _compare_siblings(errors, precision, group, self.design_effect, max(3 / (self.errors + 3), 1 / _DESIGN_MEMORY))
        if self.errors > self._trend_from:
            self.trend.learn(level.lead, errors, precision)
        level.learn(values, exposure, weights)
        if self.errors > self._trend_from + level.bandwidth // 4 and self.errors % self._fit_every == 0 and len(group):
            # The newest slice is a window ahead of what is learned, and no window is over a quarter of the bandwidth.
            now, features = self.time or 0, self.trend.features
            lead = level.lead + (features(now + level.bandwidth // 4 * self.calendar.ms) - features(now))[:, None]
            level.restate(self.trend.fit(self._fit_every, level.memory, lead, Streams(group, self.design_effect)))

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        for part in (self.level, self.trend, *self.profiles, self.holidays):
            part.rearrange(source, sibling)

    def lend(self, new: Ints, group: Ints) -> None:
        """Start new series with the cycles of their stream."""
        for table in self._tables:
            table.lend(new, group)

    def _known_cells(self, time: int) -> list[tuple[Profile, int]]:
        return [
            (table, cell) for table, (_, cell) in zip(self._tables, self._positions(time), strict=True) if cell >= 0
        ]

    def _locate(self, time: int) -> list[tuple[int, int]]:
        local = self.calendar.local(time)
        return [table.cycle.locate(local) for table in self._tables]


@compiled
def _errors(
    values: Floats, exposure: Floats, level: Floats, watched: Floats, uncertainty: Floats, noise: Floats, counted: bool
) -> tuple[Floats, Floats]:
    """The level's errors on the scale of effects, and their weights."""
    errors, weights = np.zeros(len(values)), np.zeros(len(values))
    for i in range(len(values)):
        mean = level[i] * exposure[i]
        if exposure[i] <= 0 or watched[i] < _LEAST_SLICES:
            continue
        if not counted:
            errors[i], weights[i] = (values[i] - mean) / exposure[i], exposure[i] / (noise[i] * (1 + uncertainty[i]))
        elif values[i] + mean > 0:
            size = (values[i] + mean) / 2  # error × weight is the Poisson score, even at a level of zero
            errors[i], weights[i] = (values[i] - mean) / size, size / (1 + (noise[i] + uncertainty[i]) * mean)
        # The trend remembers for years, so a moment when the noise was underrated must not carry its weight.
        largest = (_OUTLIER_Z / errors[i]) ** 2
        weights[i] = min(weights[i], max(largest, min(4 * largest, _SKEWED_BELOW * counted)))
    return errors, weights


@compiled
def _compare_siblings(errors: Floats, weights: Floats, group: Ints, design_effect: Floats, gain: float) -> None:
    """A storm moves all of a stream's series, so together they say less about the calendar than their number does."""
    streams = group.max() + 1 if len(group) else 0
    total, weight, squares = np.zeros(streams), np.zeros(streams), np.zeros(streams)
    for i, stream in enumerate(group):
        total[stream] += weights[i] * errors[i]
        weight[stream] += weights[i]
        squares[stream] += (weights[i] * errors[i]) ** 2
    for i, stream in enumerate(group):
        if weight[stream] > 0:
            products = (total[stream] ** 2 - squares[stream]) / weight[stream]
            design_effect[i] += gain * (1 + products - design_effect[i])
