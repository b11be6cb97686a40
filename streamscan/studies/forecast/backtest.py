"""Scores every forecast against the period that followed it, beside two simple maps."""

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.state import Stateful
from streamscan.studies.forecast.message import BackTestResult, Catch, rounded

TOPS = (0.01, 0.05, 0.10)


class BackTest(Stateful):
    """Rankings are handed in before the period's counts exist, so none can look ahead."""

    saved = ("periods", "events", "caught", "rankings")

    def __init__(self) -> None:
        self.periods = 0
        self.events = 0.0
        self.caught = np.zeros((len(TOPS), 3))
        self.rankings: Ints = np.zeros((3, 0), dtype=np.int64)
        """Places, likeliest first: by the forecast, by the long-run total and by the last period."""

    def predict(self, forecast: Floats, long_run: Floats, last_period: Floats) -> None:
        # Most places tie at zero in a single period. The long run breaks ties, which makes that rival stronger.
        self.rankings = np.array([np.lexsort((-long_run, -risk)) for risk in (forecast, long_run, last_period)])

    def score(self, counts: Floats) -> None:
        """Events at places that were unknown when the rankings were made count as missed."""
        if self.rankings.size:
            counts = np.nan_to_num(counts)
            self.periods += 1
            self.events += float(counts.sum())
            self.caught += [counts[self.rankings[:, :size]].sum(axis=1) for size in self._sizes()]

    def result(self) -> BackTestResult:
        rows = [
            Catch(top, size, *(rounded(events / self.events) if self.events else None for events in caught))
            for top, size, caught in zip(TOPS, self._sizes(), self.caught.tolist(), strict=True)
        ]
        return BackTestResult(self.periods, self.events, rows)

    def _sizes(self) -> list[int]:
        return [max(1, round(top * self.rankings.shape[1])) for top in TOPS]
