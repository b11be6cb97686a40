"""The probability models. Each holds one data set, and says what is summed, how it is scored and how it is shuffled.

Inputs have shape (slices, strata, places), oldest slice first, where a stratum is one combination of covariates.
A cell is missing if its weight is zero or, where there are no weights, if its count is NaN. The formulas of the scores
are in `counts/laws.py`.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.scans.counts import draws, laws

WEEK = 7
_FITTING_ROUNDS = 20  # of proportional fitting, which only missing cells need

Replicates = tuple[Floats, Floats]
"""Counts and their expectations, shaped (slices, channels, places, runs). Expectations that never vary have one run."""


class ProbabilityModel(ABC):
    law: ClassVar[int] = laws.SEPARATE
    observed: Floats
    expected: Floats
    """Both have shape (slices, channels, places), and are zero where a cell is missing."""

    @property
    def at_risk(self) -> Floats:
        """Shape (places,): what a zone may hold only a share of."""
        return self.expected.sum(axis=(0, 1))

    def totals(self, windows: Ints) -> Floats:
        """Shape (windows, channels): the N of the score, for windows from one slice to before another."""
        return np.tile(self.expected.sum(axis=(0, 2)), (len(windows), 1))

    @abstractmethod
    def replicate(self, rng: np.random.Generator, span: int, runs: int) -> Replicates:
        """The newest `span` slices under the null hypothesis."""

    def _as_expected(self, counts: Floats) -> Replicates:
        return counts, self.expected[-len(counts) :, ..., None]


class Poisson(ProbabilityModel):
    """Each stratum's cases are expected in proportion to its weights, such as person-days (Kulldorff 1997).

    With `fit_trend`, expectations are multiplied by exp(b × slice), where b is the maximum-likelihood fit to the
    slices' totals. With a `cycle` of 7, each weekday expects the cases that it has.
    """

    def __init__(self, counts: Floats, weights: Floats, fit_trend: bool = False, cycle: int = 1) -> None:
        counts = np.where(can_have_cases(weights), counts, 0)
        self.observed = counts.sum(axis=1, keepdims=True)
        self.expected = (weights * _ratio(counts, weights, (0, 2))).sum(axis=1, keepdims=True)
        self.slope = _slope(self.observed.sum(axis=(1, 2)), self.expected.sum(axis=(1, 2))) if fit_trend else 0.0
        self.expected *= _growth(self.slope, len(counts))[:, None, None]
        for phase in range(cycle):
            self.expected[phase::cycle] *= _ratio(self.observed[phase::cycle], self.expected[phase::cycle], (0, 2))

    def replicate(self, rng: np.random.Generator, span: int, runs: int) -> Replicates:
        return self._as_expected(draws.multinomial(rng, self.expected[-span:, 0], self.expected.sum(), runs)[:, None])


class TimeStratified(Poisson):
    """Poisson within each slice, so that no change over time that all places share can make a cluster."""

    def __init__(self, counts: Floats, weights: Floats) -> None:
        super().__init__(counts, weights)
        self.expected *= _ratio(self.observed, self.expected, (2,))

    def totals(self, windows: Ints) -> Floats:
        before = np.append(0, self.observed.sum(axis=(1, 2)).cumsum())
        return np.diff(before[windows])

    def replicate(self, rng: np.random.Generator, span: int, runs: int) -> Replicates:
        slices = [draws.multinomial(rng, means, means.sum(), runs) for means in self.expected[-span:]]
        return self._as_expected(np.array(slices))


class Permutation(ProbabilityModel):
    """A cell expects its place's total times its slice's total over the grand total (Kulldorff et al. 2005).

    That holds within each stratum and, with a `cycle` of 7, each weekday. Dates are shuffled within them too.
    """

    def __init__(self, counts: Floats, cycle: int = 1) -> None:
        present, self.cycle = ~np.isnan(counts), cycle
        self._complete = np.empty_like(counts)  # the expectations, with missing cells filled in
        for phase in range(min(cycle, len(counts))):
            self._complete[phase::cycle] = _independent(counts[phase::cycle], present[phase::cycle])
        self.observed = np.nansum(counts, axis=1, keepdims=True)
        self.expected = (self._complete * present).sum(axis=1, keepdims=True)

    def replicate(self, rng: np.random.Generator, span: int, runs: int) -> Replicates:
        counts, first = np.zeros((span, *self.expected.shape[1:], runs)), len(self.expected) - span
        for phase, by_place, by_slice in self._margins:
            drawn = counts[(phase - first) % self.cycle :: self.cycle, 0]
            if (wanted := by_slice[len(by_slice) - len(drawn) :]).any():
                drawn += draws.permutation(rng, by_place, wanted, runs)
        counts[self.expected[-span:] == 0] = 0
        return self._as_expected(counts)

    @cached_property
    def _margins(self) -> list[tuple[int, Ints, Ints]]:
        """Whole numbers of cases by place and by slice, for each phase of the cycle and each stratum."""
        margins = []
        for phase, stratum in np.ndindex(min(self.cycle, len(self._complete)), self._complete.shape[1]):
            means = self._complete[phase :: self.cycle, stratum]
            by_place, by_slice = (np.rint(means.sum(axis=axis).cumsum()).astype(np.int64) for axis in (0, 1))
            margins.append((phase, np.diff(by_place, prepend=0), np.diff(by_slice.clip(max=by_place[-1]), prepend=0)))
        return margins


class Multinomial(ProbabilityModel):
    """Individuals fall in categories, which take the place of strata. A replicate shuffles the categories."""

    law = laws.MULTINOMIAL

    def __init__(self, counts: Floats) -> None:
        self.observed = np.where(np.isnan(counts).any(axis=1, keepdims=True), 0, counts)
        self._people = self.observed.sum(axis=1, keepdims=True)
        self.expected = self._people * _ratio(self.observed, self._people, (0, 2))

    def replicate(self, rng: np.random.Generator, span: int, runs: int) -> Replicates:
        people = np.rint(self._people[-span:]).astype(np.int64)
        earlier = np.rint(self._people[:-span]).astype(np.int64).sum()
        cells = np.append(people, earlier)
        by_category = np.diff(np.rint(self.observed.sum(axis=(0, 2)).cumsum()).clip(max=cells.sum()), prepend=0)
        dealt = draws.permutation(rng, cells, by_category[:-1].astype(np.int64), runs)[:, :-1]
        dealt = dealt.reshape(-1, span, people.shape[2], runs).swapaxes(0, 1)
        rest = np.maximum(people[..., None] - dealt.sum(axis=1, keepdims=True), 0)
        return self._as_expected(np.concatenate([dealt, rest], axis=1))


class Ordinal(Multinomial):
    """The categories are in rising order."""

    law = laws.ORDINAL


class Bernoulli(Multinomial):
    """Two categories: the cases, and the rest of `totals`, which are the controls."""

    law = laws.BERNOULLI

    def __init__(self, counts: Floats, totals: Floats) -> None:
        super().__init__(np.concatenate([counts, np.maximum(totals - counts, 0)], axis=1))


class Individuals:
    """People with a value each. `cells` says where each is, as slice × places + place."""

    def __init__(self, cells: Ints, slices: int, places: int) -> None:
        self.cells, self.shape = cells, (slices, 1, places)
        self.counts = self.sum(np.ones(len(cells)))

    def __len__(self) -> int:
        return len(self.cells)

    def sum(self, values: Floats) -> Floats:
        """Shape (slices, 1, places)."""
        return np.bincount(self.cells, values, self.shape[0] * self.shape[2]).astype(np.float64).reshape(self.shape)

    def shuffled(self, rng: np.random.Generator, columns: list[Floats], span: int, runs: int) -> Floats:
        """Shape (columns, span, 1, places, runs): sums after each individual's row has gone to another."""
        sums = np.empty((len(columns), span, *self.shape[1:], runs))
        for run in range(runs):
            order = rng.permutation(len(self))
            sums[..., run] = [self.sum(column[order])[-span:] for column in columns]
        return sums


class Normal(ProbabilityModel):
    """A cell expects its number of individuals, and observes that plus the sum of their standardised values."""

    law = laws.NORMAL

    def __init__(self, people: Individuals, values: Floats) -> None:
        self.people, self.values = people, values
        self._standardised = (values - values.mean()) / values.std() if np.ptp(values) else np.zeros(len(values))
        self.observed, self.expected = people.counts + people.sum(self._standardised), people.counts

    def replicate(self, rng: np.random.Generator, span: int, runs: int) -> Replicates:
        return self._as_expected(self.people.shuffled(rng, [1 + self._standardised], span, runs)[0])


class Exponential(ProbabilityModel):
    """Events are expected in proportion to the time lived, censored time included (Huang, Kulldorff, Gregorio 2007).

    A replicate shuffles the pairs of time and event, so its expectations change too.
    """

    def __init__(self, people: Individuals, times: Floats, events: Floats) -> None:
        self.people, self._columns = people, [events, times * events.sum() / times.sum()]
        self.observed, self.expected = map(people.sum, self._columns)

    @property
    def at_risk(self) -> Floats:
        return self.people.counts.sum(axis=(0, 1))

    def replicate(self, rng: np.random.Generator, span: int, runs: int) -> Replicates:
        events, expected = self.people.shuffled(rng, self._columns, span, runs)
        return events, expected


def can_have_cases(weights: Floats) -> Bools:
    """The cells whose place has someone at risk at that time, and whose stratum has someone somewhere."""
    return (weights.sum(axis=1, keepdims=True) > 0) & (weights.sum(axis=(0, 2), keepdims=True) > 0)


def _independent(counts: Floats, present: Bools) -> Floats:
    """Place effects times slice effects, fitted to the totals of the cells that are present."""
    counts = np.where(present, counts, 0)
    by_slice = np.ones((len(counts), counts.shape[1], 1))
    for _ in range(1 if present.all() else _FITTING_ROUNDS):
        by_place = _ratio(counts, present * by_slice, (0,))
        by_slice = _ratio(counts, present * by_place, (2,))
    return by_slice * by_place


def _slope(counts: Floats, expected: Floats) -> float:
    """The likelihood is highest where expected and observed cases have the same mean time, which rises with b."""
    if np.count_nonzero(expected) < 2:
        return 0.0
    times = np.arange(len(counts))
    wanted, high = counts @ times / counts.sum(), 200 / len(counts)  # steeper than any real trend, and no overflow
    low = -high
    for _ in range(64):
        slope = (low + high) / 2
        grown = expected * _growth(slope, len(counts))
        low, high = (slope, high) if grown @ times < wanted * grown.sum() else (low, slope)
    return slope


def _growth(slope: float, slices: int) -> Floats:
    return np.exp(slope * (np.arange(slices) - slices / 2))


def _ratio(counts: Floats, weights: Floats, axis: tuple[int, ...]) -> Floats:
    return counts.sum(axis=axis, keepdims=True) / np.maximum(weights.sum(axis=axis, keepdims=True), 1e-200)
