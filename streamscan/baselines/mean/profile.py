"""The effects of one cycle's cells on every series.

A cell keeps a decayed total and the exposure that the other terms gave it, so it is a kernel intensity estimate of
its own factor. `smoothing` turns those ratios into effects.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Bytes2, Compact, Floats, Floats2, Ints
from streamscan.baselines.mean.cycles import UNKNOWN_WEEKDAY, Cycle
from streamscan.baselines.mean.link import NEVER, Noise, Streams, residual
from streamscan.baselines.mean.smoothing import CellSums, fit_effects
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.tuning import Tuned, forgetting
from streamscan.jit import compiled
from streamscan.scans.tails import log_zero_probability, lower_bound, upper_bound

_CHANGED_RUN, _ONE_SIDE_Z = 3, 1.2  # a cell may have changed when so many visits in a row lie this far to one side
_FEW_VISITS = 6  # until then the past may be the incident, and not the new visit
_DENSE = 5.0  # events, from which a visit's weight is more than Poisson noise
_TYPICAL_DISPERSION = 0.2  # weights the errors; the running estimate would feed back on itself
_LEAST_COVERAGE = 0.7  # of the very first block. A day's shape cannot be told from its evening.
_BY_CELL = ("totals", "exposure", "visits", "run", "nearest", "effect", "closures")


class Profile(PerSeries, Tuned):
    """Arrays have shape (cells, series), or (cells of a block, series) for the block that is being gathered."""

    saved: ClassVar[tuple[str, ...]] = ("block", "first_cell", "blocks")
    fills: ClassVar = dict.fromkeys(
        (*_BY_CELL, "variance", "new_totals", "new_exposure", "growth", "errors", "weights"), 0
    )

    cycle: Cycle
    block: int
    """The serial number of the one being gathered."""
    first_cell: int
    """Of that block, or -1 if it is not to be learned from."""
    blocks: int
    """How many have been learned from."""
    totals: Compact
    exposure: Compact
    visits: Compact
    effect: Compact
    variance: Compact
    run: Bytes2
    nearest: Compact
    """How many visits in a row lay on one side, and the least departure among them."""
    closures: Bytes2
    """How many visits in a row were empty, though many events were expected. Those are not learned from."""
    new_totals: Floats2
    new_exposure: Floats2
    growth: Floats
    """The effect of the trend since the block began."""
    errors: Floats
    weights: Floats
    """Their ratio is the dispersion of a cell between visits."""

    def __init__(self, cycle: Cycle, precision: type[np.floating]) -> None:
        self.precision = precision
        self.cycle = cycle
        self.block, self.first_cell = NEVER, -1
        self.totals, self.exposure, self.visits, self.effect, self.nearest = np.zeros((5, cycle.cells, 0))
        self.run, self.closures = np.zeros((2, cycle.cells, 0), dtype=np.int8)
        self.variance = np.zeros((len(cycle.unseen), 0))
        self.new_totals, self.new_exposure = np.zeros((2, cycle.block, 0))
        self.growth, self.errors, self.weights = np.zeros((3, 0))

    @compiled
    def add_effect(self, cell: int, unit: Floats, effect: Floats, doubt: Floats, closed: Bools) -> None:
        """Add a cell's effect, and the variance of that. `unit` scales the variance of one that is not known yet."""
        for i in range(len(effect)):
            effect[i] += self.effect[cell, i]
            closed[i] |= self.closures[cell, i] >= _CHANGED_RUN
        if len(self.cycle.unseen):
            unseen, needed = self.cycle.unseen[cell], self.cycle.visits_needed - 0.5
            for i in range(len(effect)):
                unconfirmed = min(unseen, UNKNOWN_WEEKDAY) if self.visits[cell, i] > 0 else unseen
                doubt[i] += unconfirmed * unit[i] if self.visits[cell, i] < needed else self.variance[cell, i]

    @compiled
    def is_left_for(self, block: int, cell: int) -> bool:
        """Whether a slice lies in another block. So does the rest of a day whose holiday has been given a new name."""
        return block != self.block or (
            min(cell, self.first_cell) >= 0 and cell - cell % self.cycle.block != self.first_cell
        )

    @compiled
    def turn_to(self, block: int, cell: int, noise: Noise, streams: Streams) -> Floats:
        """The next slice to be learned from lies in this new block, so learn from the last one.

        After the very first block, returns the level that it showed: zero or NaN for a series that showed none.
        """
        cycle, series = self.cycle, len(streams.group)
        shown = np.zeros(series * (self.blocks == 0 and self.first_cell >= 0))
        fits = block // cycle.blocks_per_fit != self.block // cycle.blocks_per_fit and self.block != NEVER
        for i in range(len(shown)):
            for j in range(cycle.block):
                shown[i] += self.new_exposure[j, i]
        if self.block != NEVER and series:
            self._finish_block(noise)
            if fits and (self.first_cell >= 0 or (self.blocks > 0 and cycle.blocks_per_fit > 1)):
                table = CellSums(self.totals, self.exposure, self.visits, self.effect, self.variance)
                dispersion = np.empty(series)
                for i in range(series):
                    dispersion[i] = self._dispersion(i)
                fit_effects(cycle, table, dispersion, streams, self.tuning.apart_z**2)
        missed = self.block == NEVER and cell % cycle.block > (1 - _LEAST_COVERAGE) * cycle.block
        self.block, self.first_cell = block, -1 if cell < 0 or missed else cell - cell % cycle.block
        level = np.zeros(len(shown) * fits)
        for i in range(len(level)):  # it is what was taken out of the block's sums, to leave shares
            for j in range(cycle.cells):
                level[i] += self.exposure[j, i] / shown[i]
        return level

    @compiled
    def gather(self, cell: int, i: int, value: float, weight: float, effect: float) -> None:
        """Add one series' slice to the block. `effect` is the sum of every term's."""
        if weight > 0:
            row, others = cell - self.first_cell, effect + self.growth[i] - self.effect[cell, i]
            self.new_totals[row, i] += value
            self.new_exposure[row, i] += weight * math.exp(others)

    def lend(self, new: Ints, group: Ints) -> None:
        """Start new series with the mean effects of their stream."""
        siblings = np.isin(group, group[new])
        siblings[new] = False
        streams = group[siblings]
        heirs = new[np.isin(group[new], streams)]
        for effects in self.effect if len(heirs) else ():
            effects[heirs] = np.bincount(streams, effects[siblings])[group[heirs]] / np.bincount(streams)[group[heirs]]

    def grow(self) -> None:
        """The cycle has gained cells."""
        for name in (*_BY_CELL, "variance"):
            table = getattr(self, name)
            setattr(self, name, np.pad(table, ((0, self.cycle.cells - len(table)), (0, 0))))

    @compiled
    def _dispersion(self, i: int) -> float:
        return max(self.errors[i], 0.0) / max(self.weights[i], 1e-300)

    @compiled
    def _finish_block(self, noise: Noise) -> None:
        cycle, learns = self.cycle, self.first_cell >= 0
        self.blocks += learns
        fading = forgetting(self.blocks, cycle.memory * cycle.cells / cycle.block)
        usual = np.empty(cycle.block)
        for i in range(len(self.errors)):
            if learns:
                self.errors[i] *= fading
                self.weights[i] *= fading
                widest = 2 * noise.one_slice[i]  # it is guarded against incidents, and holds any unlearned pattern
                self._leave_out_closures(i, noise.one_day[i])
                self._measure(i, self._dispersion(i), widest, usual)
                dispersion = self._dispersion(i)
                for j in range(cycle.block):
                    if self.new_exposure[j, i] > 0:
                        self._add(j, i, dispersion, widest)
            self.growth[i] = 0.0
            for j in range(cycle.block):
                self.new_totals[j, i] = self.new_exposure[j, i] = 0.0

    @compiled
    def _leave_out_closures(self, i: int, dispersion: float) -> None:
        """A cell that closes keeps its effect, so that its return is no burst."""
        observed = expected = 0.0
        for j in range(self.cycle.block):
            observed += self.new_totals[j, i]
            expected += self.new_exposure[j, i] * math.exp(self.effect[self.first_cell + j, i])
        for j in range(self.cycle.block * (observed > 0 and self.cycle.centred)):
            cell = self.first_cell + j
            mean = self.new_exposure[j, i] * math.exp(self.effect[cell, i]) * observed / expected
            if self.new_totals[j, i] > 0:
                self.closures[cell, i] = 0
            elif self.visits[cell, i] > 0 and log_zero_probability(mean, dispersion) < -self.tuning.outage_rarity:
                self.closures[cell, i], self.new_exposure[j, i] = min(self.closures[cell, i] + 1, _CHANGED_RUN), 0.0

    @compiled
    def _usual(self, cell: int, i: int, dispersion: float) -> float:
        """The effect that a visit should show: the fitted one, unless the cell's own past clearly says otherwise."""
        effect, visits = np.float64(self.effect[cell, i]), self.visits[cell, i]
        if visits == 0:
            return effect
        departure, variance = residual(self.totals[cell, i], self.exposure[cell, i], self.effect[cell, i])
        return (
            effect + departure
            if departure**2 > self.tuning.own_visits_z**2 * (variance + dispersion / visits)
            else effect
        )

    @compiled
    def _measure(self, i: int, dispersion: float, widest: float, usual: Floats) -> None:
        """Take the block's own level out of the new visit, and add its errors to the estimate of the dispersion."""
        new_totals, new_exposure, visits, first = self.new_totals, self.new_exposure, self.visits, self.first_cell
        centred, present, repeated = self.cycle.centred, 0, 0
        for j in range(len(usual)):
            usual[j] = self._usual(first + j, i, dispersion)
            present += new_exposure[j, i] > 0
            repeated += new_exposure[j, i] > 0 and visits[first + j, i] > 0
        if centred:
            level = self._block_level(i, usual, 0.0 if repeated else -1.0, dispersion)
            for j in range(len(usual)):
                if present < 2 or math.isnan(level):
                    new_exposure[j, i] = 0.0
                else:
                    new_exposure[j, i] *= math.exp(level)
        if repeated <= centred:
            return
        allowed = 2 * dispersion if self.weights[i] > 0 else 1.0
        for j in range(len(usual)):
            if new_exposure[j, i] > 0 and visits[first + j, i] > 0:
                mean, low, high = _limits(
                    new_exposure[j, i], usual[j], allowed, min(allowed, widest), self.tuning.visit_z
                )
                total = min(max(new_totals[j, i], low), high)
                error = total - mean
                square = error**2 * repeated / (repeated - centred)
                if usual[j] != self.effect[first + j, i]:  # then it has an error of its own
                    square /= 1 + 1 / visits[first + j, i]
                scale = 1 / (1 + _TYPICAL_DISPERSION * mean) ** 2
                self.errors[i] += scale * (square - total)
                self.weights[i] += scale * mean**2

    @compiled
    def _block_level(self, i: int, usual: Floats, visits_above: float, dispersion: float) -> float:
        """Huber's estimate of the effect that the cells with enough visits share. NaN if they show none."""
        totals, exposure = self.new_totals, self.new_exposure
        observed = expected = 0.0
        for j in range(len(usual)):
            if self.visits[self.first_cell + j, i] > visits_above and exposure[j, i] > 0:
                observed += totals[j, i]
                expected += exposure[j, i] * math.exp(usual[j])
        if observed <= 0:
            return np.nan
        level = math.log(observed / expected)
        for step in range(20):
            pull = weight = 0.0
            for j in range(len(usual)):
                if self.visits[self.first_cell + j, i] > visits_above and exposure[j, i] > 0:
                    departure, variance = residual(totals[j, i], exposure[j, i], usual[j] + level)
                    # An outlier pulls by the lesser of its count and its mean, or a huge one would outvote the rest.
                    least = min(totals[j, i] + 1, exposure[j, i] * math.exp(usual[j] + level))
                    deviation = math.sqrt(max(variance, 1 / least) + dispersion)
                    share = (
                        1 / max(variance + dispersion, deviation * abs(departure) / self.tuning.block_z)
                        if step
                        else 1.0
                    )
                    pull, weight = pull + share * departure, weight + share
            level += pull / weight
            if step and pull * (pull / weight) < 0.01:
                break
        return level

    @compiled
    def _add(self, j: int, i: int, dispersion: float, widest: float) -> None:
        """Add a cell's new visit. An outlier is clipped, unless it has come so often that it is the pattern.

        A first visit has nothing to be compared with, except where the rest of the model is already known.
        """
        cell, total, watched = self.first_cell + j, self.new_totals[j, i], self.new_exposure[j, i]
        kept, weight, visits = 1 - 1 / self.cycle.memory, 1.0, np.float64(self.visits[cell, i])
        if visits > 0 or self.cycle.outlasts_incidents:
            usual, run = self._usual(cell, i, dispersion), self.run[cell, i]
            departure, variance = residual(total, watched, usual)
            deviation = math.sqrt(variance + dispersion)
            if departure * self.nearest[cell, i] <= 0 or abs(departure) < _ONE_SIDE_Z * deviation:
                run = 0
            if run == 0 or abs(departure) < abs(self.nearest[cell, i]):
                self.nearest[cell, i] = departure
            run += abs(departure) >= _ONE_SIDE_Z * deviation and run < 100
            spread = min(dispersion, widest) * (1 + 1 / max(visits, 1.0))
            if run >= _CHANGED_RUN and abs(self.nearest[cell, i]) * math.sqrt(run) > self.tuning.changed_z * deviation:
                kept, weight, run, usual = 0.0, 2.0, 0, usual + self.nearest[cell, i]
            elif (
                visits < self.tuning.first_visit and abs(departure + usual - self.effect[cell, i]) < abs(departure) / 2
            ):
                kept, run, usual = 0.0, 0, usual + departure  # the first visit was the outlier
            _, low, high = _limits(watched, usual, spread, spread, self.tuning.visit_z)
            total, self.run[cell, i] = min(max(total, low), high), run
        past, new, heaviest = kept, weight, self.tuning.heaviest
        if kept * visits > 0:  # a block in an incident must not outweigh years of others
            typical = self.exposure[cell, i] / self.visits[cell, i]
            new *= min(1.0, (heaviest * typical + _DENSE) / watched)
            past *= min(1.0, (heaviest * watched + _DENSE) / typical) if visits < _FEW_VISITS else 1.0
        self.totals[cell, i] = past * self.totals[cell, i] + new * total
        self.exposure[cell, i] = past * self.exposure[cell, i] + new * watched
        self.visits[cell, i] = kept * visits + weight


@compiled
def _limits(exposure: float, effect: float, below: float, above: float, z: float) -> tuple[float, float, float]:
    """The expected total, and those beyond which a total is an outlier at these dispersions."""
    mean = exposure * math.exp(effect)
    return mean, lower_bound(mean, below, z), upper_bound(mean, above, z)
