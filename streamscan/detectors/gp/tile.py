"""One part of the map: a posterior for each stream, and the search that spans them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamscan.arrays import Bools, Floats
from streamscan.baselines.gp.margins import Margins
from streamscan.baselines.gp.model import Model
from streamscan.baselines.gp.posterior import Posterior
from streamscan.baselines.gp.tiling import Outline
from streamscan.scans.gp.search import Cluster, Search

_CELLS_AT_ONCE = 1 << 19


@dataclass(frozen=True)
class Plan:
    """What to search for."""

    neighbors: int
    window: int
    method: str
    blocks: bool
    min_count: float


class Tile:
    def __init__(self, outline: Outline, points: Floats, models: Sequence[Model], plan: Plan) -> None:
        self.places, self.members = outline
        self.plan = plan
        self.posteriors = [Posterior(m, points[self.places], self.members, plan.window) for m in models]
        self._present: Bools = np.zeros(0, dtype=bool)
        self._history = np.zeros(0)

    def see(self, history: Floats) -> None:
        """Condition on the whole map's scores (slices, streams, places), NaN where missing."""
        own = history[:, :, self.places].swapaxes(0, 1)
        if np.array_equal(own, self._history, equal_nan=True):
            return
        present = ~np.isnan(own)
        if not np.array_equal(present, self._present):
            blocks = [gp.condition(seen) for gp, seen in zip(self.posteriors, present, strict=True)]
            precision = np.stack(blocks, axis=1) if len(blocks) > 1 else blocks[0][:, None]
            self._search = Search(self.members, precision, self.plan.method, self.plan.blocks)
        self._history, self._present = own, present
        self._pull = np.stack([gp.pull(scores) for gp, scores in zip(self.posteriors, own, strict=True)])

    def best(self, size: Floats, sign: int, floor: float) -> Cluster | None:
        """The best cluster above `floor` in what was last seen. `size` is (window, streams, all places)."""
        own = size[:, :, self.places].swapaxes(0, 1)
        found = self._search.best(sign * self._pull, own, self.plan.min_count, floor)
        if found is None:
            return None
        seen = self._present[found.stream, found.time - self.plan.window, found.place]  # a block may have gaps
        return replace(found, stream=found.stream[seen], time=found.time[seen], place=self.places[found.place[seen]])

    def simulate(self, margins: Margins, signs: Sequence[int], rng: np.random.Generator, top: Floats) -> None:
        """Lift `top` (runs, consecutive slices) to the scores of quiet data with the gaps that were last seen."""
        length = top.shape[1]
        step = max(1, _CELLS_AT_ONCE // (length * self._present.size))
        for first in range(0, len(top), step):
            part = top[first : first + step]
            quiet = [self._quiet(margins, stream, rng, *part.shape) for stream in range(len(self.posteriors))]
            shape = part.size, len(quiet), self.plan.window, len(self.places)
            pull = np.stack([pulls for pulls, _ in quiet], axis=2).reshape(shape)
            for sign in signs:
                paths = np.stack([sizes[sign][:, 1 - self.plan.window - length :] for _, sizes in quiet], axis=2)
                size = sliding_window_view(paths, self.plan.window, axis=1).swapaxes(3, 4).reshape(shape)
                self._search.raise_to_top(sign * pull, size, self.plan.min_count, part.reshape(-1))

    def _quiet(
        self, margins: Margins, stream: int, rng: np.random.Generator, runs: int, length: int
    ) -> tuple[Floats, dict[int, Floats]]:
        gp = self.posteriors[stream]
        field = gp.draw(rng, runs, self._present.shape[1] + length - 1)
        # Add whatever persistence the baseline knows of and the fit has not caught.
        fitted = gp.model.signal * gp.model.in_time(self.plan.window).mean() if gp.model.context else 0.0
        lasting = np.maximum(margins.persistence(stream, self.places) - fitted, 0.0)
        field = np.sqrt(1 - lasting) * field + np.sqrt(lasting) * rng.standard_normal((runs, 1, len(lasting)))
        scores, sizes = margins.quiet(field, stream, self.places)
        # The fitted mean already holds the bias of scoring whole counts, so it must not be added twice.
        return gp.pulls(scores + gp.mean - (scores - field).mean()), sizes
