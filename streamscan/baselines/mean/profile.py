"""The effects of one cycle's cells on every series.

A cell keeps a decayed total and the exposure that the other terms gave it, so it is a kernel intensity estimate of
its own factor. `smoothing` turns those ratios into effects.
"""

import math
from datetime import datetime
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from streamscan.arrays import Floats, Ints, compiled
from streamscan.baselines.mean.cycles import UNKNOWN_WEEKDAY, Cycle
from streamscan.baselines.mean.link import Noise, Streams, residual
from streamscan.baselines.mean.smoothing import fit_effects
from streamscan.baselines.per_series import PerSeries
from streamscan.scans.tails import lower_bound, upper_bound

_OUTLIER_Z = 3.0
# A cell has changed when at least 3 visits in a row lie on one side, and the nearest is this far out in all of them.
_CHANGED_RUN, _CHANGED_Z, _ONE_SIDE_Z = 3, 4.5, 1.2
_HUBER_Z = 2.0
_HEAVIEST = 2.0  # the weight of a visit, over that of the others
_FEW_VISITS = 6  # until then the past may be the incident, and not the new visit
_DENSE = 5.0  # events, from which an empty cell is more than Poisson noise
_TYPICAL_DISPERSION = 0.2  # weights the errors; the running estimate would feed back on itself
_LEAST_COVERAGE = 0.7  # of the very first block. A day's shape cannot be told from its evening.
_BY_CELL = ("totals", "exposure", "visits", "run", "nearest", "effect")


class Profile(PerSeries):
    """Arrays have shape (cells, series), or (cells of a block, series) for the block that is being gathered."""

    saved: ClassVar[tuple[str, ...]] = ("block", "first_cell", "blocks")
    fills: ClassVar = dict.fromkeys(
        (*_BY_CELL, "variance", "new_totals", "new_exposure", "growth", "errors", "weights"), 0
    )

    def __init__(self, cycle: Cycle, counted: bool) -> None:
        self.cycle = cycle
        self.counted = counted
        self.block: int | None = None  # the serial number of the one being gathered
        self.first_cell = -1  # of that block, or -1 if it is not to be learned from
        self.blocks = 0  # how many have been learned from
        kind = np.float32 if counted else np.float64  # a measurement's pattern may be tiny beside its size
        self.totals, self.exposure, self.visits, self.effect, self.nearest = np.zeros((5, cycle.cells, 0), kind)
        self.run = np.zeros((cycle.cells, 0), dtype=np.int8)  # visits on one side; `nearest` is their least departure
        self.variance = np.zeros((0 if cycle.unseen is None else cycle.cells, 0), kind)
        self.new_totals, self.new_exposure = np.zeros((2, cycle.block, 0))
        self.growth = np.zeros(0)  # the effect of the trend since the block began
        self.errors, self.weights = np.zeros((2, 0))  # their ratio is the dispersion of a cell between visits

    def known_cell(self, local: datetime) -> int:
        """The cell of any time, past or future, or -1. Asking changes nothing."""
        return self.cycle.locate(local)[1]

    def add_doubt(self, cell: int, unit: Floats, doubt: Floats) -> None:
        """Add the variance of a cell's effect. `unit` scales the variance of one that is not known yet."""
        if self.cycle.unseen is not None:
            known = self.visits[cell], self.cycle.visits_needed - 0.5, self.variance[cell]
            _add_doubt(*known, self.cycle.unseen[cell], unit, doubt)

    def turn_to(self, block: int, cell: int, noise: Noise, streams: Streams) -> Floats | None:
        """The next slice to be learned from lies here. If that begins a block, learn from the last one.

        After the very first block, returns the level that it showed: NaN for a series that showed none.
        """
        level = None
        if block != self.block:
            if self.block is not None and len(streams.group):
                first = self.blocks == 0 and self.first_cell >= 0
                gathered = (self.new_totals.sum(axis=0), self.new_exposure.sum(axis=0)) if first else None
                self._finish_block(noise)
                if block // self.cycle.blocks_per_fit != self.block // self.cycle.blocks_per_fit:
                    self._fit(noise, streams)
                    level = gathered and self._first_level(*gathered)
            missed = self.block is None and cell % self.cycle.block > (1 - _LEAST_COVERAGE) * self.cycle.block
            self.block, self.first_cell = block, -1 if cell < 0 or missed else cell - cell % self.cycle.block
        return level

    def gather(self, cell: int, values: Floats, weights: Floats, effects: Floats) -> None:
        """Add a slice to the block. `effects` is the sum of every term's, and `weights` is zero where none is seen."""
        if self.first_cell >= 0:
            row = cell - self.first_cell
            sums = self.new_totals[row], self.new_exposure[row]
            _gather(*sums, values, weights, effects, self.growth, self.effect[cell], self.counted)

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

    def _first_level(self, totals: Floats, exposure: Floats) -> Floats:
        """What was taken out of the first block's sums, to leave shares."""
        watched = self.exposure.sum(axis=0, dtype=np.float64)
        taken = watched if self.counted else totals - self.totals.sum(axis=0)
        return taken / np.where(watched > 0, exposure, np.nan)

    def _dispersion(self, noise: Noise) -> Floats:
        own = np.maximum(self.errors, 0) / np.maximum(self.weights, 1e-300)
        if self.counted:
            return own
        # Until a cell has been seen twice, `noise` still holds the pattern itself.
        return (
            np.where(self.weights > 0, own, noise.one_day / 4) if self.cycle.centred else np.maximum(own, noise.one_day)
        )

    def _finish_block(self, noise: Noise) -> None:
        if self.first_cell >= 0:
            self.blocks += 1
            cycle, rows = self.cycle, slice(self.first_cell, self.first_cell + self.cycle.block)
            # Early errors come from a table that knew little, so at first forget fast.
            fading = 1 - max(cycle.block / cycle.cells / cycle.memory, 2 / (self.blocks + 2))
            self.errors *= fading
            self.weights *= fading
            table = self.totals[rows], self.exposure[rows], self.visits[rows], self.effect[rows]
            new = self.new_totals, self.new_exposure
            widest = 2 * noise.one_slice  # which is guarded against incidents, and holds any pattern not yet learned
            _measure(
                *table, *new, self._dispersion(noise), widest, self.errors, self.weights, cycle.centred, self.counted
            )
            runs = self.run[rows], self.nearest[rows]
            decay, clips_first = 1 - 1 / cycle.memory, cycle.outlasts_incidents
            _add(*table, *new, self._dispersion(noise), widest, runs[0], runs[1], decay, clips_first, self.counted)
        self.new_totals[:] = self.new_exposure[:] = self.growth[:] = 0

    def _fit(self, noise: Noise, streams: Streams) -> None:
        if self.first_cell >= 0 or (self.blocks and self.cycle.blocks_per_fit > 1):
            table = self.totals, self.exposure, self.visits, self.effect, self.variance
            fit_effects(self.cycle, *table, self._dispersion(noise), streams, self.counted)


@compiled
def _add_doubt(visits: Floats, needed: float, variance: Floats, unseen: float, unit: Floats, doubt: Floats) -> None:
    for i in range(len(doubt)):
        unconfirmed = min(unseen, UNKNOWN_WEEKDAY) if visits[i] > 0 else unseen
        doubt[i] += unconfirmed * unit[i] if visits[i] < needed else variance[i]


@compiled
def _gather(
    totals: Floats,
    exposure: Floats,
    values: Floats,
    weights: Floats,
    effects: Floats,
    growth: Floats,
    own: Floats,
    counted: bool,
) -> None:
    for i in range(len(values)):
        if weights[i] > 0:
            others = effects[i] + growth[i] - own[i]
            totals[i] += values[i] if counted else values[i] - others
            exposure[i] += weights[i] * math.exp(others) if counted else 1.0


@compiled
def _usual(total: float, exposure: float, visits: float, effect: float, dispersion: float, counted: bool) -> float:
    """The effect that a visit should show: the fitted one, unless the cell's own past clearly says otherwise."""
    if visits == 0:
        return effect
    departure, variance = residual(total, exposure, effect, counted)
    return effect + departure if departure**2 > _OUTLIER_Z**2 * (variance + dispersion / visits) else effect


@compiled
def _limits(exposure: float, effect: float, below: float, above: float, counted: bool) -> tuple[float, float, float]:
    """The expected total, and those beyond which a total is an outlier at these dispersions."""
    if counted:
        mean = exposure * math.exp(effect)
        return mean, lower_bound(mean, below, _OUTLIER_Z), upper_bound(mean, above, _OUTLIER_Z)
    margin = _OUTLIER_Z * math.sqrt(above)
    return exposure * effect, exposure * (effect - margin), exposure * (effect + margin)


@compiled
def _measure(
    totals: Floats,
    exposure: Floats,
    visits: Floats,
    effect: Floats,
    new_totals: Floats,
    new_exposure: Floats,
    dispersion: Floats,
    widest: Floats,
    errors: Floats,
    weights: Floats,
    centred: bool,
    counted: bool,
) -> None:
    """Take the block's own level out of the new visit, and add its errors to the estimate of the dispersion."""
    cells, usual = len(totals), np.empty(len(totals))
    for i in range(len(dispersion)):
        present = repeated = 0
        for j in range(cells):
            usual[j] = _usual(totals[j, i], exposure[j, i], visits[j, i], effect[j, i], dispersion[i], counted)
            present += new_exposure[j, i] > 0
            repeated += new_exposure[j, i] > 0 and visits[j, i] > 0
        if centred:
            known = visits[:, i] if repeated else np.ones_like(visits[:, i])
            level = _block_level(new_totals[:, i], new_exposure[:, i], usual, known, dispersion[i], counted)
            for j in range(cells):
                if present < 2 or np.isnan(level):
                    new_exposure[j, i] = 0
                elif counted:
                    new_exposure[j, i] *= math.exp(level)
                else:
                    new_totals[j, i] -= new_exposure[j, i] * level
        if repeated <= centred:
            continue
        allowed = 2 * dispersion[i] if weights[i] > 0 else 1.0 if counted else np.inf
        for j in range(cells):
            if new_exposure[j, i] > 0 and visits[j, i] > 0:
                mean, low, high = _limits(new_exposure[j, i], usual[j], allowed, min(allowed, widest[i]), counted)
                total = min(max(new_totals[j, i], low), high)
                error = total - mean
                if counted and total < mean and mean > _DENSE:  # effects are logarithms, whose lower tail is long
                    error = mean * residual(total, mean, 0.0, counted)[0]
                square = error**2 * repeated / (repeated - centred)
                if usual[j] != effect[j, i]:  # then it has an error of its own
                    square /= 1 + 1 / visits[j, i]
                scale = 1 / (1 + _TYPICAL_DISPERSION * mean) ** 2 if counted else 1 / new_exposure[j, i] ** 2
                errors[i] += scale * (square - total * counted)
                weights[i] += scale * mean**2 if counted else 1.0


@compiled
def _block_level(
    totals: Floats, exposure: Floats, usual: Floats, known: Floats, dispersion: float, counted: bool
) -> float:
    """Huber's estimate of the effect that all the known cells share. NaN if they show none."""
    observed = expected = watched = 0.0
    for j in range(len(totals)):
        if known[j] > 0 and exposure[j] > 0:
            observed += totals[j]
            expected += exposure[j] * (math.exp(usual[j]) if counted else usual[j])
            watched += exposure[j]
    if watched == 0 or (counted and observed <= 0):
        return np.nan
    level = math.log(observed / expected) if counted else (observed - expected) / watched
    for step in range(20):
        pull = weight = 0.0
        for j in range(len(totals)):
            if known[j] > 0 and exposure[j] > 0:
                departure, variance = residual(totals[j], exposure[j], usual[j] + level, counted)
                # An outlier pulls by the lesser of its count and its mean, or one huge figure would outvote the rest.
                least = min(totals[j] + 1, exposure[j] * math.exp(usual[j] + level)) if counted else np.inf
                deviation = math.sqrt(max(variance, 1 / least) + dispersion)
                share = 1 / max(variance + dispersion, deviation * abs(departure) / _HUBER_Z) if step else 1.0
                pull, weight = pull + share * departure, weight + share
        level += pull / weight
        if step and pull * (pull / weight) < 0.01:
            break
    return level


@compiled
def _add(
    totals: Floats,
    exposure: Floats,
    visits: Floats,
    effect: Floats,
    new_totals: Floats,
    new_exposure: Floats,
    dispersion: Floats,
    widest: Floats,
    run: NDArray[np.int8],
    nearest: Floats,
    decay: float,
    clips_first: bool,
    counted: bool,
) -> None:
    """Add the new visit to the table. An outlier is clipped, unless it has come so often that it is the pattern.

    A cell's first visit has nothing to be compared with, except where the rest of the model is already known.
    """
    for j in range(len(totals)):
        for i in range(len(dispersion)):
            total, watched, kept, weight = new_totals[j, i], new_exposure[j, i], decay, 1.0
            if watched <= 0:
                continue
            if visits[j, i] > 0 or clips_first:
                usual = _usual(totals[j, i], exposure[j, i], visits[j, i], effect[j, i], dispersion[i], counted)
                departure, variance = residual(total, watched, usual, counted)
                deviation = math.sqrt(variance + dispersion[i])
                if departure * nearest[j, i] <= 0 or abs(departure) < _ONE_SIDE_Z * deviation:
                    run[j, i] = 0
                if run[j, i] == 0 or abs(departure) < abs(nearest[j, i]):
                    nearest[j, i] = departure
                run[j, i] += abs(departure) >= _ONE_SIDE_Z * deviation and run[j, i] < 100
                spread = min(dispersion[i], widest[i]) * (1 + 1 / max(visits[j, i], 1))
                if run[j, i] >= _CHANGED_RUN and abs(nearest[j, i]) * math.sqrt(run[j, i]) > _CHANGED_Z * deviation:
                    kept, weight, run[j, i] = 0.0, 2.0, 0
                    usual += nearest[j, i]
                elif visits[j, i] < 1.5 and abs(departure + usual - effect[j, i]) < abs(departure) / 2:
                    kept, run[j, i], usual = 0.0, 0, usual + departure  # the first visit was the outlier
                _, low, high = _limits(watched, usual, spread, spread, counted)
                total = min(max(total, low), high)
            past, new = kept, weight
            if counted and kept * visits[j, i] > 0:  # a block in an incident must not outweigh years of others
                typical = exposure[j, i] / visits[j, i]
                new *= min(1.0, (_HEAVIEST * typical + _DENSE) / watched)
                past *= min(1.0, (_HEAVIEST * watched + _DENSE) / typical) if visits[j, i] < _FEW_VISITS else 1.0
            totals[j, i] = past * totals[j, i] + new * total
            exposure[j, i] = past * exposure[j, i] + new * watched
            visits[j, i] = kept * visits[j, i] + weight
