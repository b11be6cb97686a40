"""The model of counts that every detector stands on, and how one slice updates it.

The stages are `learn_noise` from the sums that were scanned last, `learn_mean` from the slice that leaves the window,
`expect` the arriving slice, and `push` it into the window. `Guard` keeps incidents out of what is learned.
All of this is compiled, and knows series only by their number.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.clock import Clock
from streamscan.baselines.delays import ReportedShares
from streamscan.baselines.denominators import TRACE, Denominators, Trials
from streamscan.baselines.dispersion import Dispersion
from streamscan.baselines.guard import Guard
from streamscan.baselines.laws import Laws
from streamscan.baselines.mean.link import Noise
from streamscan.baselines.measurements import Measurements
from streamscan.baselines.pending import NewSlice, NewSlices, Pending
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.rates import Given, Learned, Population, Rates
from streamscan.baselines.residuals import Residuals
from streamscan.baselines.short_term import ShortTerm
from streamscan.baselines.tail import TailCorrection
from streamscan.baselines.tuning import Tuned
from streamscan.baselines.window import COUNTS, EXPOSURE, OBSERVED, Window
from streamscan.config.baseline import Learning
from streamscan.config.units import DAY, HOUR
from streamscan.jit import compilable, compiled
from streamscan.jit.vectors import filled
from streamscan.timeline.calendar import Calendar

SETTLING = 7  # slices that a new series must have been learned from before it is judged by its own level
RETIRE_EVERY = 8
_UNGUARDED = 28  # slices, at least, before a series' noise is known well enough to tell an incident by
_BETWEEN_ESTIMATES, _BETWEEN_TAIL_FITS = 32, 1024  # slices, at most
_NO_TRIALS = 1e-6
_MANY_SERIES = 20_000
_UNKNOWN_DAY = 100.0  # variances of a measurement, for each unit of doubt about a day that has not been seen yet


class CountModel(PerSeries, Tuned):
    saved: ClassVar[tuple[str, ...]] = (
        *("window", "rates", "denominators", "measurements", "dispersion", "tail", "guard", "residuals"),
        *("age", "pending", "planned", "laws", "clock"),
    )
    fills: ClassVar = dict.fromkeys(("seen", "learned", "silent", "idle", "heard", "first_of_stream"), 0)
    watched = ("seen", "learned", "first_of_stream")

    window: Window
    rates: Rates
    learner: Learned | None
    """The same as `rates`, if those are learned."""
    denominators: Denominators | None
    measurements: Measurements | None
    laws: Laws
    clock: Clock
    dispersion: Dispersion
    tail: TailCorrection
    guard: Guard
    residuals: Residuals
    pending: Pending
    arrival: NewSlice
    backlog: NewSlices | None
    age: int
    warmup: int
    planned: int
    """How many of the newest slices lie in a period with `learn: true`."""
    group: Ints
    """Each series' stream."""
    seen: Ints
    learned: Ints
    silent: Ints
    idle: Ints
    """Per series, in slices: since it came; learned from; since its last event; since its last record."""
    heard: Bools
    first_of_stream: Bools
    alarming_z: float
    rearranged: bool
    """Whether series have come or gone since the dispersion was estimated."""
    _fixed: bool
    _guarded: bool
    _proportion: bool
    _follows_clock: bool
    _delay: int
    _expire: int
    _usual_doubt: Floats
    _day: int
    """The first window length that spans a day, or the longest."""

    def __init__(
        self, learning: Learning, calendar: Calendar, lengths: Sequence[int], needs: int, rate: float, alone: bool
    ) -> None:
        self.precision = precision = np.float64 if learning.measured else np.float32  # a pattern may be tiny
        self.window = window = Window(np.array(lengths, dtype=np.int64))
        stated = {"given": Given, "population": Population}.get(learning.kind)
        self.learner = None if stated else Learned(learning, calendar, precision)
        self.rates = self.learner or stated()  # type: ignore[misc]
        self.rates.precision = precision
        self.denominators = self.backlog = None
        self.measurements = Measurements(window.size) if learning.measured else None
        self.clock, in_a_day = Clock(), max(1, DAY // calendar.ms)
        self._follows_clock = calendar.zone.key == "UTC" and calendar.ms <= HOUR and "day" in learning.seasons
        if learning.proportion:
            self.denominators = Trials(window.size, awaits_reports=bool(learning.delay))
        elif learning.delay:
            self.denominators = ReportedShares(window.size, learning.delay, 7 if calendar.ms == DAY else 1)
        memory = max(1000, 16 * learning.bandwidth)
        self.dispersion = Dispersion(
            window.lengths, memory, not stated or learning.measured, learning.kind == "population"
        )
        self.tail, self.guard, self.residuals = (
            TailCorrection(window.size, rate, alone),
            Guard(),
            Residuals(calendar.ms),
        )
        self.pending = Pending(window.size, len(self.learner.model.tables) if self.learner else 0)
        self.laws = Laws(window, self.pending, self.rates, self.dispersion, in_a_day)
        if alone and learning.kind == "kie":
            self.laws.short_term = ShortTerm(window.lengths, learning.bandwidth, precision)
        self.warmup = learning.delay + (learning.warmup if stated else max(learning.warmup, 2 * needs - 1, 2))
        self.seen, self.learned, self.silent, self.idle = np.zeros((4, 0), dtype=np.int64)
        self.heard, self.first_of_stream = np.zeros((2, 0), dtype=bool)
        self._fixed, self._guarded = learning.kind == "fixed", learning.kind == "kie"
        self._proportion, self._delay, self._expire = learning.proportion, learning.delay, learning.expire
        alike = np.minimum(window.lengths, in_a_day)
        self._usual_doubt = self.tuning.ordinary_doubt * alike / window.lengths
        self._day = int(alike.argmax())

    @compiled
    def step(self, position: int) -> bool:
        """Take in a slice of the backlog, or return False if it needs `CountBaseline.observe`."""
        if not self.read(position):
            return False
        self.learn_noise()
        self.learn_mean()
        self.expect()
        self.push()
        return True

    @compiled
    def scannable(self) -> Bools:
        """The series that are known well enough to be scanned, and are not muted."""
        scannable, settling = self.arrival.unmuted.copy(), min(SETTLING, (self.warmup + 1) // 2)
        for i in range(len(scannable) if self.learner else 0):
            warming = (self.seen[i] <= self.warmup) & (self._fixed | self.first_of_stream[i])
            scannable[i] &= (self.learned[i] >= settling) & (not warming)
        return scannable

    @compiled
    def known(self, errors: int) -> Bools:
        """Those of them whose noise has been learned from more than so many errors."""
        known = self.scannable()
        for i in range(len(known)):
            known[i] &= self.dispersion.errors[i] > errors
        return known

    @compiled
    def usual(self) -> Floats:
        """Each series' mean in a slice, apart from the cycles."""
        if not self.learner:
            return self.window.ring[EXPOSURE, self.window.head].copy()
        return self._at_typical_size(self.learner.model.level.rate)

    @compiled
    def has_new_series(self, scannable: Bools) -> bool:
        """Whether some have no past yet, while others, or a long time with none, can tell what to expect of them."""
        new, known, old = False, False, 0
        for i in range(len(scannable) if self.learner else 0):
            new |= (self.learned[i] == 0) & (not scannable[i]) & self.arrival.unmuted[i]
            known, old = known | scannable[i], old + (self.learned[i] > 0)
        return new and (known or (old == 0 and self.age > self.warmup))

    @compiled
    def doubt_unit(self) -> Floats:
        """What the doubt about an unseen day is measured in: a measurement has no natural scale but its noise."""
        unit = filled(len(self.group), 1.0)
        if self.measurements:
            unit = self.laws.long_term(0)
            for i in range(len(unit)):
                unit[i] = min(_UNKNOWN_DAY * unit[i], 1.0)
        return unit

    @compiled
    def estimate_level(self) -> None:
        if self.learner:
            self.learner.model.estimate_level(self.group, self._at_typical_size(self.laws.long_term(0)))

    @compiled
    def dispersion_is_due(self) -> bool:
        youngest = self.age
        for i in range(len(self.seen)):
            youngest = min(youngest, self.seen[i])
        return self.rearranged or _due(self.age, youngest // 16, _BETWEEN_ESTIMATES)

    @compilable
    def tail_is_due(self) -> bool:
        """A fit is costly, and between two the evidence must grow by a few percent."""
        longest = min(max(self.age // 16, _BETWEEN_ESTIMATES), _BETWEEN_TAIL_FITS)
        return _due(self.age, 8 + self.age // 8, longest)

    @compiled
    def read(self, position: int) -> bool:
        """False if the slice needs one of the things that `CountBaseline.observe` does between the stages."""
        backlog, arrival = self.backlog, self.arrival
        if not backlog or self.planned or self.tail_is_due() or backlog.clock != self.clock.offset:
            return False
        position, counts = position - backlog.first, arrival.counts
        if not 0 <= position < len(backlog.positions):
            return False
        begin, end = backlog.offsets[position], backlog.offsets[position + 1]
        counts[:], arrival.reported[:] = 0.0, False
        for record in range(begin, end):
            if backlog.series[record] < 0:
                return False
            counts[backlog.series[record]] += backlog.amounts[record]
            arrival.reported[backlog.series[record]] = True
        for i in range(len(counts)):
            retiring = self.age % RETIRE_EVERY == 0 and self.idle[i] > self._expire
            if (
                retiring
                or (arrival.reported[i] and counts[i] != 0 and not self.heard[i])
                or self.guard.beyond[i] >= self.longest_incident()
            ):
                return False
        if self.measurements:
            self.measure(backlog.series[begin:end], backlog.amounts[begin:end])
        for i in range(len(counts)):
            arrival.present[i], arrival.watched[i], arrival.unmuted[i] = not math.isnan(counts[i]), True, True
            counts[i] = counts[i] if arrival.present[i] else 0.0
        arrival.start, arrival.end = backlog.bounds[position], backlog.bounds[position + 1]
        arrival.learn, arrival.muted, arrival.planned, arrival.partial = True, False, False, False
        for k in range(len(arrival.positions)):
            for part in range(2):
                arrival.positions[k, part] = backlog.positions[position, k, part]
        return True

    @compiled
    def measure(self, series: Ints, values: Floats) -> None:
        """Give the arriving slice the counts that stand for these measurements, or NaN."""
        assert self.measurements
        counts = self.measurements.as_counts(
            self.measurements.add(self.window.slot(-1), series, values, True), self.group
        )
        for i in range(len(counts)):
            self.arrival.counts[i] = counts[i]

    @compilable
    def longest_incident(self) -> int:
        """In slices. A departure that lasts longer may be a shift of the level."""
        return self.window.size + 3

    @compiled
    def learn_noise(self) -> None:
        """From the sums that were scanned last. Only one of slices that have not been learned from is a prediction."""
        window, laws, guard, dispersion, series = self.window, self.laws, self.guard, self.dispersion, len(self.group)
        unlearned, lengths = self.pending.since(self.pending.learn, False), 0
        while lengths < len(window.lengths) and window.lengths[lengths] <= unlearned:
            lengths += 1
        laws.fill_whole()
        guard.note_silences(self.silent, window.lengths, laws.means, laws.spread)
        if not lengths:
            return
        observed, counts = window.running[OBSERVED][:lengths], window.running[COUNTS][:lengths]
        means, errors, spread = laws.means[:lengths], laws.errors, laws.spread
        wanted, among = np.empty(series, np.bool_), np.empty(series, np.bool_)
        reach = np.empty(series, np.int64)
        for i in range(series):
            wanted[i] = self.learned[i] >= 2 if self.learner else self.seen[i] > 0
            reach[i] = guard.since_outage(i, 2)
            wanted[i] &= (reach[i] > 0) & (self.measurements.unit[i] > 0 if self.measurements else True)
            among[i] = wanted[i] & (self.seen[i] > max(self.warmup, _UNGUARDED)) & (dispersion.errors[i] > 2 * SETTLING)
            wanted[i] &= (self.seen[i] <= self.warmup) | (not self._fixed)
        guard.watch(counts, means, spread, among, self.alarming_z)
        uncertainty = self.rates.uncertainty
        dispersion.learn(
            counts, means, errors, self._usual_doubt, uncertainty, wanted, guard.side, reach, self.alarming_z
        )
        if self.learner:
            noise = self._noise().long_run
            for i in range(series):
                noise[i] += errors[0, i]
                among[i] = wanted[i] & (not self._in_incident(i))
            self.learner.model.level.compare(counts[0], laws.normal[0], noise, among)
        for i in range(series):
            among[i] = wanted[i] & (guard.side[i] == 0)
        stride = 1 + series // _MANY_SERIES
        if self.age % stride == 0:
            dispersion.forget_if_calmer(observed, means, wanted, stride)
            dispersion.clumping.learn(observed[0], means[0], spread[0], among)
        if self.age > self.warmup:
            self.residuals.add_counts(counts[0], means[0], spread[0], among)

    @compiled
    def learn_mean(self) -> None:
        window, pending, denominators = self.window, self.pending, self.denominators
        # While young, the delay is half the age, so that there is soon something to predict from.
        delay = min(window.size, max(1 + self._delay, (self.age + 1) // 2)) if self.learner else window.size
        if pending.count < delay:
            return
        age = pending.count = pending.count - 1
        slot, row = window.slot(age), pending.row(age)
        lengths, calm = np.empty(len(self.group)), np.empty(len(self.group), np.bool_)
        for i in range(len(lengths)):
            wanted = pending.learn[row] & (window.ring[EXPOSURE, slot, i] > 0)
            wanted &= (self.learned[i] < self.warmup) | (not self._fixed)
            lengths[i] = pending.length[row] * wanted
            if denominators:
                size = denominators.sizes[slot, i]
                lengths[i] *= size * (size > _NO_TRIALS and not math.isnan(denominators.doubts[slot]))
            calm[i] = (lengths[i] > 0) & (self.guard.calm[i] > age)
        # A warm-up is taken to be normal. Without one, only the guard can tell noise from an incident.
        if self.age > (self.warmup // 2 if self.learner else _UNGUARDED + 2):
            self.tail.learn(slot, calm)
        if self.learner:
            self._teach(self.learner, window.ring[OBSERVED, slot], window.ring[COUNTS, slot], lengths, row)

    @compiled
    def _teach(self, learner: Learned, observed: Floats, counts: Floats, lengths: Floats, row: int) -> None:
        """From one slice. `lengths` is its length times its denominators, or zero where nothing is to be learned."""
        model, pending, group, noise = learner.model, self.pending, self.group, self._noise()
        state, fits = self.laws.short_term, model.fits
        first_day = self.tuning.first_day > 0 and self.age < 3 * self.laws.in_a_day + self.window.size
        restated = model.advance(pending.time[row], pending.positions[row], noise, group)
        if state and model.fits != fits:
            state.reopen_day()
        storm, lasting = np.empty(len(group)), np.empty(len(group), np.bool_)
        effect, doubt, _ = model.calendar_effect(pending.positions[row], self.doubt_unit())
        exposure, means = np.empty(len(group)), np.empty(len(group))
        for i in range(len(group)):
            learner.growth[i] *= restated[i]  # the window keeps what it expected
            if state and first_day and restated[i] != 1:
                state.forget(i)
            lasting[i] = self.guard.beyond[i] > self.longest_incident() or self.guard.in_outage(i, pending.count, 1)
            common = pending.common[row, group[i]] if group[i] < pending.streams[row] else 1.0
            storm[i] = max(
                1.0, common / self.tuning.largest_storm
            )  # it counts for at most twice the level, so that lasting growth is learned
            exposure[i] = lengths[i] * math.exp(effect[i]) if effect[i] else lengths[i]
            means[i] = model.level.rate[i] * exposure[i] * common
        model.learn_cycles(pending.positions[row], observed, counts, lengths, effect, lasting, storm)
        weights, values = np.empty(len(group)), np.empty(len(group))
        self.dispersion.clumping.scale(0, noise.one_slice, means, weights)
        for i in range(len(group)):
            mean, spread = means[i], model.level.uncertainty[i] + weights[i]
            weights[i] = (1 + spread * mean) / (1 + (spread + doubt[i]) * mean)  # an unknown holiday says little
            if self._guarded and self.dispersion.errors[i] > SETTLING:
                weights[i] *= self.guard.weight(observed[i], counts[i], mean, spread + doubt[i], self._in_incident(i))
            if self.learned[i] > SETTLING and self.guard.in_outage(i, pending.count, 1):
                weights[i] = 0.0
            values[i] = observed[i] * (lengths[i] > 0) / storm[i]
            self.learned[i] += lengths[i] > 0
        model.learn_level(values, exposure, weights, noise, group)

    @compiled
    def expect(self) -> None:
        """Renew the estimates, and give the arriving slice its exposure, unless the feed states that."""
        if self.rearranged:
            self._estimate_dispersion()
        self.estimate_level()
        if not self.rearranged and self.dispersion_is_due():
            self._estimate_dispersion()
        self.rearranged = False
        if self.window.head == 0:
            self.window.rebase(self.learner.rebase() if self.learner else filled(len(self.group), 1.0))
        length = self.learner.expect(self.arrival, self.doubt_unit(), not self.denominators) if self.learner else 1.0
        self.pending.append(self.arrival, length, self.clock.offset)

    @compiled
    def _estimate_dispersion(self) -> None:
        least = self.dispersion.least.copy()
        if self.measurements:
            for i in range(len(least)):
                least[i] = max(least[i], self.measurements.rounding(i))
        self.dispersion.estimate(self.group, least, self.alarming_z)
        if self.laws.short_term:
            self.laws.short_term.estimate(self.group, self.usual(), self.dispersion.value[0])

    @compiled
    def push(self) -> None:
        """Put the arriving slice in the window."""
        arrival, laws, slot = self.arrival, self.laws, self.window.slot(-1)
        counts, exposure, doubt = arrival.counts, arrival.exposure, np.empty(len(arrival.counts))
        counted = arrival.learn or self.age > self.warmup  # a slice that is not learned from is no part of the warm-up
        for i in range(len(counts)):
            counts[i], doubt[i] = 0.0 if exposure[i] == 0 else counts[i], arrival.doubt[i] * exposure[i] ** 2
        comparable, known = arrival.equivalent if self._proportion else counts, self.known(SETTLING)
        if self.learner and laws.short_term:
            wanted, same_day = np.empty(len(counts), np.bool_), laws.in_a_day > 1 and self.pending.count > 1
            for i in range(len(counts)):
                wanted[i] = arrival.learn & (self.dispersion.errors[i] > SETTLING) & (self.guard.resumed[i] > 0)
            same_day &= self.learner.model.same_day(arrival.positions, self.pending.positions[self.pending.row(1)])
            means, spread = laws.follow(arrival, comparable, wanted, self.guard.side, same_day)
        else:
            means, spread = laws.of_slice(exposure, arrival.doubt, known)
        for i in range(len(means)):  # a series whose own peaks set its noise needs no correction
            means[i] *= known[i] & (self.dispersion.least[i] == 0)
        corrected = self.tail.correct(slot, comparable, means, spread)
        self.window.push(counts, corrected, exposure, doubt)
        for i in range(len(counts)):
            active = (
                self.denominators.sizes[slot, i] > TRACE if self.denominators and self._proportion else counts[i] > 0
            )
            self.seen[i] += counted
            laws.unbroken[i] = (laws.unbroken[i] + 1) * (exposure[i] > 0)
            self.silent[i] = 0 if active else self.silent[i] + (arrival.learn & arrival.watched[i])
            self.idle[i] = 0 if active | arrival.reported[i] else self.idle[i] + (arrival.learn & arrival.watched[i])
            self.heard[i] |= active
        if self._follows_clock and self.age > max(self.warmup, 2 * laws.in_a_day):
            observed = expected = 0.0
            for i in range(len(counts)):
                observed, expected = observed + counts[i], expected + exposure[i] * self.rates.rate[i]
            self.clock.note((arrival.start + arrival.end) // 2, observed, expected)
        self.age, laws.current = self.age + counted, False
        self.planned = self.planned + 1 if arrival.planned else 0

    @compiled
    def _at_typical_size(self, values: Floats) -> Floats:
        values = values.copy()
        if self.denominators:
            for i in range(len(values)):
                values[i] *= self.denominators.typical[i]
        return values

    @compiled
    def _noise(self) -> Noise:
        long_run = self.laws.long_term(len(self.window.lengths) - 1)
        for i in range(len(long_run)):
            long_run[i] *= self.window.size
        return Noise(self.laws.long_term(0), long_run, self.laws.long_term(self._day))

    @compiled
    def _in_incident(self, i: int) -> bool:
        return self.guard.beyond[i] > 2 + self.window.size // 2


@compilable
def _due(age: int, interval: int, longest: int) -> bool:
    """Estimates are renewed often while they are young. A power of two keeps the rhythm as the interval grows."""
    power = 1
    while power <= interval and 2 * power <= longest:
        power *= 2
    return age % power == 0
