"""A cluster within part of the population: MD-Scan (Neill and Kumar 2013) on case-level records."""

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.cases import SubgroupSettings
from streamscan.detectors.base import Context
from streamscan.detectors.cases import CaseDetector
from streamscan.significance.simulated import SimulatedNull

_WORK = 4e8  # table entries that one refresh of the null may visit; a larger problem gets fewer replicates
_FEWEST_SCORES = 192


class Subgroup(CaseDetector):
    saved = ("simulated",)

    def __init__(self, settings: SubgroupSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.simulated = SimulatedNull(self.window, self.patience, size=2048, lifetime=1024)

    def _topics(self, sign: int) -> Ints:
        return np.zeros(len(self.ledger), dtype=np.int64)

    def null(self) -> SimulatedNull:
        rng = self.context.rng(self.slice.index, "null")

        def simulate(runs: int, length: int) -> Floats:
            affordable = max(_FEWEST_SCORES, _WORK / self._work()) / length
            return self._simulate(min(runs, int(np.ceil(affordable))), length, rng)

        if self._searches:
            table = self._searches[0].window.table
            # The null moves slowly with these sizes, so it is simulated afresh only when one has doubled or halved.
            sizes = [1 + self.baseline.level.rate.sum(), len(table.total), table.sizes.sum()]
            self.simulated.refresh(self.slice.index, simulate, *np.sqrt(sizes).tolist())
        return self.simulated

    def replicates(self, count: int) -> Floats:
        return self._simulate(count, 1, self.context.rng(self.slice.index, "replicates"))[:, 0]

    def _work(self) -> float:
        """Of one scan."""
        table, (neighbourhoods, places) = self._searches[0].window.table, self._searches[0].members.shape
        rows = len(table.total) * places / table.sizes[0] + len(table.pool)
        return float(len(self._searches) * len(self.durations) * neighbourhoods * rows * len(table.sizes))

    def _simulate(self, runs: int, length: int, rng: np.random.Generator) -> Floats:
        scores = np.zeros((runs, length))
        if self._searches:
            expectation, real = self.baseline.expectation(), self._searches[0].window
            for run in scores:
                for step, window in enumerate(real.quiet_run(expectation, length, rng)):
                    run[step] = max(search.best(window)[0].score for search in self._searches)
        return scores
