"""The baseline for counts: it feeds slices to `CountModel`, follows series as they come and go, and explains itself."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.base import Baseline
from streamscan.baselines.common_factor import CommonFactor
from streamscan.baselines.count_model import EXPECT, LEARN_MEAN, LEARN_NOISE, PUSH, RETIRE_EVERY, SETTLING, CountModel
from streamscan.baselines.denominators import Denominators
from streamscan.baselines.guard import alarming_z
from streamscan.baselines.mean.level import crowd_prior
from streamscan.baselines.pending import NewSlice, NewSlices
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.rates import Learned, Stated
from streamscan.config.baseline import Learning
from streamscan.scans.tails import count_at, normal_score, normal_scores
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.layout import Change, Layout
from streamscan.timeline.slice import Slice

_EXPLAINED_SLICES = 48  # a longer window is explained from a sample of its slices
_FEWEST_OPENED = 16  # slices of a backlog
# A place whose first event comes after four in five of its siblings have had this many was not reporting.
_ABSENT_QUANTILE, _ABSENT_EVENTS = 0.2, 20


class Sums(NamedTuple):
    """Over each window length, shaped (lengths, series)."""

    observed: Floats
    counts: Floats
    """Corrected for heavy tails. Tests use these, and alerts report the observed ones."""
    means: Floats
    spread: Floats
    """The variance is mean + spread × mean²."""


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
        super().__init__(learning, calendar, lengths, needs, rate)
        self.layout = layout
        self.learning = learning
        self.calendar = calendar
        self.budget = rate
        self.common = CommonFactor() if local and self.learner else None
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
                self.pending.positions[row] = self.learner.model.positions(int(self.pending.time[row]))

    def sums(self) -> Sums:
        """Those that may be scanned. The arrays hold until the next slice is observed."""
        sums = self.window.sums(self.reach())
        self.set_laws(sums.exposure, sums.doubt)
        return Sums(sums.observed, sums.counts, self.laws[0], self.laws[2])

    def median_series(self) -> int | None:
        """By its usual count, among those that are scanned and have had an event."""
        series = np.flatnonzero(self.scannable() & self.heard & (self.usual() > 0))
        return (
            int(series[np.argpartition(self.usual()[series], len(series) // 2)[len(series) // 2]])
            if len(series)
            else None
        )

    def uncorrected(self, count: float, mean: float, series: int, slices: int) -> float:
        """The observed sum that is corrected to `count`, if the rise is spread evenly over the slices."""
        mean, spread = mean / slices, float(self.dispersion.value[0, series] + self.rates.uncertainty[series])
        z = normal_score(count / slices, mean, spread)
        count += slices * max(0.0, count_at(self.tail.uncorrected(z), mean, spread) - count_at(z, mean, spread))
        if self.denominators:
            return slices * mean + (count - slices * mean) * self.denominators.deviation(self.rates.rate[series])
        return count

    def judge_new_series(self, sums: Sums, scannable: Bools) -> Bools:
        """Give the series that have no past yet the law of their siblings, in `sums`. Returns which they are.

        The siblings are those of the same stream, or all series if the stream itself is new.
        """
        if not self.has_new_series(scannable) or self.learning.confidence:
            return np.zeros(len(scannable), dtype=bool)
        assert self.learner
        new, group = (self.learned == 0) & ~scannable & self.arrival.unmuted, self.group
        known, self.laws_hold = np.bincount(group, scannable) > 0, False
        crowds = np.where(known[group], group, -1)
        for crowd in np.unique(crowds[new]):
            members, siblings = new & (crowds == crowd), scannable & ((group == crowd) | (crowd < 0))
            mean, spread = crowd_prior(self.learner.model.level.rate[siblings])
            sums.means[:, members] *= mean / self.rates.rate[members]
            sums.spread[:, members] = spread + np.median(self.dispersion.value[0, siblings])
        return new

    def totals(self) -> dict[str, tuple[float, float]]:
        """Before any common factor."""
        newest, group, streams = self.window.at(0), self.layout.group, self.layout.stream_names
        observed = np.bincount(group, newest.observed, len(streams))
        common = self.pending.common_factors(0, len(streams))
        expected = np.bincount(group, newest.exposure * self.rates.rate, len(streams)) / common
        return {
            s: (o, e if self.ready else math.nan)
            for s, o, e in zip(streams, observed.tolist(), expected.tolist(), strict=True)
        }

    def explain(self, series: Ints, slices: int) -> dict[str, float]:
        slices = min(slices, self.pending.count)
        if not self.learner or not (ages := range(0, slices, 1 + slices // _EXPLAINED_SLICES)):
            return {}
        terms = [self.learner.model.terms(int(self.pending.time[self.pending.row(age)]), series) for age in ages]
        factors = {name: np.exp([effects[name] for effects in terms]) for name in terms[0]}
        factors["common"] = np.array([self._common_factors(age, series) for age in ages])
        if self.denominators and self.denominators.term:
            rows = np.array([self.window.slot(age) for age in ages])
            factors[self.denominators.term] = np.maximum(self.denominators.sizes[np.ix_(rows, series)], 1e-300)
        exposure = np.array([self.window.at(age).exposure[series] for age in ages])
        means, parts = exposure * self.rates.rate[series], {}
        for name, factor in reversed(factors.items()):  # each is weighted by what the terms before it expect
            before, means = means.sum(), means / factor
            parts[name] = float(before / means.sum()) if before > 0 else 1.0
        return dict(reversed(parts.items()))

    def learned_term(self, name: str, stream: str, times: list[int]) -> list[float]:
        return self.learner.model.curve(name, self.layout.of_stream(stream), times) if self.learner else []

    def warnings(self, models_persistence: bool = False) -> list[str]:
        return self.residuals.warnings(models_persistence) if self.learner else []

    def observe(self, slice_: Slice) -> None:
        self._apply(self.layout.evict(slice_, self.silent))
        if self.denominators:  # the noise is that of the sums as they were scanned, before any revision
            self.update(LEARN_NOISE, 0)
            self._revise(self.denominators, slice_)
        else:
            self._amend(slice_)
            self.update(LEARN_NOISE, 0)
        if self.learner:
            self._adopt_shifts(self.learner, self.planned * (not slice_.planned))
        for period, slices in slice_.ended:
            self._leave_period(self.layout.covered([period]), slices)
        self.update(LEARN_MEAN, 0)
        if self.age % RETIRE_EVERY == 0:
            self._apply(self.layout.retire(self.silent > self.learning.expire))
        self._apply(self.layout.admit(slice_.records))
        self._receive(slice_)
        if self.dispersion.crowd_only and self.dispersion_is_due():
            self.dispersion.find_the_crowd(self.group)
        self.update(EXPECT, 0)
        if self.tail_is_due():
            excess = (self.dispersion.value[0] * self.usual())[:: 1 + len(self.group) // 1000]
            self.tail.fit(self.alarming_z, float((excess / (1 + excess)).sum()) / max(len(excess), 1))
        self._complete_exposure(slice_)
        self.update(PUSH, 0)

    def open(self, backlog: Backlog, first: int) -> None:
        """Let `update` read some of its slices from position `first` on. It needs learned rates, and no others.

        A series that comes or goes undoes this, so it takes only as many as have passed since one did.
        """
        if backlog is self._opened and self.backlog and first < self.backlog.first + len(self.backlog.positions):
            return
        assert self.learner and not self.denominators and not self.common
        last = min(first + max(self.age - self._rearranged_at, _FEWEST_OPENED), len(backlog))
        bounds, offsets = backlog.bounds[first : last + 1], backlog.offsets[first : last + 1]
        positions = self.learner.model.all_positions((bounds[:-1] + bounds[1:]) // 2)
        records, self._opened = backlog.records[offsets[0] : offsets[-1]], backlog
        self.backlog = NewSlices(
            first, bounds, positions, offsets - offsets[0], self.layout.locate(records), records.count
        )

    def _receive(self, slice_: Slice) -> None:
        layout = self.layout
        counts = layout.sum(layout.locate(slice_.records), slice_.records.count)
        if self.denominators:
            self.denominators.begin(self.window.slot(-1), slice_, layout, counts)
        watched, unmuted = ~layout.covered(slice_.unlearned), ~layout.covered(slice_.periods)
        present = ~np.isnan(counts) & watched
        counts[~present] = 0
        if self.learner and not self.heard.all():
            self._admit_late_starters(self.learner, counts)
        arrival = self.arrival
        arrival.counts[:], arrival.present[:] = counts, present
        arrival.watched[:], arrival.unmuted[:] = watched, unmuted
        arrival.start, arrival.end, arrival.learn = slice_.start, slice_.end, slice_.learn
        arrival.muted, arrival.planned, arrival.partial = slice_.muted, slice_.planned, slice_.partial
        if self.learner:
            arrival.positions[:] = self.learner.model.positions(slice_.middle)

    def _complete_exposure(self, slice_: Slice) -> None:
        """With what the mean model does not know: stated expectations, denominators and the common factor."""
        arrival = self.arrival
        counts, exposure, doubt = arrival.counts, arrival.exposure, arrival.doubt
        if isinstance(self.rates, Stated):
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
        self.window.amend(slice_.late_age[known] - 1, series[known], slice_.late.count[known])
        events = series[known & (slice_.late.count > 0)]
        self.silent[events], self.heard[events], self.laws_hold = 0, True, False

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
        expected, spread = self.law_of_slice(exposure, doubt, -1)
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
        means, spread = self.law_of_slice(exposure, doubt, SETTLING)
        return self.denominators.equivalent(row, counts, means, spread), means, spread

    def _leave_period(self, series: Bools, slices: int) -> None:
        """A period with `learn: true` has ended for these series. Later windows must not hold its muted slices."""
        if self.learner:
            self._adopt_shifts(self.learner, slices, series)
        self.window.forget_newest(series, slices)
        self.unbroken[series] = 0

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
        optional = [self.denominators] if self.denominators else []
        for part in (self, self.window, self.rates, self.dispersion, self.tail, self.guard, *optional, *self.followers):
            part.rearrange(change.source, sibling)
        self.first_of_stream[~kept & (oldest[group] < 0)] = self.age > 0
        if self.learner:
            self.learner.model.lend(np.flatnonzero(~kept), group)
        self._follow_layout()
        self.rearranged = True

    def _follow_layout(self) -> None:
        """Give what is not saved the layout's size."""
        series, lengths = len(self.layout), len(self.window.lengths)
        self.group, self.rebased, self.laws = self.layout.group, np.ones(series), np.zeros((3, lengths, series))
        self.arrival = NewSlice(series, self.pending.positions.shape[1])
        self.alarming_z = alarming_z(self.budget, series * lengths)
        self._opened = self.backlog = None
        self.laws_hold, self._rearranged_at = False, self.age
