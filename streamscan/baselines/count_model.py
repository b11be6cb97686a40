"""The model of counts that every detector stands on, and how one slice updates it.

    count ~ negative binomial, after `TailCorrection` has corrected it
    mean     = rate × exposure, from `rates`, and scaled by `Denominators` for proportions and late reports
    variance = mean + mean² × (the mean's own squared relative error + `Dispersion`)

`Guard` keeps incidents out of what is learned. All of this is compiled, and knows series only by their number.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Floats3, Ints
from streamscan.baselines.delays import ReportedShares
from streamscan.baselines.denominators import TRACE, Denominators, Trials
from streamscan.baselines.dispersion import Dispersion
from streamscan.baselines.guard import Guard, huber_weight
from streamscan.baselines.mean.cycles import UNKNOWN_WEEKDAY
from streamscan.baselines.mean.link import Noise
from streamscan.baselines.pending import NewSlice, NewSlices, Pending
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.rates import Given, Learned, Population, Rates
from streamscan.baselines.residuals import Residuals
from streamscan.baselines.tail import TailCorrection
from streamscan.baselines.window import COUNTS, DOUBT, EXPOSURE, OBSERVED, Window
from streamscan.config.baseline import Learning
from streamscan.config.units import DAY
from streamscan.jit import Struct, compilable, compiled
from streamscan.jit.vectors import filled
from streamscan.timeline.calendar import Calendar

# The stages of an update, in order. `CountBaseline` does what is seldom needed between them.
READ, LEARN_NOISE, LEARN_MEAN, EXPECT, PUSH = 1, 2, 4, 8, 16
ALL_STAGES = 31

SETTLING = 7  # slices that a new series must have been learned from before it is judged by its own level
RETIRE_EVERY = 8
_UNGUARDED = 28  # slices, at least, before a series' noise is known well enough to tell an incident by
_BETWEEN_ESTIMATES, _BETWEEN_TAIL_FITS = 32, 1024  # slices, at most
_NO_TRIALS = 1e-6
_MANY_SERIES = 20_000


class CountModel(PerSeries, Struct):
    saved: ClassVar[tuple[str, ...]] = (
        "window",
        "rates",
        "denominators",
        "dispersion",
        "tail",
        "guard",
        "residuals",
        "age",
        "pending",
        "planned",
    )
    fills: ClassVar = {"seen": 0, "learned": 0, "silent": 0, "unbroken": 0, "heard": 0, "first_of_stream": 0}
    watched = ("seen", "learned", "unbroken", "first_of_stream")

    window: Window
    rates: Rates
    learner: Learned | None
    """The same as `rates`, if those are learned."""
    denominators: Denominators | None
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
    unbroken: Ints
    """Per series, in slices: since it came; learned from; since its last event; since it was last missing."""
    heard: Bools
    first_of_stream: Bools
    alarming_z: float
    rearranged: bool
    """Whether series have come or gone since the dispersion was estimated."""
    laws: Floats3
    """The means of the window's sums, the squared relative errors of those, and that plus the dispersion."""
    laws_hold: bool
    """Whether they are still those of the whole window, which spares working them out twice."""
    rebased: Floats
    """When the window last came full circle, this factor moved from each series' exposure into its rate."""
    _fixed: bool
    _guarded: bool
    _proportion: bool
    _delay: int
    _expire: int
    _slices_alike: Floats
    """Of each window length, how many slices share one doubt about the calendar."""
    _usual_doubt: Floats
    _day: int
    """The first window length that spans a day, or the longest."""

    def __init__(self, learning: Learning, calendar: Calendar, lengths: Sequence[int], needs: int, rate: float) -> None:
        self.window = window = Window(np.array(lengths, dtype=np.int64))
        stated = {"given": Given, "population": Population}.get(learning.kind)
        self.learner = None if stated else Learned(learning, calendar)
        self.rates = self.learner or stated()  # type: ignore[misc]
        self.denominators = self.backlog = None
        if learning.proportion:
            self.denominators = Trials(window.size, awaits_reports=bool(learning.delay))
        elif learning.delay:
            self.denominators = ReportedShares(window.size, learning.delay, 7 if calendar.ms == DAY else 1)
        memory = max(1000, 16 * learning.bandwidth)
        self.dispersion = Dispersion(window.lengths, memory, not stated, crowd_only=learning.kind == "population")
        self.tail, self.guard, self.residuals = TailCorrection(window.size, rate), Guard(), Residuals(calendar.ms)
        self.pending = Pending(window.size, len(self.learner.model.tables) if self.learner else 0)
        self.warmup = learning.delay + (learning.warmup if stated else max(learning.warmup, 2 * needs - 1, 2))
        self.seen, self.learned, self.silent, self.unbroken = np.zeros((4, 0), dtype=np.int64)
        self.heard, self.first_of_stream = np.zeros((2, 0), dtype=bool)
        self._fixed, self._guarded = learning.kind == "fixed", learning.kind == "kie"
        self._proportion, self._delay, self._expire = learning.proportion, learning.delay, learning.expire
        self._slices_alike = np.minimum(window.lengths, max(1, DAY / calendar.ms)).astype(np.float64)
        self._usual_doubt = 2 * UNKNOWN_WEEKDAY * self._slices_alike / window.lengths
        self._day = int(self._slices_alike.argmax())

    @compiled
    def update(self, stages: int, position: int) -> bool:
        """Go through these stages. `READ` takes the backlog's slice at `position`, or else stops with False."""
        if stages & READ and not self._read(position):
            return False
        if stages & LEARN_NOISE:
            self._learn_noise()
        if stages & LEARN_MEAN:
            self._learn_oldest()
        if stages & EXPECT:
            self._expect()
        if stages & PUSH:
            self._push()
        return True

    @compilable
    def reach(self) -> int:
        """How many of the newest slices may be scanned: none has been learned from, and none is muted."""
        return self.pending.since(self.pending.muted, True)

    @compiled
    def scannable(self) -> Bools:
        """The series that are known well enough to be scanned, and are not muted."""
        scannable, settling = self.arrival.unmuted.copy(), min(SETTLING, (self.warmup + 1) // 2)
        for i in range(len(scannable) if self.learner else 0):
            warming = (self.seen[i] <= self.warmup) & (self._fixed | self.first_of_stream[i])
            scannable[i] &= (self.learned[i] >= settling) & (not warming)
        return scannable

    @compiled
    def usual(self) -> Floats:
        """Each series' mean in a slice, apart from the cycles."""
        if not self.learner:
            return self.window.ring[EXPOSURE, self.window.head].copy()
        return self._at_typical_size(self.learner.model.level.rate)

    @compiled
    def has_new_series(self, scannable: Bools) -> bool:
        """Whether some have no past yet, while others can tell what to expect of them."""
        new = known = False
        for i in range(len(scannable) if self.learner else 0):
            new |= (self.learned[i] == 0) & (not scannable[i]) & self.arrival.unmuted[i]
            known |= scannable[i]
        return new and known

    @compiled
    def set_laws(self, exposure: Floats, doubt: Floats) -> None:
        """From the sums within `reach`. A window with missing slices has the dispersion of the shorter one left."""
        reach, dispersion, unchanged = self.reach(), self.dispersion.value, True
        for i in range(len(self.group)):
            if min(self.unbroken[i], reach) < self.window.size:
                dispersion, unchanged = dispersion.copy() if unchanged else dispersion, False
                self.window.shorten(i, reach, dispersion)
        self._fill_laws(exposure, doubt, dispersion)
        self.laws_hold = unchanged

    @compiled
    def law_of_slice(self, exposure: Floats, doubt: Floats, settled: int) -> tuple[Floats, Floats]:
        """Means and dispersions. A mean is zero unless its series is scannable, with more than `settled` errors."""
        scannable, means, spread = self.scannable(), np.empty(len(exposure)), np.empty(len(exposure))
        for i in range(len(means)):
            means[i] = exposure[i] * self.rates.rate[i] * (scannable[i] & (self.dispersion.errors[i] > settled))
        self.dispersion.clumping.scale(0, self.dispersion.value[0], means, spread)
        for i in range(len(means)):
            spread[i] += self.rates.uncertainty[i] + doubt[i]
        return means, spread

    @compiled
    def estimate_level(self) -> None:
        if self.learner:
            self.learner.model.estimate_level(self.group, self._at_typical_size(self.dispersion.value[0]))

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
    def _read(self, position: int) -> bool:
        """False if the slice needs one of the things that `CountBaseline.observe` does between the stages."""
        backlog, arrival = self.backlog, self.arrival
        if not backlog or self.planned or self.tail_is_due():
            return False
        position, counts = position - backlog.first, arrival.counts
        if not 0 <= position < len(backlog.positions):
            return False
        counts[:] = 0.0
        for record in range(backlog.offsets[position], backlog.offsets[position + 1]):
            if backlog.series[record] < 0:
                return False
            counts[backlog.series[record]] += backlog.counts[record]
        for i in range(len(counts)):
            retiring = self.age % RETIRE_EVERY == 0 and self.silent[i] > self._expire
            if retiring or (counts[i] > 0 and not self.heard[i]) or self.guard.beyond[i] >= self.longest_incident():
                return False
            arrival.present[i], arrival.watched[i], arrival.unmuted[i] = not math.isnan(counts[i]), True, True
            counts[i] = counts[i] if arrival.present[i] else 0.0
        arrival.start, arrival.end = backlog.bounds[position], backlog.bounds[position + 1]
        arrival.learn, arrival.muted, arrival.planned, arrival.partial = True, False, False, False
        for k in range(len(arrival.positions)):
            for part in range(2):
                arrival.positions[k, part] = backlog.positions[position, k, part]
        return True

    @compilable
    def longest_incident(self) -> int:
        """In slices. A departure that lasts longer may be a shift of the level."""
        return self.window.size + 3

    @compiled
    def _learn_noise(self) -> None:
        """From the sums that were scanned last. Only one of slices that have not been learned from is a prediction."""
        window, guard, dispersion, series = self.window, self.guard, self.dispersion, len(self.group)
        unlearned, lengths = self.pending.since(self.pending.learn, False), 0
        while lengths < len(window.lengths) and window.lengths[lengths] <= unlearned:
            lengths += 1
        if not lengths:
            return
        if not self.laws_hold:
            self._fill_laws(window.running[EXPOSURE], window.running[DOUBT], dispersion.value)
        observed, counts = window.running[OBSERVED][:lengths], window.running[COUNTS][:lengths]
        means, errors, spread = self.laws[0][:lengths], self.laws[1], self.laws[2]
        wanted, among = np.empty(series, np.bool_), np.empty(series, np.bool_)
        for i in range(series):
            wanted[i] = self.learned[i] >= 2 if self.learner else self.seen[i] > 0
            among[i] = wanted[i] & (self.seen[i] > max(self.warmup, _UNGUARDED))
            wanted[i] &= (self.seen[i] <= self.warmup) | (not self._fixed)
        guard.watch(counts, means, spread, among, self.alarming_z)
        uncertainty = self.rates.uncertainty
        dispersion.learn(counts, means, errors, self._usual_doubt, uncertainty, wanted, guard.side, self.alarming_z)
        if self.learner:
            noise = self._noise().long_run
            for i in range(series):
                noise[i] += errors[0, i]
                among[i] = wanted[i] & (not self._in_incident(i))
            self.learner.model.level.compare(counts[0], means[0], noise, among)
        for i in range(series):
            among[i] = wanted[i] & (guard.side[i] == 0)
        stride = 1 + series // _MANY_SERIES
        if self.age % stride == 0:
            dispersion.forget_if_calmer(observed, means, wanted, stride)
            dispersion.clumping.learn(observed[0], means[0], spread[0], among)
        if self.age > self.warmup:
            self.residuals.add_counts(counts[0], means[0], spread[0], among)

    @compiled
    def _learn_oldest(self) -> None:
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
            self._learn_mean(self.learner, window.ring[OBSERVED, slot], window.ring[COUNTS, slot], lengths, row)

    @compiled
    def _learn_mean(self, learner: Learned, observed: Floats, counts: Floats, lengths: Floats, row: int) -> None:
        """From one slice. `lengths` is its length times its denominators, or zero where nothing is to be learned."""
        model, pending, group, noise = learner.model, self.pending, self.group, self._noise()
        restated = model.advance(pending.time[row], pending.positions[row], noise, group)
        storm, lasting = filled(len(group), 1.0), np.empty(len(group), np.bool_)
        effect, doubt = model.calendar_effect(pending.positions[row], storm)
        exposure, means = np.empty(len(group)), np.empty(len(group))
        for i in range(len(group)):
            learner.growth[i] *= restated[i]  # the window keeps what it expected
            lasting[i] = self.guard.beyond[i] > self.longest_incident()
            common = pending.common[row, group[i]] if group[i] < pending.streams[row] else 1.0
            storm[i] = max(1.0, common / 2)  # it counts for at most twice the level, so that lasting growth is learned
            exposure[i] = lengths[i] * math.exp(effect[i]) if effect[i] else lengths[i]
            means[i] = model.level.rate[i] * exposure[i] * common
        model.learn_cycles(pending.positions[row], observed, counts, lengths, effect, noise, lasting, storm)
        weights, values = np.empty(len(group)), np.empty(len(group))
        self.dispersion.clumping.scale(0, noise.one_slice, means, weights)
        for i in range(len(group)):
            mean, spread = means[i], model.level.uncertainty[i] + weights[i]
            weights[i] = (1 + spread * mean) / (1 + (spread + doubt[i]) * mean)  # an unknown holiday says little
            if self._guarded and self.dispersion.errors[i] > SETTLING:
                weights[i] *= huber_weight(observed[i], counts[i], mean, spread + doubt[i], self._in_incident(i))
            values[i] = observed[i] * (lengths[i] > 0) / storm[i]
            self.learned[i] += lengths[i] > 0
        model.learn_level(values, exposure, weights, noise, group)

    @compiled
    def _expect(self) -> None:
        """Renew the estimates, and give the arriving slice its exposure, unless the feed states that."""
        if self.rearranged:
            self._estimate_dispersion()
        self.estimate_level()
        if not self.rearranged and self.dispersion_is_due():
            self._estimate_dispersion()
        self.rearranged = False
        if self.window.head == 0:
            if self.learner:
                self.learner.rebase(self.rebased)
            self.window.rebase(self.rebased)
        self.pending.append(self.arrival, self.learner.expect(self.arrival) if self.learner else 1.0)

    @compiled
    def _estimate_dispersion(self) -> None:
        held = np.empty(len(self.group), np.bool_)
        for i in range(len(held)):  # a departure that is in the window must not raise the variance that judges it
            held[i] = self.guard.spike[i] != 0 and self.guard.beyond[i] <= self.window.size
        self.dispersion.estimate(self.group, held, self.alarming_z)

    @compiled
    def _push(self) -> None:
        """Put the arriving slice in the window."""
        arrival, slot = self.arrival, self.window.slot(-1)
        counts, exposure, doubt = arrival.counts, arrival.exposure, np.empty(len(arrival.counts))
        counted = arrival.learn or self.age > self.warmup  # a slice that is not learned from is no part of the warm-up
        for i in range(len(counts)):
            counts[i], doubt[i] = 0.0 if exposure[i] == 0 else counts[i], arrival.doubt[i] * exposure[i] ** 2
        means, spread = self.law_of_slice(exposure, arrival.doubt, SETTLING)
        corrected = self.tail.correct(slot, arrival.equivalent if self._proportion else counts, means, spread)
        self.window.push(counts, corrected, exposure, doubt)
        for i in range(len(counts)):
            active = (
                self.denominators.sizes[slot, i] > TRACE if self.denominators and self._proportion else counts[i] > 0
            )
            self.seen[i] += counted
            self.unbroken[i] = (self.unbroken[i] + 1) * (exposure[i] > 0)
            self.silent[i] = 0 if active else self.silent[i] + (arrival.learn & arrival.watched[i])
            self.heard[i] |= active
        self.age, self.laws_hold = self.age + counted, False
        self.planned = self.planned + 1 if arrival.planned else 0

    @compiled
    def _fill_laws(self, exposures: Floats, doubts: Floats, dispersion: Floats) -> None:
        rate, uncertainty = self.rates.rate, self.rates.uncertainty
        for k in range(len(exposures)):
            exposure, doubt, alike = exposures[k], doubts[k], self._slices_alike[k]
            means, errors, spread = self.laws[0, k], self.laws[1, k], self.laws[2, k]
            for i in range(len(rate)):
                means[i] = rate[i] * exposure[i]
            self.dispersion.clumping.scale(k, dispersion[k], means, spread)
            for i in range(len(rate)):
                errors[i] = uncertainty[i] + alike * max(doubt[i], 0.0) / max(exposure[i] ** 2, 1e-300)
                spread[i] += errors[i]

    @compiled
    def _at_typical_size(self, values: Floats) -> Floats:
        values = values.copy()
        if self.denominators:
            for i in range(len(values)):
                values[i] *= self.denominators.typical[i]
        return values

    @compiled
    def _noise(self) -> Noise:
        value, long_run = self.dispersion.value, np.empty(len(self.group))
        for i in range(len(long_run)):
            long_run[i] = value[len(value) - 1, i] * self.window.size
        return Noise(value[0], long_run, value[self._day])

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
