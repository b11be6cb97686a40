"""What each series' own past says of a departure, for where the model does not fit it.

Time is cut into blocks of about half a day, and each block leaves its largest departures. A series' usual peak is the
ninth decile of those, so a tenth of bad blocks changes nothing, however many slices they spoil.
"""

import math
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamscan.arrays import Compact, Floats, Ints
from streamscan.baselines.count_model import SETTLING
from streamscan.baselines.counts import CountBaseline
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned
from streamscan.config.units import HOUR
from streamscan.jit import compiled
from streamscan.jit.vectors import quantile_of, sort
from streamscan.scans.bursts import DEPARTURE, HEIGHT, SUDDENNESS, squared_suddenness
from streamscan.scans.tails import normal_quantile, normal_score

BLOCKS, FEWEST_BLOCKS, USUAL = 64, 3, 0.9
_SCORE = 3  # the kind of peak that judges the model
_LOW = 0.25  # the quantile that shows whether ordinary blocks are calmer than the model has them
_HALF_DAY, _FEWEST_SLICES, _LONG_BLOCK = 12 * HOUR, 4, 12
_DOUBTFUL_BLOCKS = 8
_SUDDEN_BLOCK = 48  # slices, at most. A jump has no need of a whole day to be compared with.
_TAKEOVER = 0.45  # how much further the logarithm of that misfit grows until the usual peaks have taken over
_STEPS = 64  # to a factor of e, in which peaks are stored
_UNSEEN = -(2**15)
_FAR = 2.5  # deviations
_DENSE = 3.0  # events a slice. The scores of fewer are too coarse to judge the model by.


class Peaks(PerSeries, Tuned):
    """The kinds of peak are the three squares of `OwnPast`, and the size of the normal score."""

    saved = ("slices",)
    fills: ClassVar = {"current": 0, "past": _UNSEEN, "usual": np.inf, "misfit": 0, "run": 0}

    slices: int
    current: Compact
    past: Annotated[NDArray[np.int16], 3]
    """The peaks of this block, and the logarithms of those of earlier ones, shaped (kinds, blocks, series)."""
    usual: Compact
    """Heights and departures are over the level, so that they keep their meaning while a series grows."""
    misfit: Floats
    """From 0 where the model fits to 1 where the usual peaks have taken over."""
    run: Floats
    """For about how many slices a series has stood far to one side."""
    factors: Floats
    """By which an alert's squares exceed the usual ones."""
    _long: bool
    _judges: bool
    _settling: int
    """Earlier errors are mostly the daily cycle, which has yet to be learned."""
    _block: Ints
    """In slices, for each kind."""
    _expected: Floats
    """The logarithms of the model's own quantiles of a block's peak score, at `USUAL` and at `_LOW`."""

    def __init__(self, baseline: CountBaseline, judges_long_slices: bool = False) -> None:
        """Where half a day holds too few slices, blocks are longer. Weekly incidents would then set the usual peaks,
        so those can only add alerts, unless `judges_long_slices`."""
        block, precision = min(_HALF_DAY // baseline.calendar.ms, baseline.learning.bandwidth // 2), baseline.precision
        self._long = block < _FEWEST_SLICES
        self._judges, block = judges_long_slices or not self._long, _LONG_BLOCK if self._long else block
        self.precision, self._block, self.factors = precision, np.full(4, block), np.empty(3)
        self._settling = max(min(baseline.warmup // 2, baseline.laws.in_a_day + baseline.window.size), 2 * SETTLING)
        self._block[SUDDENNESS] = short = min(block, _SUDDEN_BLOCK)
        self.factors[[DEPARTURE, HEIGHT]] = self.tuning.departure_factor**2, self.tuning.height_factor**2
        self.factors[SUDDENNESS] = self.tuning.sudden_factor**2 * (block / short) ** (1 / 3)
        self._expected = np.log([normal_quantile(math.log((1 - q ** (1 / block)) / 2)) for q in (USUAL, _LOW)])
        self.current, self.usual, self.misfit = np.zeros((4, 0)), np.zeros((3, 0)), np.zeros(0)
        self.run = np.zeros(0)
        self.past = np.zeros((4, BLOCKS, 0), dtype=np.int16)
        self.rearrange(*np.full((2, len(baseline.layout)), -1))
        baseline.followers.append(self)

    @compiled
    def note(self, baseline: CountBaseline) -> None:
        """Its newest slice, unless that is an outage, or a departure that has lasted half a block."""
        if not (baseline.arrival.learn and baseline.laws.reach()):
            return
        for kind in range(4):  # only now, so that no slice is judged against its own peak
            if self.slices > 0 and self.slices % self._block[kind] == 0:
                self._end_block(kind, self.slices // self._block[kind])
        self.slices += 1
        forecast, level, guard, current = baseline.laws.forecast(), baseline.usual(), baseline.guard, self.current
        for i in range(len(level)):
            count, mean, spread = forecast.observed[0, i], forecast.means[0, i], forecast.spread[0, i]
            out = count == 0 and (guard.resumed[i] == 0 or guard.is_outage(mean, spread))
            if out or mean <= 0 or baseline.dispersion.errors[i] <= self._settling:
                continue
            # One unbroken departure is one episode, so it leaves its peak in a block or two however long it lasts.
            side = math.copysign((count - mean) ** 2 > _FAR**2 * mean * (1 + spread * mean), count - mean)
            run = self.run[i] + side if side * self.run[i] >= 0 and side else self.run[i] / 2
            self.run[i] = run
            if abs(run) > self._block[DEPARTURE] / 2:
                continue
            # No peak is less than one event, or a series of zeros would find every event enormous.
            current[DEPARTURE, i] = max(
                current[DEPARTURE, i], max((count - forecast.normal[0, i]) ** 2, 1.0) / level[i]
            )
            current[HEIGHT, i] = max(current[HEIGHT, i], max(count - level[i], 1.0) ** 2 / level[i])
            current[SUDDENNESS, i] = max(current[SUDDENNESS, i], squared_suddenness(count, mean), 0.5)
            if baseline.dispersion.least[i] > 0:  # judge the model's own noise, not what these peaks have made of it
                spread = baseline.dispersion.own(i) + baseline.laws.errors[0, i]
            least = min(count, mean) + 0.5  # Pearson's statistic at the smaller variance bounds the squared score
            if (
                self._judges
                and level[i] >= _DENSE
                and (count - mean) ** 2 > current[_SCORE, i] ** 2 * least * (1 + spread * least)
            ):
                current[_SCORE, i] = max(current[_SCORE, i], abs(normal_score(count, mean, spread)), 0.01)

    @compiled
    def allowed(self, level: Floats, scale: float) -> Floats:
        """The squares that are an alert, shaped (3, series), if the factors are scaled by so much."""
        squares = np.empty(self.usual.shape)
        for kind in range(3):
            for i in range(len(level)):
                size = 1.0 if kind == SUDDENNESS else max(level[i], 1e-300)
                squares[kind, i] = self.usual[kind, i] * size * (self.factors[kind] * scale**2)
        return squares

    @compiled
    def caution(self) -> float:
        """A few blocks say little of the far tail, so the power by which it is extrapolated starts higher."""
        return 1 + _DOUBTFUL_BLOCKS / max(self.slices // self._block[DEPARTURE], 1)

    def least_dispersion(self, level: Floats, z: float) -> Floats:
        """For a scan of normal scores: that at which the departure that is an alert has the score z."""
        square = np.nan_to_num(self.allowed(level, 1.0)[DEPARTURE], posinf=0) * (self.misfit / z) ** 2
        return np.maximum(square - level, 0) / np.maximum(level, 1e-100) ** 2

    @compiled
    def _end_block(self, kind: int, blocks: int) -> None:
        current, past, peaks = self.current[kind], self.past[kind], np.empty(BLOCKS)
        for i in range(len(current)):
            if current[i] > 0:
                past[blocks % BLOCKS, i], current[i] = np.rint(_STEPS * math.log(current[i])), 0.0
            if blocks > BLOCKS // 2 and (blocks + i) % 4:  # sorting is costly, and so many peaks change slowly
                continue
            seen = 0
            for block in range(BLOCKS):
                if past[block, i] != _UNSEEN:
                    peaks[seen], seen = past[block, i] / _STEPS, seen + 1
            if seen < FEWEST_BLOCKS:
                continue
            sort(peaks[:seen])
            usual = quantile_of(peaks[:seen], USUAL)
            if kind == _SCORE:
                calmer = min(quantile_of(peaks[:seen], _LOW) - self._expected[1], 0.0) * (not self._long)
                self.misfit[i] = min(
                    max((usual - self._expected[0] - calmer - self.tuning.misfit_from) / _TAKEOVER, 0.0), 1.0
                )
            else:
                self.usual[kind, i] = math.exp(usual)
