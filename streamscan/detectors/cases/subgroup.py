"""A cluster within part of the population: MD-Scan (Neill and Kumar 2013) on case-level records."""

import math

import numpy as np

from streamscan.arrays import Floats
from streamscan.detectors.base import Context
from streamscan.detectors.cases.detector import CaseDetector
from streamscan.detectors.cases.settings import SubgroupSettings
from streamscan.scans.cases.mdscan import FINALISTS, RESTARTS
from streamscan.scans.cases.table import PLACE
from streamscan.significance.correlation import Correlation
from streamscan.significance.simulated import SimulatedNull
from streamscan.timeline.slice import Slice

_WORK = 1e9  # table entries that one refresh of the null may visit; a larger problem gets fewer replicates
_FEWEST_SCORES = 192


class Subgroup(CaseDetector):
    Settings = SubgroupSettings
    saved = ("correlation", "simulated")

    def __init__(self, settings: SubgroupSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.correlation = Correlation(centred=context.monitor.baseline.kind != "given")
        self.simulated = SimulatedNull(self.window, self.patience, size=2048, lifetime=1024)
        self._located: int | None = None

    def observe(self, slice_: Slice) -> None:
        super().observe(slice_)
        cells = self.baseline.cells
        if len(cells) and self._located != cells.version:
            self.correlation.locate(cells.places)
            self._located = cells.version
        if len(cells) and slice_.learn and self.baseline.progress > 0.5:
            self.correlation.learn(self.baseline.expectation())

    def null(self) -> SimulatedNull:
        rng = self.context.rng(self.slice.index, "null")

        def simulate(runs: int, length: int) -> Floats:
            affordable = math.ceil(max(_FEWEST_SCORES, _WORK / self._work()) / length)
            return self._simulate(min(runs, affordable), length, rng)

        if self._searches:
            table = self._searches[0].window.table
            # The null moves slowly with these sizes, so it is simulated afresh only when one has doubled or halved.
            sizes = [1 + self.baseline.usual().sum(), len(table.total), table.sizes.sum()]
            self.simulated.refresh(self.slice.index, simulate, *np.sqrt(sizes).tolist())
        elif not len(self.simulated.scores):
            self.simulated.refresh(self.slice.index, lambda runs, length: np.zeros((runs, length)))
        return self.simulated

    def replicates(self, count: int) -> Floats:
        return self._simulate(count, 1, self.context.rng(self.slice.index, "replicates"))[:, 0]

    def _work(self) -> float:
        """Of one scan."""
        table, (neighbourhoods, places) = self._searches[0].window.table, self._searches[0].members.shape
        rows = len(table.total) * places / table.sizes[PLACE] + len(table.pool)
        climbs = len(self._searches) * len(self.durations) * (2 * neighbourhoods + FINALISTS * RESTARTS)
        return float(climbs * rows * len(table.sizes))

    def _simulate(self, runs: int, length: int, rng: np.random.Generator) -> Floats:
        scores = np.zeros((runs, length))
        if self._searches:
            expectation = self.correlation.applied_to(self.baseline.expectation())
            for run in scores:
                for step, window in enumerate(self._searches[0].window.quiet_run(expectation, length, rng)):
                    run[step] = max(search.best(window)[0].score for search in self._searches)
        return scores
