"""The baseline for counts: it feeds slices to `CountModel`, follows series as they come and go, and explains itself."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.base import Baseline
from streamscan.baselines.common_factor import CommonFactor
from streamscan.baselines.count_model import RETIRE_EVERY, SETTLING, CountModel
from streamscan.baselines.denominators import Denominators
from streamscan.baselines.guard import alarming_z
from streamscan.baselines.mean.level import crowd_prior
from streamscan.baselines.measurements import Measurements
from streamscan.baselines.pending import NewSlice, NewSlices
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.rates import Learned, Stated
from streamscan.config.baseline import Learning
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.scans.bursts import Prediction
from streamscan.scans.tails import normal_scores
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.layout import Change, Layout
from streamscan.timeline.slice import Slice

_EXPLAINED_SLICES = 48  # a longer window is explained from a sample of its slices
_FEWEST_OPENED = 16  # slices of a backlog
# A place whose first event comes after four in five of its siblings have had this many was not reporting.
_ABSENT_QUANTILE, _ABSENT_EVENTS = 0.2, 20


class CountBaseline(CountModel, Baseline):
    saved = ("layout", "common")

    def __init__(
        self,
        layout: Layout,
        learning: Learning,
        calendar: Calendar,
        lengths: Sequence[int],
        needs: int,
        rate: float,
        local: bool = False,
    ) -> None:
        """`lengths` are the window lengths in slices, rising from 1. Warm-up lasts until one of `needs` slices
        can be kept out of its own baseline. `rate` is the budget of false alarms. `local` applies the common factor."""
        if learning.measured and learning.kind == "population":
            raise InputError("`measure: value` cannot use a population baseline")
        super().__init__(learning, calendar, lengths, needs, rate, alone=not local)
        self.layout = layout
        self.learning = learning
        self.calendar = calendar
        self.budget = rate
        self.common = CommonFactor() if local and self.learner and not learning.measured else None
        self.followers: list[PerSeries] = []
        """A detector's own state per series, which is rearranged along with ours."""
        self._opened: Backlog | None = None
        self.start_afresh()

    def start_afresh(self) -> None:
        """Know nothing of the layout's series."""
        self._apply(Change.all_new(len(self.layout)))
        self.rearranged = False

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._follow_layout()
        if len(self.group) != len(self.seen):
            raise ValueError(f"{len(self.seen)} series have {len(self.group)} names")
        if self.learner:
            for row in map(self.pending.row, reversed(range(self.pending.count))):
                self.pending.positions[row] = self.learner.model.positions(
                    int(self.pending.time[row] + self.pending.offset[row])
                )

    def judge_new_series(self, sums: Prediction, scannable: Bools) -> Bools:
        """Give the series that have no past yet the law of their siblings, in `sums`. Returns which they are.

        The siblings are those of the same stream, or all series if the stream itself is new. With none at all,
        about one event a slice is expected.
        """
        if not self.has_new_series(scannable) or self.learning.confidence or self.measurements:
            return np.zeros(len(scannable), dtype=bool)
        assert self.learner
        new, group = (self.learned == 0) & ~scannable & self.arrival.unmuted, self.group
        known, self.laws.current = np.bincount(group, scannable) > 0, False
        crowds = np.where(known[group], group, -1)
        for crowd in np.unique(crowds[new]):
            members, siblings = new & (crowds == crowd), scannable & ((group == crowd) | (crowd < 0))
            mean, spread = crowd_prior(self.learner.model.level.rate[siblings]) if siblings.any() else (1.0, 1.0)
            sums.means[:, members] *= mean / self.rates.rate[members]
            sums.normal[:, members] = sums.means[:, members]
            sums.spread[:, members] = spread + (np.median(self.laws.long_term(0)[siblings]) if siblings.any() else 0)
        return new

    def totals(self) -> dict[str, tuple[float, float]]:
        """Before any common factor."""
        newest, group, streams = self.window.at(0), self.layout.group, self.layout.stream_names
        if self.measurements:
            return self._mean_totals(self.measurements, newest.exposure * self.rates.rate)
        observed = np.bincount(group, newest.observed, len(streams))
        common = self.pending.common_factors(0, len(streams))
        expected = np.bincount(group, newest.exposure * self.rates.rate, len(streams)) / common
        return {
            s: (o, e if self.ready else math.nan)
            for s, o, e in zip(streams, observed.tolist(), expected.tolist(), strict=True)
        }

    def _mean_totals(self, measurements: Measurements, expected: Floats) -> dict[str, tuple[float, float]]:
        values = measurements.means(self.window.head), measurements.as_values(expected, slice(None))
        group, streams = self.group[seen := expected > 0], self.layout.stream_names
        number, observed, usual = (np.bincount(group, x[seen], len(streams)).tolist() for x in (seen, *values))
        return {
            s: (o / n, e / n if self.ready else math.nan)
            for s, n, o, e in zip(streams, number, observed, usual, strict=True)
            if n
        }

    def explain(self, series: Ints, slices: int) -> dict[str, float]:
        slices = min(slices, self.pending.count)
        if not self.learner or not (ages := range(0, slices, 1 + slices // _EXPLAINED_SLICES)):
            return {}
        times = self.pending.time + self.pending.offset
        terms = [self.learner.model.terms(int(times[self.pending.row(age)]), series) for age in ages]
        factors = {name: np.exp([effects[name] for effects in terms]) for name in terms[0]}
        if self.laws.short_term:
            k = min(int(np.searchsorted(self.window.lengths, slices)), len(self.window.lengths) - 1)
            means, normal = (x[k, series] for x in self.laws.forecast()[2::2])
            factors["recent"] = np.tile(
                np.where(normal > 0, means, 1) / np.where(normal > 0, normal, 1), (len(ages), 1)
            )
        factors["common"] = np.array([self._common_factors(age, series) for age in ages])
        if self.denominators and self.denominators.term:
            rows = np.array([self.window.slot(age) for age in ages])
            factors[self.denominators.term] = np.maximum(self.denominators.sizes[np.ix_(rows, series)], 1e-300)
        exposure = np.array([self.window.at(age).exposure[series] for age in ages])
        means, parts = exposure * self.rates.rate[series], {}
        for name, factor in reversed(factors.items()):  # each is weighted by what the terms before it expect
            before, means = means, means / factor
            if self.measurements:
                amounts = self.measurements.as_values(before, series) - self.measurements.as_values(means, series)
                parts[name] = float(amounts[before > 0].sum() / max((before > 0).sum(), 1))
            else:
                parts[name] = float(before.sum() / means.sum()) if before.sum() > 0 else 1.0
        return dict(reversed(parts.items()))

    def learned_term(self, name: str, stream: str, times: list[int]) -> list[float]:
        if not self.learner:
            return []
        series, factors = self.learner.model.curve(name, self.layout.of_stream(stream), times)
        if not len(series):
            return []
        level = self.learner.model.level.rate[series] + 1e-300
        if self.measurements:
            amounts = self.measurements.as_values(level * factors, series) - self.measurements.as_values(level, series)
            return np.nan_to_num(amounts).mean(axis=1).tolist()
        return np.average(factors, axis=1, weights=level).tolist()

    def warnings(self, models_persistence: bool = False) -> list[str]:
        return self.residuals.warnings(models_persistence) + self.clock.warnings() if self.learner else []

    def observe(self, slice_: Slice) -> None:
        self._apply(self.layout.evict(slice_, self.idle if self.measurements else self.silent))
        if self.denominators:  # the noise is that of the sums as they were scanned, before any revision
            self.learn_noise()
            self._revise(self.denominators, slice_)
        else:
            self._amend(slice_)
            self.learn_noise()
        if self.learner:
            self._adopt_shifts(self.learner, self.planned * (not slice_.planned))
        for period, slices in slice_.ended:
            self._leave_period(self.layout.covered([period]), slices)
        self.learn_mean()
        if self.age % RETIRE_EVERY == 0:
            self._apply(self.layout.retire(self.idle > self.learning.expire))
        self._apply(self.layout.admit(slice_.records))
        self._receive(slice_)
        if self.dispersion.crowd_only and self.dispersion_is_due():
            self.dispersion.find_the_crowd(self.group)
        self.expect()
        if self.tail_is_due():
            excess = (self.laws.long_term(0) * self.usual())[:: 1 + len(self.group) // 1000]
            share = float((excess / (1 + excess)).sum()) / max(len(excess), 1)
            # Measurements have no Poisson noise to judge their tails by, so they get modest odds.
            self.tail.fit(self.alarming_z, 0.3 if self.measurements and not self.laws.short_term else share)
        self._complete_exposure(slice_)
        self.push()

    def open(self, backlog: Backlog, first: int) -> None:
        """Let `update` read some of its slices from position `first` on. It needs learned rates, and no others.

        A series that comes or goes undoes this, so it takes only as many as have passed since one did.
        """
        if (
            backlog is self._opened
            and (opened := self.backlog)
            and opened.clock == self.clock.offset
            and first < opened.first + len(opened.positions)
        ):
            return
        assert self.learner and not self.denominators and not self.common
        last = min(first + max(self.age - self._rearranged_at, _FEWEST_OPENED), len(backlog))
        bounds, offsets = backlog.bounds[first : last + 1], backlog.offsets[first : last + 1]
        records, self._opened = backlog.records[offsets[0] : offsets[-1]], backlog
        amounts = records.numbers["value"] if self.measurements else records.count
        self.backlog = NewSlices(first, bounds, offsets - offsets[0], self.layout.locate(records), amounts)
        self.backlog.positions = self.learner.model.all_positions((bounds[:-1] + bounds[1:]) // 2 + self.clock.offset)
        self.backlog.clock = self.clock.offset

    def _receive(self, slice_: Slice) -> None:
        layout = self.layout
        series = layout.locate(slice_.records)
        counts = layout.sum(series, slice_.records.count)
        if self.measurements:
            self.measure(series, np.ascontiguousarray(slice_.records.numbers["value"]))
            counts = self.arrival.counts.copy()
        if self.denominators:
            self.denominators.begin(self.window.slot(-1), slice_, layout, counts)
        watched, unmuted = ~layout.covered(slice_.unlearned), ~layout.covered(slice_.periods)
        present = ~np.isnan(counts) & watched
        counts[~present] = 0
        if self.measurements:
            self.measurements.sums[self.window.slot(-1), ~watched] = np.nan  # missing, whatever comes late
        if self.learner and not self.measurements and not self.heard.all():
            self._admit_late_starters(self.learner, counts)
        arrival = self.arrival
        arrival.counts[:], arrival.present[:] = counts, present
        arrival.watched[:], arrival.unmuted[:], arrival.reported[:] = watched, unmuted, False
        arrival.reported[series[series >= 0]] = True
        arrival.start, arrival.end, arrival.learn = slice_.start, slice_.end, slice_.learn
        arrival.muted, arrival.planned, arrival.partial = slice_.muted, slice_.planned, slice_.partial
        if self.learner:
            arrival.positions[:] = self.learner.model.positions(slice_.middle + self.clock.offset)

    def _complete_exposure(self, slice_: Slice) -> None:
        """With what the mean model does not know: stated expectations, denominators and the common factor."""
        arrival = self.arrival
        counts, exposure, doubt = arrival.counts, arrival.exposure, arrival.doubt
        if self.measurements and not self.learner:
            exposure[:], doubt[:] = self._stated_measurements(self.measurements, slice_.records) * arrival.present, 0
        elif isinstance(self.rates, Stated):
            exposure[:], doubt[:] = self.rates.expect(slice_, self.layout, counts, arrival.present), 0
        if self.denominators:
            exposure *= self.denominators.sizes[self.window.slot(-1)]
            doubt += np.nan_to_num(self.denominators.doubts[self.window.slot(-1)])
        if self.common or self.denominators:
            counts[exposure == 0] = 0
        if self.common and self.age > SETTLING:
            exposure *= self._estimate_common(0, counts, exposure, doubt, learn=True)
        if self.learning.proportion:
            arrival.equivalent[:] = self._on_the_models_scale(self.window.slot(-1), counts, exposure, doubt)[0]

    def _amend(self, slice_: Slice) -> None:
        if not len(slice_.late):
            return
        self._apply(self.layout.admit(slice_.late))
        series = self.layout.locate(slice_.late)
        known = (series >= 0) & (slice_.late_age <= self.window.size)
        if self.measurements:
            for age in np.unique(slice_.late_age[known]).tolist():
                self._amend_measurements(self.measurements, age - 1, slice_.late[slice_.late_age == age])
        else:
            self.window.amend(slice_.late_age[known] - 1, series[known], slice_.late.count[known])
        events = series[known & (slice_.late.count > 0)]
        self.silent[events], self.idle[events], self.heard[events], self.laws.current = 0, 0, True, False

    def _amend_measurements(self, measurements: Measurements, age: int, late: Batch) -> None:
        """A cell takes its new mean. One that had no measurement gets its expectation only now."""
        series, cells, row = self.layout.locate(late), self.window.at(age), self.pending.row(age)
        means = measurements.add(self.window.slot(age), series, np.ascontiguousarray(late.numbers["value"]), False)
        counts = measurements.as_counts(means, self.group)
        changed = np.isin(np.arange(len(counts)), series) & np.isfinite(counts) & (age < self.pending.count)
        exposure, doubt = self._stated_measurements(measurements, late), 0 * counts
        if self.learner:
            exposure, doubt = self.learner.exposure_at(
                self.pending.time[row], self.pending.positions[row], self.doubt_unit()
            )
        new = changed & (cells.exposure == 0)
        cells.exposure[new], cells.doubt[new] = exposure[new], (doubt * exposure**2)[new]
        cells.observed[changed] = cells.counts[changed] = (counts * (cells.exposure > 0))[changed]
        self.window.resum()

    def _stated_measurements(self, measurements: Measurements, records: Batch) -> Floats:
        """The mean of the records' `expected` as a count, or zero."""
        series, stated = self.layout.locate(records), records.number("expected")
        number = self.layout.sum(series, 1.0 * np.isfinite(stated))
        means = self.layout.sum(series, np.nan_to_num(stated)) / np.where(number > 0, number, np.nan)
        return np.nan_to_num(measurements.as_counts(means, self.group))

    def _revise(self, denominators: Denominators, slice_: Slice) -> None:
        """Late records change what earlier slices hold, and also what they are expected to hold."""
        self._amend(slice_)
        self.arrival.unmuted[:] = ~self.layout.covered(slice_.periods)
        for row, ratio, change in denominators.revise(self.window.head, slice_, self.layout):
            age = (self.window.head - row) % self.window.size
            cells = self.window.at(age)
            doubt = np.maximum(cells.doubt / np.maximum(cells.exposure**2, 1e-300) + change, 0)
            exposure = cells.exposure * ratio
            cells.observed[exposure == 0] = 0
            if age < self.pending.count and self.pending.streams[self.pending.row(age)]:
                exposure /= self._common_factors(age, slice(None))
                exposure *= self._estimate_common(age, cells.observed, exposure, doubt, learn=False)
            cells.exposure[:], cells.doubt[:] = exposure, doubt * exposure**2
            cells.counts[:] = self.tail.correct_again(*self._on_the_models_scale(row, cells.observed, exposure, doubt))
        self.window.resum()

    def _estimate_common(self, age: int, counts: Floats, exposure: Floats, doubt: Floats, learn: bool) -> Floats:
        """Note the common factors of the slice of this age, and return each series' own."""
        assert self.common
        expected, spread = self.laws.of_slice(exposure, doubt, self.known(-1))
        factors = self.common.estimate(counts, expected, spread, self.group, self.layout.regions(), learn)
        self.pending.note_common(age, factors)
        return factors[self.group]

    def _common_factors(self, age: int, series: Ints | slice) -> Floats:
        return self.pending.common_factors(age, len(self.layout.stream_names))[self.group[series]]

    def _on_the_models_scale(
        self, row: int, counts: Floats, exposure: Floats, doubt: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """One slice's counts, means and dispersions as a negative binomial's. An unknown mean is zero."""
        assert self.denominators
        means, spread = self.laws.of_slice(exposure, doubt, self.known(SETTLING))
        return self.denominators.equivalent(row, counts, means, spread), means, spread

    def _leave_period(self, series: Bools, slices: int) -> None:
        """A period with `learn: true` has ended for these series. Later windows must not hold its muted slices."""
        if self.learner:
            self._adopt_shifts(self.learner, slices, series)
        self.window.forget_newest(series, slices)
        self.laws.unbroken[series] = 0
        if self.measurements:
            self.measurements.sums[np.ix_(self.window.head - np.arange(min(slices, self.window.size)), series)] = np.nan

    def _adopt_shifts(self, learner: Learned, planned: int, among: Bools | bool = True) -> None:
        """A departure becomes the level once it has lasted a bandwidth, or when `planned` slices have just ended."""
        window, beyond = self.window, self.guard.beyond
        if self.learning.kind != "kie" or not (planned or beyond.max(initial=0) > self.longest_incident()):
            return
        if planned:
            observed, _, exposure, _ = (sums[-1] for sums in window.sums(planned))
            spread = learner.uncertainty + self.dispersion.value[0] / min(planned, window.size)
            shifted = (np.abs(normal_scores(observed, exposure * learner.rate, spread)) > 2) & (observed > 0) & among
            window.forget(shifted, but_newest=planned)
        else:
            observed, _, exposure, _ = (sums[-1] for sums in window.sums(window.size))
            # An outage is never the new normal, so its time does not count.
            np.minimum(beyond, self.longest_incident(), out=beyond, where=observed == 0)
            shifted = beyond >= max(self.learning.bandwidth, 2 * window.size + 4)
        if shifted.any():
            learner.restart(shifted, observed, exposure)
            self.guard.clear(shifted)
            window.uncorrect(shifted)
            if self.laws.short_term:
                self.laws.short_term.restart(shifted)
            self.estimate_level()

    def _admit_late_starters(self, learner: Learned, counts: Floats) -> None:
        """A listed place that has only now begun to report is new, and its zeros were no data."""
        starting, level = (counts > 0) & ~self.heard & (self.learned > 0), learner.model.level
        for stream in np.unique(self.layout.group[starting]) if starting.any() else ():
            members = self.layout.group == stream
            others = level.own[members & ~starting]
            usual = np.quantile(others, _ABSENT_QUANTILE) if len(others) > 1 else 0
            if (absent := members & starting & (usual * self.learned > _ABSENT_EVENTS)).any():
                source = np.where(absent, -1, np.arange(len(absent)))
                self._apply(Change(source, np.zeros(len(absent), dtype=bool)))

    def _apply(self, change: Change | None) -> None:
        if change is None:
            return
        group, kept = self.layout.group, change.source >= 0
        oldest = np.full(len(self.layout.stream_names), -1)
        oldest[group[kept][::-1]] = change.source[kept][::-1]
        sibling = np.where(change.was_zero & ~kept, oldest[group], -1)
        optional = filter(None, (self.denominators, self.measurements, self.laws, self.laws.short_term))
        for part in (self, self.window, self.rates, self.dispersion, self.tail, self.guard, *optional, *self.followers):
            part.rearrange(change.source, sibling)
        self.first_of_stream[~kept & (oldest[group] < 0)] = self.age > 0
        if self.learner:
            self.learner.model.lend(np.flatnonzero(~kept), group)
        self._follow_layout()
        self.rearranged = True

    def _follow_layout(self) -> None:
        """Give what is not saved the layout's size."""
        series, lengths, self.group = len(self.layout), len(self.window.lengths), self.layout.group
        self.laws.resize(series)
        self.arrival = NewSlice(series, self.pending.positions.shape[1])
        self.alarming_z = alarming_z(self.budget, series * lengths)
        self._opened = self.backlog = None
        self._rearranged_at = self.age
