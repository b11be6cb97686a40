"""What is known of each place before a period begins."""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats
from streamscan.config.units import YEAR
from streamscan.studies.forecast.nearness import Surroundings
from streamscan.studies.forecast.past import Past

SOURCES = 7
PER_STREAM = 2
QUIET_PERIODS = 4  # a place with no event in this many is newly affected by its next one
# The weight that a period keeps as each new one passes. The first is not zero, so that it skips a missing period.
_MEMORIES = np.array([0.01, 0.5, 0.85, 1.0])
_WIDE_STEPS = 4  # from neighbourhood to neighbourhood
_PRIOR_EVENTS = 0.3  # at every place, so that no share is zero


class Predictors(NamedTuple):
    usual: Floats
    """Each place's long-run share."""
    sources: Floats
    """Shape (places, SOURCES), in events a period: the long-run map; the place's own past, with three memories; that of
    its neighbours; that of a wider area; and that of all places."""
    season: Floats
    """The sine and cosine of the time of year."""
    nearness: Floats
    """Shape (places, PER_STREAM × streams). For the target and then each indicator: how near its clusters were in the
    last period, and over the `lead` before the next."""


class Features:
    def __init__(self, past: Past, around: Surroundings, target: int, indicators: list[int], lead: int) -> None:
        self.kernel = around.kernel
        self.lead = lead
        self.target = past.of(target, past.counts)
        """Shape (periods, places), with NaN where missing."""
        self._counts = np.nan_to_num(self.target)
        self._known = (~np.isnan(self.target)).astype(np.float64)
        self._kernel_sums = self.kernel.sum(axis=1)
        self._earlier = past.earlier[target]
        self._clusters = [past.of(stream, past.clusters) for stream in (target, *indicators)]

    def total(self, periods: int) -> Floats:
        """All of the target's events at each place, from the start of the feed through the first `periods`."""
        return self._earlier + self._counts[:periods].sum(axis=0)

    def quiet(self) -> Bools:
        """The places that have had no event lately."""
        return self._counts[-QUIET_PERIODS:].sum(axis=0) == 0

    def frequency(self) -> Floats:
        """The share of the kept periods in which each place had an event, with Jeffreys' prior."""
        return ((self._counts > 0).sum(axis=0) + 0.5) / (self._known.sum(axis=0) + 1)

    def after(self, periods: int, time: int) -> Predictors:
        """For the period that starts at `time`, from the first `periods` kept and nothing later."""
        usual = self.total(periods) + _PRIOR_EVENTS
        usual /= usual.sum()
        weights = _MEMORIES[:, None] ** np.arange(periods)[::-1]
        *own, mean = weights @ self._counts[:periods] / np.maximum(weights @ self._known[:periods], 1e-300)
        recent = own[1]
        near = wide = self._averaged(recent)
        for _ in range(_WIDE_STEPS - 1):
            wide = self._averaged(wide)
        # Events that come from afar favour the usual places less than one past epidemic makes the long-run map do.
        afar = recent.sum() * np.sqrt(usual) / np.sqrt(usual).sum()
        endemic = usual * (mean.sum() + _PRIOR_EVENTS / periods)
        nearness = []
        for clusters in self._clusters:
            window = clusters[max(0, periods - self.lead) : periods]
            nearness += [np.log1p(self.kernel @ strength) for strength in (window[-1], window.mean(axis=0))]
        angle = 2 * np.pi * time / YEAR
        season = np.array([np.sin(angle), np.cos(angle)])
        return Predictors(usual, np.column_stack([endemic, *own, near, wide, afar]), season, np.column_stack(nearness))

    def _averaged(self, counts: Floats) -> Floats:
        """Over each place's neighbourhood."""
        return self.kernel @ counts / self._kernel_sums
