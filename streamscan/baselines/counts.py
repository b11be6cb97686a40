"""The baseline for counts, which every detector stands on.

    count ~ negative binomial, after `TailCorrection` has corrected it
    mean     = rate × exposure, from `rates`, and scaled by `Denominators` for proportions and late reports
    variance = mean + mean² × (the mean's own squared relative error + `Dispersion`)

`Guard` keeps incidents out of what is learned.
"""

import math
from collections.abc import Sequence
from itertools import chain
from operator import indexOf, itemgetter
from typing import ClassVar, NamedTuple, TypedDict

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.base import Baseline
from streamscan.baselines.common_factor import CommonFactor
from streamscan.baselines.delays import ReportedShares
from streamscan.baselines.denominators import Denominators, Trials
from streamscan.baselines.dispersion import Dispersion
from streamscan.baselines.guard import Guard, alarming_z, huber_weights
from streamscan.baselines.mean.cycles import UNKNOWN_WEEKDAY
from streamscan.baselines.mean.level import crowd_prior
from streamscan.baselines.mean.link import Noise
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.rates import Given, Learned, Population, Rates
from streamscan.baselines.residuals import SAMPLE, Residuals
from streamscan.baselines.tail import TailCorrection
from streamscan.baselines.window import Slices, Window
from streamscan.config.baseline import Learning
from streamscan.config.monitor import Period
from streamscan.config.units import DAY
from streamscan.scans.tails import count_at, normal_score, normal_scores
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.layout import Change, Layout
from streamscan.timeline.slice import Slice

_SETTLING = 7  # slices that a new series must have been learned from before it is judged by its own level
_UNGUARDED = 28  # slices, at least, before a series' noise is known well enough to tell an incident by
_LONGEST_BETWEEN_ESTIMATES = 32
_EXPLAINED_SLICES = 48  # a longer window is explained from a sample of its slices
_NO_TRIALS = 1e-6
_MANY_SERIES = 20_000
# A place whose first event comes after four in five of its siblings have had this many was not reporting.
_ABSENT_QUANTILE, _ABSENT_EVENTS = 0.2, 20


class Pending(TypedDict):
    """What must be known of a slice in the window when its turn comes to be learned from."""

    time: int
    length: float
    """Over the usual one."""
    learn: bool
    muted: bool
    common: list[float]
    """The common factor of each stream."""


class Sums(NamedTuple):
    """Over each window length, shaped (lengths, series)."""

    observed: Floats
    counts: Floats
    """Corrected for heavy tails. Tests use these, and alerts report the observed ones."""
    means: Floats
    spread: Floats
    """The variance is mean + spread × mean²."""


class CountBaseline(PerSeries, Baseline):
    saved = (
        "layout",
        "window",
        "rates",
        "denominators",
        "dispersion",
        "tail",
        "guard",
        "common",
        "residuals",
        "age",
        "pending",
        "planned",
    )
    fills: ClassVar = {"seen": 0, "learned": 0, "silent": 0, "unbroken": 0, "heard": 0, "first_of_stream": 0}
    watched = ("seen", "learned", "unbroken", "first_of_stream")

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
        self.layout = layout
        self.learning = learning
        self.calendar = calendar
        self.budget = rate
        self.window = Window(np.array(lengths, dtype=np.int64))
        stated = {"given": Given, "population": Population}.get(learning.kind)
        self.learner = None if stated else Learned(learning, calendar)
        self.rates: Rates = self.learner or stated()  # type: ignore[misc]
        self.denominators: Denominators | None = None
        if learning.proportion:
            self.denominators = Trials(self.window.size, awaits_reports=bool(learning.delay))
        elif learning.delay:
            self.denominators = ReportedShares(self.window.size, learning.delay, 7 if calendar.ms == DAY else 1)
        self.dispersion = Dispersion(self.window.lengths, max(1000, 16 * learning.bandwidth), not stated)
        self.tail = TailCorrection(self.window.size, rate)
        self.guard = Guard()
        self.common = CommonFactor() if local and not stated else None
        self.residuals = Residuals(calendar.ms)
        self.warmup = learning.warmup if stated else max(learning.warmup, 2 * needs - 1, 2)
        self.warmup += learning.delay
        self.age = 0
        self.pending: list[Pending] = []  # the newest slices, oldest first
        self.planned = 0  # how many of the newest slices lie in a period with `learn: true`
        # Per series, in slices: since it came; learned from; since its last event; since it was last missing.
        self.seen, self.learned, self.silent, self.unbroken = (np.zeros(0, dtype=np.int64) for _ in range(4))
        self.heard, self.first_of_stream = np.zeros((2, 0), dtype=bool)
        self.followers: list[PerSeries] = []
        """A detector's own state per series, which is rearranged along with ours."""
        self.rebased: Floats | None = None
        """The factor that the newest slice moved from each series' exposure into its rate, if any."""
        self._periods: tuple[Period, ...] = ()  # those that mute some series in the newest slice
        self._workspace = np.empty((3, 0, 0))
        self._slices_alike = np.minimum(self.window.lengths, max(1, DAY / calendar.ms)).astype(np.float64)
        self._usual_doubt = 2 * UNKNOWN_WEEKDAY * self._slices_alike / self.window.lengths
        self._day = int(self._slices_alike.argmax())  # the first window length that spans a day, or the longest
        self.start_afresh()

    def start_afresh(self) -> None:
        """Know nothing of the layout's series."""
        self._apply(Change.all_new(len(self.layout)))

    @property
    def reach(self) -> int:
        """How many of the newest slices may be scanned: none has been learned from, and none is muted."""
        return self._slices_since("muted", True)

    def scannable(self) -> Bools:
        """The series that are known well enough to be scanned, and are not muted."""
        unmuted = ~self.layout.covered(self._periods)
        if not self.learner:
            return unmuted
        settled = unmuted & (self.learned >= min(_SETTLING, (self.warmup + 1) // 2))
        if self.learning.kind == "fixed":
            return settled & (self.seen > self.warmup)
        return settled & ~(self.first_of_stream & (self.seen <= self.warmup))

    def sums(self) -> Sums:
        """A window with muted or missing slices in it has the dispersion of the shorter one that is left.

        The arrays hold until the next slice is observed.
        """
        window, reach, dispersion = self.window, self.reach, self.dispersion.value
        if len(broken := np.flatnonzero(np.minimum(self.unbroken, reach) < window.size)):
            shorter = np.searchsorted(window.lengths, window.present(broken, reach), side="right") - 1
            dispersion = dispersion.copy()
            dispersion[:, broken] = dispersion[np.maximum(shorter, 0), broken]
        sums = window.sums(reach)
        means, _, spread = self._law(sums, dispersion)
        return Sums(sums.observed, sums.counts, means, spread)

    def usual(self) -> Floats:
        """Each series' mean in a slice, apart from the cycles."""
        return self.learner.model.level.rate * self._typical_size() if self.learner else self.window.at(0).exposure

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
        new, group = (self.learned == 0) & ~scannable & ~self.layout.covered(self._periods), self.layout.group
        if not self.learner or self.learning.confidence or not new.any() or not scannable.any():
            return np.zeros(len(new), dtype=bool)
        known = np.bincount(group, scannable) > 0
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
        common = (self.pending and self.pending[-1]["common"]) or 1
        expected = np.bincount(group, newest.exposure * self.rates.rate, len(streams)) / common
        return {
            s: (o, e if self.ready else math.nan)
            for s, o, e in zip(streams, observed.tolist(), expected.tolist(), strict=True)
        }

    def explain(self, series: Ints, slices: int) -> dict[str, float]:
        ages = range(0, min(slices, len(self.pending)), 1 + min(slices, len(self.pending)) // _EXPLAINED_SLICES)
        if not self.learner or not (recent := [self.pending[-1 - age] for age in ages]):
            return {}
        terms = [self.learner.model.terms(past["time"], series) for past in recent]
        factors = {name: np.exp([effects[name] for effects in terms]) for name in terms[0]}
        factors["common"] = np.array([self._common_factors(past)[series] for past in recent])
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
            self._learn_noise()
            self._revise(self.denominators, slice_)
        else:
            self._amend(slice_)
            self._learn_noise()
        if self.learner:
            self._adopt_shifts(self.learner, self.planned * (not slice_.planned))
        for period, slices in slice_.ended:
            self._leave_period(self.layout.covered([period]), slices)
        self._periods = slice_.periods
        self._learn_oldest()
        if self.age % 8 == 0:
            self._apply(self.layout.retire(self.silent > self.learning.expire))
        self._apply(self.layout.admit(slice_.records))
        counts = self.layout.sum(self.layout.locate(slice_.records), slice_.records.count)
        unlearned = self.layout.covered(slice_.unlearned)
        doubt = self.denominators.begin(self.window.slot(-1), slice_, self.layout, counts) if self.denominators else 0.0
        present = ~np.isnan(counts) & ~unlearned
        counts[~present] = 0
        self._estimate(counts)
        exposure = self._push(slice_, counts, present, doubt)
        counted = slice_.learn or self.ready  # a slice that is not learned from is no part of the warm-up
        self.age += counted
        self.seen += counted
        self.planned = self.planned + 1 if slice_.planned else 0
        self.unbroken = (self.unbroken + 1) * (exposure > 0)
        active = self.denominators.active(self.window.head, counts) if self.denominators else counts > 0
        self.silent = np.where(active, 0, self.silent + (slice_.learn & ~unlearned))
        self.heard |= active

    def _amend(self, slice_: Slice) -> None:
        if not len(slice_.late):
            return
        self._apply(self.layout.admit(slice_.late))
        series = self.layout.locate(slice_.late)
        known = (series >= 0) & (slice_.late_age <= self.window.size)
        self.window.amend(slice_.late_age[known] - 1, series[known], slice_.late.count[known])
        events = series[known & (slice_.late.count > 0)]
        self.silent[events], self.heard[events] = 0, True

    def _revise(self, denominators: Denominators, slice_: Slice) -> None:
        """Late records change what earlier slices hold, and also what they are expected to hold."""
        self._amend(slice_)
        for row, ratio, change in denominators.revise(self.window.head, slice_, self.layout):
            age = (self.window.head - row) % self.window.size
            cells = self.window.at(age)
            doubt = np.maximum(cells.doubt / np.maximum(cells.exposure**2, 1e-300) + change, 0)
            exposure = cells.exposure * ratio
            cells.observed[exposure == 0] = 0
            if age < len(self.pending) and (past := self.pending[-1 - age])["common"]:
                exposure /= self._common_factors(past)
                exposure *= self._estimate_common(past, cells.observed, exposure, doubt, learn=False)
            cells.exposure[:], cells.doubt[:] = exposure, doubt * exposure**2
            cells.counts[:] = self.tail.correct_again(*self._on_the_models_scale(row, cells.observed, exposure, doubt))
        self.window.resum()

    def _push(self, slice_: Slice, counts: Floats, present: Bools, doubt_of_size: float) -> Floats:
        """Put a new slice in the window. Returns its exposure."""
        self.rebased = None
        if self.window.head == 0:
            self.rebased = self.learner.rebase() if self.learner else np.ones(len(counts))
            self.window.rescale(1 / self.rebased)
        exposure, doubt = self.rates.expect(slice_, self.layout, counts, present)
        length = self.learner.length if self.learner else 1.0
        self.pending.append(
            Pending(time=slice_.middle, length=length, learn=slice_.learn, muted=slice_.muted, common=[])
        )
        row = self.window.slot(-1)
        if self.denominators:
            exposure, doubt = exposure * self.denominators.sizes[row], doubt + doubt_of_size
        counts[exposure == 0] = 0
        if self.common and self.age > _SETTLING:
            exposure *= self._estimate_common(self.pending[-1], counts, exposure, doubt, learn=True)
        corrected = self.tail.correct(row, *self._on_the_models_scale(row, counts, exposure, doubt))
        self.window.push(Slices(counts, corrected, exposure, doubt * exposure**2))
        return exposure

    def _estimate_common(self, past: Pending, counts: Floats, exposure: Floats, doubt: Floats, learn: bool) -> Floats:
        """Note a slice's common factors in `past`, and return each series' own."""
        assert self.common
        expected, group = exposure * self.rates.rate * self.scannable(), self.layout.group
        spread = self.dispersion.at(expected[None])[0] + (self.rates.uncertainty + doubt)
        factors = self.common.estimate(counts, expected, spread, group, self.layout.regions(), learn)
        past["common"] = factors.tolist()
        return factors[group]

    def _on_the_models_scale(
        self, row: int, counts: Floats, exposure: Floats, doubt: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """One slice's counts, means and dispersions as a negative binomial's. An unknown mean is zero."""
        means = exposure * self.rates.rate * (self.scannable() & (self.dispersion.errors > _SETTLING))
        spread = self.dispersion.at(means[None])[0] + (self.rates.uncertainty + doubt)
        return self.denominators.equivalent(row, counts, means, spread) if self.denominators else counts, means, spread

    def _slices_since(self, flag: str, value: bool) -> int:
        """How many of the newest slices come after the last one whose `flag` has this value."""
        return indexOf(chain(map(itemgetter(flag), reversed(self.pending)), [value]), value)

    def _typical_size(self) -> Floats | float:
        return self.denominators.typical if self.denominators else 1.0

    def _estimate_level(self, learner: Learned) -> None:
        learner.model.level.estimate(self.layout.group, self.dispersion.value[0] * self._typical_size())

    def _law(self, sums: Slices, dispersion: Floats) -> tuple[Floats, Floats, Floats]:
        """The means of sums, the squared relative errors of those, and that plus the dispersion."""
        if self._workspace.shape[1:] != sums.exposure.shape:  # new memory for every slice would cost a fifth more
            self._workspace = np.empty((3, *sums.exposure.shape))
        means, errors, spread = self._workspace[0], self._workspace[1], self._workspace[2]
        _means(sums.exposure, sums.doubt, self.rates.rate, self.rates.uncertainty, self._slices_alike, means, errors)
        return means, errors, np.add(errors, self.dispersion.at(means, dispersion, spread), out=spread)

    def _learn_noise(self) -> None:
        """From the sums that were scanned last. Only one of slices that have not been learned from is a prediction."""
        if not (lengths := int(self.window.lengths.searchsorted(self._slices_since("learn", False), side="right"))):
            return
        sums = self.window.sums(self.window.size)
        law, z = self._law(sums, self.dispersion.value), self._alarming_z()
        counts, means, uncertainty, spread = (array[:lengths] for array in (sums.counts, *law))
        noise = uncertainty[0] + self._noise().long_run
        wanted = self.learned >= 2 if self.learner else self.seen > 0
        self.guard.watch(counts, means, spread, wanted & (self.seen > max(self.warmup, _UNGUARDED)), z)
        if self.learning.kind == "fixed":
            wanted &= self.seen <= self.warmup
        uncertainty -= self.rates.uncertainty
        doubts = uncertainty, self._usual_doubt, self.rates.uncertainty
        self.dispersion.learn(counts, means, *doubts, wanted, self.guard.side, z)
        if self.age % (stride := 1 + len(wanted) // _MANY_SERIES) == 0:
            self.dispersion.forget_if_calmer(sums.observed[:lengths], means, wanted, stride)
            self.dispersion.clumping.learn(sums.observed[0], means[0], spread[0], wanted & (self.guard.side == 0))
        if self.learner:
            self.learner.model.level.compare(counts[0], means[0], noise, wanted & ~self._in_incident())
        if self.ready:
            sample = slice(None, None, 1 + (len(wanted) - 1) // SAMPLE or 1)
            count, mean = counts[0, sample], means[0, sample] * (wanted & (self.guard.side == 0))[sample]
            self.residuals.add((count - mean) * (mean > 0) / np.sqrt(mean * (1 + spread[0, sample] * mean) + 1e-300))

    def _learn_oldest(self) -> None:
        # While young, the delay is half the age, so that there is soon something to predict from.
        delay = (
            min(self.window.size, max(1 + self.learning.delay, (self.age + 1) // 2))
            if self.learner
            else self.window.size
        )
        if len(self.pending) < delay:
            return
        age, past = len(self.pending) - 1, self.pending.pop(0)
        cells = self.window.at(age)
        wanted, size = (cells.exposure > 0) & past["learn"], np.ones(1)
        if self.denominators:
            size = self.denominators.sizes[self.window.slot(age)]
            wanted &= self.denominators.is_known(self.window.slot(age)) & (size > _NO_TRIALS)
        if self.learning.kind == "fixed":
            wanted &= self.learned < self.warmup
        # A warm-up is taken to be normal. Without one, only the guard can tell noise from an incident.
        if self.age > (self.warmup // 2 if self.learner else _UNGUARDED + 2):
            self.tail.learn(self.window.slot(age), wanted & (self.guard.calm > age))
        if not self.learner:
            return
        model, group, noise = self.learner.model, self.layout.group, self._noise()
        self.learner.growth *= model.advance(past["time"], noise, group)  # the window keeps what it expected
        effect, doubt = model.calendar_effect(past["time"])
        length = np.where(wanted, past["length"] * size, 0.0)
        lasting = self.guard.beyond > self.window.size + 3
        common = self._common_factors(past)
        storm = np.maximum(1, common / 2)  # it counts for at most twice the level, so that lasting growth is learned
        model.learn_cycles(cells.observed, cells.counts, length, effect, noise, lasting, storm)
        exposure = length * np.exp(effect)
        means = model.level.rate * exposure * common
        spread = model.level.uncertainty + self.dispersion.at(means[None])[0]
        guarded = (self.dispersion.errors > _SETTLING) & (self.learning.kind == "kie")
        weights = huber_weights(cells.observed, cells.counts, means, spread + doubt, guarded, self._in_incident())
        weights *= (1 + spread * means) / (1 + (spread + doubt) * means)  # an unknown holiday says little of the level
        model.learn_level(cells.observed * wanted / storm, exposure, weights, noise, group)
        self.learned += wanted

    def _leave_period(self, series: Bools, slices: int) -> None:
        """A period with `learn: true` has ended for these series. Later windows must not hold its muted slices."""
        if self.learner:
            self._adopt_shifts(self.learner, slices, series)
        self.window.forget_newest(series, slices)
        self.unbroken[series] = 0

    def _adopt_shifts(self, learner: Learned, planned: int, among: Bools | bool = True) -> None:
        """A departure becomes the level once it has lasted a bandwidth, or when `planned` slices have just ended."""
        window, beyond = self.window, self.guard.beyond
        if self.learning.kind != "kie":
            return
        if planned:
            observed, _, exposure, _ = (sums[-1] for sums in window.sums(planned))
            spread = learner.uncertainty + self.dispersion.value[0] / min(planned, window.size)
            shifted = (np.abs(normal_scores(observed, exposure * learner.rate, spread)) > 2) & (observed > 0) & among
            window.forget(shifted, but_newest=planned)
        else:
            observed, _, exposure, _ = (sums[-1] for sums in window.sums(window.size))
            # An outage is never the new normal, so its time does not count.
            np.minimum(beyond, window.size + 3, out=beyond, where=observed == 0)
            shifted = beyond >= max(self.learning.bandwidth, 2 * window.size + 4)
        if shifted.any():
            learner.restart(shifted, observed, exposure)
            self.guard.clear(shifted)
            window.uncorrect(shifted)
            self._estimate_level(learner)

    def _estimate(self, counts: Floats) -> None:
        group = self.layout.group
        if self.learner:
            self._admit_late_starters(self.learner, counts)
            self._estimate_level(self.learner)
        youngest = int(self.seen.min(initial=self.age))
        if _due(self.age, youngest // 16):
            self._estimate_dispersion()
        if _due(self.age, 8 + self.age // 8):
            excess = (self.dispersion.value[0] * self.usual())[:: 1 + len(group) // 1000]
            self.tail.fit(self._alarming_z(), float((excess / (1 + excess)).sum()) / max(len(excess), 1))

    def _estimate_dispersion(self) -> None:
        # A departure that is still in the window must not raise the variance that it is judged by.
        held = np.flatnonzero((self.guard.spike != 0) & (self.guard.beyond <= self.window.size))
        before = self.dispersion.value[:, held]
        self.dispersion.estimate(self.layout.group, self._alarming_z(), crowd_only=self.learning.kind == "population")
        self.dispersion.value[:, held] = before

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

    def _noise(self) -> Noise:
        value = self.dispersion.value
        return Noise(one_slice=value[0], long_run=value[-1] * self.window.size, one_day=value[self._day])

    def _in_incident(self) -> Bools:
        return self.guard.beyond > 2 + self.window.size // 2

    def _alarming_z(self) -> float:
        return alarming_z(self.budget, len(self.layout) * len(self.window.lengths))

    def _common_factors(self, past: Pending) -> Floats:
        if not past["common"]:
            return np.ones(len(self.layout))
        return np.array(past["common"] + [1.0] * len(self.layout.stream_names))[self.layout.group]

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
        self._estimate_dispersion()


def _due(age: int, interval: int) -> bool:
    """Estimates are renewed often while they are young. A power of two keeps the rhythm as the interval grows."""
    return age % min(1 << interval.bit_length(), _LONGEST_BETWEEN_ESTIMATES) == 0


@compiled
def _means(
    exposure: Floats, doubt: Floats, rate: Floats, uncertainty: Floats, alike: Floats, means: Floats, errors: Floats
) -> None:
    """Of sums shaped (lengths, series), with their squared relative errors. `alike` slices share one doubt."""
    for k in range(len(exposure)):
        for i in range(len(rate)):
            means[k, i] = rate[i] * exposure[k, i]
        for i in range(len(rate)):
            errors[k, i] = uncertainty[i] + alike[k] * max(doubt[k, i], 0.0) / max(exposure[k, i] ** 2, 1e-300)
