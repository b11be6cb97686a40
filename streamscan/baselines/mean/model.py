"""The learned mean: level × exp(trend + year + month + week + day + hour + holiday)."""

import math
from datetime import date
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.mean.cycles import DAY_SECONDS, cycles_of
from streamscan.baselines.mean.holidays import Holidays
from streamscan.baselines.mean.level import Level
from streamscan.baselines.mean.link import NEVER, Noise, Streams
from streamscan.baselines.mean.profile import Profile
from streamscan.baselines.mean.trend import Trend
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned, forgetting
from streamscan.config.baseline import Learning
from streamscan.config.units import DAY, WEEK, YEAR
from streamscan.jit import compiled
from streamscan.jit.vectors import code_count, filled
from streamscan.timeline.calendar import Calendar

TERMS = ("trend", "year", "month", "week", "day", "hour", "holiday")
_FITS_PER_BANDWIDTH = 16
_DRAWN_SERIES = 200
_EPOCH = date(1970, 1, 1).toordinal()
_DESIGN_MEMORY = 1000
_SKEWED_BELOW = 25.0  # a weight. Noisier counts are skewed, and trimming them as closely would pass for a decline.
_NOISE_KNOWN = 14  # slices. Earlier visits to a table would be trusted as if there were none.
_LEAST_SLICES = 3  # in its kernel, before a level's errors say anything about a trend


class CalendarEffect(NamedTuple):
    """What the calendar says of one slice. All have shape (series,)."""

    effect: Floats
    doubt: Floats
    """The variance of the effect. It lasts through the day."""
    closed: Bools
    """Whether the series has lately had no events at this time, though it used to."""


class MeanModel(PerSeries, Tuned):
    """A time's `positions` are its block and its cell in each table, shaped (tables, 2)."""

    saved = ("level", "trend", "profiles", "holidays", "time", "updates", "errors")
    fills: ClassVar = {"design_effect": 1}
    watched = ("design_effect",)

    level: Level
    trend: Trend
    tables: list[Profile]
    """The cycles, and last the holidays if there are any."""
    time: int
    """The middle of the last slice learned from, which is when the level holds."""
    updates: int
    errors: int
    """Of those updates, how many have shown the trend the level's errors."""
    design_effect: Floats
    """How many times more the sum of its stream's errors varies than if its series were independent."""
    fits: int
    """It rises whenever a table's effects are renewed."""
    _has_holidays: bool
    _fit_every: int
    _trend_from: int

    def __init__(self, learning: Learning, calendar: Calendar, precision: type[np.floating]) -> None:
        self.precision = precision
        self.calendar = calendar
        self.trend = Trend(learning, calendar.ms)
        self.level = Level(learning, self.trend.size)
        self.profiles = [Profile(cycle, precision) for cycle in cycles_of(learning.seasons, calendar.ms)]
        self.holidays = Holidays(learning.holidays, calendar.ms, precision)
        self._has_holidays = bool(learning.holidays)
        self.tables = self.profiles + [self.holidays] * self._has_holidays
        self.positions = lru_cache(maxsize=256)(self._positions)
        self.time = NEVER
        self.design_effect = np.zeros(0)
        self._fit_every = max(2, learning.bandwidth // _FITS_PER_BANDWIDTH)
        # Until the short cycles are known, their rises and falls would pass for a trend.
        cycle = WEEK if "week" in learning.seasons else DAY if "day" in learning.seasons else 0
        self._trend_from = 2 * cycle // calendar.ms

    def all_positions(self, times: Ints) -> Ints:
        """Those of rising times, shaped (times, tables, 2). They end before a holiday that has no cells yet."""
        days, seconds = np.divmod(self.calendar.local_seconds(times), DAY_SECONDS)
        distinct, which = np.unique(days, return_inverse=True)
        dates = [date.fromordinal(_EPOCH + day) for day in distinct.tolist()]
        known = next(
            (n for n, day in enumerate(dates) if self._has_holidays and self.holidays.new_name(day)), len(dates)
        )
        positions = np.empty((len(times), len(self.tables), 2), dtype=np.int64)
        for k, cycle in enumerate(table.cycle for table in self.tables):
            block, cell = np.array([cycle.of_day(day) for day in dates])[which].T
            positions[:, k, 0], positions[:, k, 1] = cycle.within_day(block, cell, seconds)
        return positions[: which.searchsorted(known)]

    @compiled
    def calendar_effect(self, positions: Ints, unit: Floats) -> CalendarEffect:
        """Of the cycles and holidays. `unit` scales the doubt about a day that has not been seen yet."""
        effect, doubt, closed = np.zeros(len(unit)), np.zeros(len(unit)), np.zeros(len(unit), np.bool_)
        for k in range(len(self.tables)):
            if positions[k, 1] >= 0:
                self.tables[k].add_effect(positions[k, 1], unit, effect, doubt, closed)
        return CalendarEffect(effect, doubt, closed)

    @compiled
    def same_day(self, positions: Ints, others: Ints) -> bool:
        """Of two slices in a row, as far as any table of days can tell."""
        for k in range(len(self.tables)):
            if len(self.tables[k].cycle.unseen):
                return positions[k, 1] == others[k, 1]
        return True

    @compiled
    def trend_effect(self, time: int, since: int) -> Floats:
        """How the level moves between two times."""
        return self.trend.effect(self.trend.step(time, since))

    def terms(self, time: int, series: Ints) -> dict[str, Floats]:
        """The effect of each term on these series. The trend's is measured from the centre of the level's kernel."""
        effects = {name: np.zeros(len(series)) for name in TERMS}
        features, coefficients = self.trend.features(time), self.trend.coefficients[:, series]
        lead = (features - self.trend.features(time if self.time == NEVER else self.time))[:, None] + self.level.lead[
            :, series
        ]
        # Until a year has been seen, its harmonics only bend the trend.
        bends = 1 if self.updates * self.calendar.ms > YEAR else len(features)
        effects["trend"] += (coefficients * lead)[:bends].sum(axis=0)
        effects["year"] += np.einsum("f,fs->s", features[bends:], coefficients[bends:])
        local = self.calendar.local(time)
        for table in self.tables:
            cycle, cell, shared = table.cycle, table.cycle.locate(local)[1], 0.0
            if cell < 0:
                continue
            if cycle.shared_as:
                shared = table.effect[cell % cycle.block :: cycle.block, series].mean(axis=0, dtype=np.float64)
                effects[cycle.shared_as] += shared
            effects[cycle.name] += table.effect[cell, series] - shared
        return effects

    def curve(self, name: str, series: Ints, times: list[int]) -> tuple[Ints, Floats]:
        """A sample of these series, empty if there is no such term, and its factors, shaped (times, sample)."""
        offered = {"trend", *(term for table in self.tables for term in (table.cycle.name, table.cycle.shared_as))}
        series = series[:: 1 + len(series) // _DRAWN_SERIES] if name in offered else series[:0]
        return series, np.exp(np.clip([self.terms(time, series)[name] for time in times], -50, 50))

    @compiled
    def advance(self, time: int, positions: Ints, noise: Noise, group: Ints) -> Floats:
        """Move on to the next slice to be learned from. Returns the factor by which each level was restated."""
        step = self.trend.step(time, self.time)
        effect, restated, self.time = self.trend.effect(step), filled(len(group), 1.0), time
        self.level.advance(step, effect)
        for k in range(len(self.tables)):
            table = self.tables[k]
            if table.is_left_for(positions[k, 0], positions[k, 1]):
                self.fits += (
                    positions[k, 0] // table.cycle.blocks_per_fit != table.block // table.cycle.blocks_per_fit
                    and table.cycle.is_short
                )
                shown = table.turn_to(positions[k, 0], positions[k, 1], noise, self._streams(group))
                # Until now the level was that of the hours or days that its kernel happened to hold.
                for i in range(
                    len(shown)
                    * (self.tuning.first_level > 0 and table.cycle.is_short and self.updates <= self._trend_from)
                ):
                    restated[i] *= self.level.replace(i, shown[i])
            growth = table.growth
            for i in range(len(group) * table.cycle.centred):
                growth[i] += effect[i]
        return restated

    @compiled
    def learn_cycles(
        self,
        positions: Ints,
        values: Floats,
        corrected: Floats,
        weights: Floats,
        effect: Floats,
        in_incident: Bools,
        storm: Floats,
    ) -> None:
        """From the slice that `advance` moved to. A weight is its length, or zero where nothing is to be learned.

        A centred table has to see what the model finds extreme, so only the others take the `corrected` values.
        The month's is visited too seldom to tell a dropout or a storm from a pattern. It takes them where they are
        higher, and divides them by `storm`.
        """
        tables, level = len(self.tables), self.level
        holiday = self._has_holidays and positions[tables - 1, 1] >= 0  # it says nothing about ordinary days
        for k in range(tables - 1 if holiday else 0, tables):
            table, cell = self.tables[k], positions[k, 1]
            centred, seldom = table.cycle.centred, table.cycle.outlasts_incidents or not table.cycle.centred
            if centred:
                early = seldom and self.updates <= max(self._trend_from, _NOISE_KNOWN)
            else:  # the harmonics come first
                early = not holiday and self.updates * self.trend.slice_ms <= YEAR
            for i in range(len(values) * (cell >= 0 and table.first_cell >= 0 and not early)):
                value, trust, others = values[i], 1.0, effect[i]
                if seldom:
                    trust = 1.0 * (not in_incident[i] and (centred or level.uncertainty[i] < 1))
                    value = max(value, corrected[i]) / storm[i] if centred else corrected[i]
                if not centred:
                    others += math.log(level.rate[i])
                table.gather(cell, i, value * trust, weights[i] * trust, others)

    @compiled
    def learn_level(self, values: Floats, exposure: Floats, weights: Floats, noise: Noise, group: Ints) -> None:
        """`values` and `exposure` are zero where nothing is to be learned."""
        level, streams = self.level, self._streams(group)
        self.updates += 1
        self.errors += 1
        errors, precision = _errors(level, values, exposure, weights, noise.long_run, self.tuning.trend_z)
        _compare_siblings(
            errors, precision, streams, self.tuning.design_effect * (1 - forgetting(self.errors, _DESIGN_MEMORY))
        )
        if self.errors > self._trend_from:
            self.trend.learn(level.lead, errors, precision)
        level.learn(values, exposure, weights)
        if self.errors > self._trend_from + level.bandwidth // 4 and self.errors % self._fit_every == 0 and len(group):
            # The newest slice is a window ahead of what is learned, and no window is over a quarter of the bandwidth.
            ahead = self.trend.step(self.time + level.bandwidth // 4 * self.trend.slice_ms, self.time)
            level.restate(self.trend.fit(self._fit_every, level.memory, level.lead, ahead, streams))

    @compiled
    def estimate_level(self, group: Ints, dispersion: Floats) -> None:
        self.level.estimate(self._streams(group), dispersion)

    def rearrange(self, source: Ints, sibling: Ints) -> None:
        super().rearrange(source, sibling)
        for part in (self.level, self.trend, *self.profiles, self.holidays):
            part.rearrange(source, sibling)

    def lend(self, new: Ints, group: Ints) -> None:
        """Start new series with the cycles of their stream."""
        for table in self.tables:
            table.lend(new, group)

    @compiled
    def _streams(self, group: Ints) -> Streams:
        return Streams(group, self.design_effect, code_count(group))

    def _positions(self, time: int) -> Ints:
        local = self.calendar.local(time)
        if self._has_holidays:
            self.holidays.expect(local.date())
        return np.array([table.cycle.locate(local) for table in self.tables], dtype=np.int64).reshape(-1, 2)


@compiled
def _errors(
    level: Level, values: Floats, exposure: Floats, trust: Floats, noise: Floats, z: float
) -> tuple[Floats, Floats]:
    """The level's errors on the scale of effects, and their weights."""
    errors, weights, uncertainty = np.zeros(len(values)), np.zeros(len(values)), level.uncertainty
    for i in range(len(values)):
        mean, watched = level.own[i] * exposure[i], 0.0
        for row in range(len(level.exposure)):
            watched += level.exposure[row, i]
        if exposure[i] <= 0 or watched < _LEAST_SLICES:
            continue
        if values[i] + mean > 0:
            size = (values[i] + mean) / 2  # error × weight is the Poisson score, even at a level of zero
            errors[i], weights[i] = (values[i] - mean) / size, size / (1 + (noise[i] + uncertainty[i]) * mean)
        # The trend remembers for years, so a moment when the noise was underrated must not carry its weight.
        largest = (z / errors[i]) ** 2
        weights[i] = min(weights[i], max(largest, min(4 * largest, _SKEWED_BELOW))) * trust[i]
    return errors, weights


@compiled
def _compare_siblings(errors: Floats, weights: Floats, streams: Streams, gain: float) -> None:
    """A storm moves all of a stream's series, so together they say less about the calendar than their number does."""
    group, design_effect, number = streams
    total, weight, squares = np.zeros(number), np.zeros(number), np.zeros(number)
    for i, stream in enumerate(group):
        total[stream] += weights[i] * errors[i]
        weight[stream] += weights[i]
        squares[stream] += (weights[i] * errors[i]) ** 2
    for i, stream in enumerate(group):
        if weight[stream] > 0:
            products = (total[stream] ** 2 - squares[stream]) / weight[stream]
            design_effect[i] += gain * (1 + products - design_effect[i])
