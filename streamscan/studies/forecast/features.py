"""What is known of each place before a period begins."""

import numpy as np

from streamscan.arrays import Floats
from streamscan.studies.forecast.nearness import Surroundings
from streamscan.studies.forecast.past import Past

OWN_FEATURES = 6
PER_STREAM = 2
_MEMORIES = (0.0, 0.7, 0.93)  # the weight that a period keeps as each new one passes
_PRIOR_EVENTS = 0.3  # at every place, so that no share is zero


class Features:
    def __init__(self, past: Past, around: Surroundings, target: int, indicators: list[int], lead: int) -> None:
        self.kernel = around.kernel
        self.lead = lead
        self.target = past.of(target, past.counts)
        """Shape (periods, places), with NaN where missing."""
        self._counts = np.nan_to_num(self.target)
        self._earlier = past.earlier[target]
        self._clusters = [past.of(stream, past.clusters) for stream in (target, *indicators)]

    def total(self, periods: int) -> Floats:
        """All of the target's events at each place, from the start of the feed through the first `periods`."""
        return self._earlier + self._counts[:periods].sum(axis=0)

    def after(self, periods: int) -> Floats:
        """Shape (places, features), from the first `periods` kept and nothing later.

        First the log of the long-run share, and how the neighbours and the recent past depart from it. Then, for the
        target and each indicator, nearness to its clusters of the last period and of the `lead` before the next.
        """
        usual = self.total(periods) + _PRIOR_EVENTS
        usual /= usual.sum()
        nearby = self.kernel @ usual
        columns = [np.log(usual), np.log(nearby / self.kernel.sum(axis=1) / usual)]
        recents = [memory ** np.arange(periods)[::-1] @ self._counts[:periods] for memory in _MEMORIES]
        columns += [np.log1p(recent / (usual * max(recent.sum(), 1))) for recent in recents]
        columns.append(np.log1p(self.kernel @ recents[1] / (nearby * max(recents[1].sum(), 1))))
        for clusters in self._clusters:
            window = clusters[max(0, periods - self.lead) : periods]
            columns += [np.log1p(self.kernel @ strength) for strength in (window[-1], window.mean(axis=0))]
        return np.column_stack(columns)

    def next_total(self) -> float:
        """The coming period's events at all places, by the exponential smoothing that has erred least so far."""
        totals = self._counts.sum(axis=1)[~np.isnan(self.target).any(axis=1)]
        if not len(totals):
            totals = self._counts.sum(axis=1)
        gains = np.array([0.05, 0.1, 0.2, 0.4, 0.7, 1.0])
        level, error = np.full(len(gains), totals[0]), np.zeros(len(gains))
        for total in totals[1:].tolist():
            error += (np.sqrt(level) - total**0.5) ** 2
            level += gains * (total - level)
        return max(float(level[error.argmin()]), _PRIOR_EVENTS / len(totals))
