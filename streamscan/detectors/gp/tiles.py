"""The Gaussian process over the whole map, as tiles. Each has a posterior for each stream, and a search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamscan.arrays import Bools, Floats
from streamscan.detectors.gp.margins import Margins
from streamscan.detectors.gp.model import Model
from streamscan.detectors.gp.posterior import Posterior
from streamscan.detectors.gp.tiling import TileExtent, tile_extents
from streamscan.errors import InputError
from streamscan.scans.gp.search import MeanShift, ShiftSearch
from streamscan.state import Stateful
from streamscan.timeline.cells import Cells

_CELLS_AT_ONCE = 1 << 19
MAX_EXACT_PLACES = 3000
MAX_PRECISION_ENTRIES = 100_000_000
_MAX_EXACT_GAPS = 500  # on a map of more places than this, more missing cells than this call for local tiles
_CHEAP_TO_REBUILD = 128
_MOST_NEWCOMERS = 0.05

Factors = dict[tuple[bytes, bytes], list[Posterior]]
"""Posteriors that are already factorised, by their tile's extent and then by stream."""


@dataclass(frozen=True)
class Plan:
    """What to search for."""

    neighbors: int
    window: int
    method: str
    blocks: bool
    min_count: float


def is_large(places: int) -> bool:
    return places > MAX_EXACT_PLACES


def is_patchy(history: Floats, models: Sequence[Model]) -> bool:
    """Whether these scores (slices, streams, places) have too many gaps for one exact model."""
    count = history.shape[2]
    if count <= _MAX_EXACT_GAPS:
        return False
    present = np.isfinite(history[:, [model.share > 0 for model in models]]).sum(axis=2)
    missing = np.where(present > 0, count - present, 0)
    return bool((np.minimum(missing.sum(axis=0), present.sum(axis=0)) > _MAX_EXACT_GAPS).any())


class Tile:
    def __init__(
        self, extent: TileExtent, points: Floats, models: Sequence[Model], plan: Plan, ready: Sequence[Posterior] = ()
    ) -> None:
        """`ready` holds the posteriors of the first models, if they exist already."""
        self.places, self.members = extent
        self.plan = plan
        rest = (Posterior(m, points[self.places], self.members, plan.window) for m in models[len(ready) :])
        self.posteriors = [*ready, *rest]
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
            self._search = ShiftSearch(self.members, precision, self.plan.method, self.plan.blocks)
        self._history, self._present = own, present
        self._pull = np.stack([gp.pull(scores) for gp, scores in zip(self.posteriors, own, strict=True)])

    def best(self, size: Floats, sign: int, floor: float) -> MeanShift | None:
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


class TiledProcess(Stateful):
    """Only the way the map is cut is saved. Tiles are rebuilt from it when they are next needed."""

    saved = ("settled", "local")

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.settled = 0
        self.local = False
        self._tiles: dict[tuple[bytes, bytes], Tile] = {}
        self._factors: Factors = {}
        self._cut: object = None
        self._basis: object = None

    def points(self) -> Floats:
        places = self.cells.places
        return places.points() if places.has_coordinates else np.zeros((len(places), 0))

    def refuse_if_too_large(self, plan: Plan) -> None:
        streams, places = self.cells.shape
        neighbors = min(plan.neighbors, places) if self.cells.places.has_coordinates else 1
        if max(streams, 1) * places * (neighbors * plan.window) ** 2 > MAX_PRECISION_ENTRIES:
            raise InputError(
                f"a Gaussian-process scan of {max(streams, 1) * places:,} series with {neighbors} neighbours and a "
                f"window of {plan.window} slices needs too much memory; set a smaller `neighbors` or `window`"
            )

    def adopt(self, settled: int, local: bool, factors: Factors) -> None:
        """Cut the map as a fit did, so that its factors serve. Places that came while it ran stay newcomers."""
        self.settled, self.local, self._factors = settled, local, factors
        self._tiles, self._basis = {}, None

    def review(self, history: Floats, models: Sequence[Model]) -> None:
        """Decide how to cut the map, given the scores (slices, streams, places) that are about to be scanned."""
        count = len(self.cells.places)
        if count <= _CHEAP_TO_REBUILD or count > (1 + _MOST_NEWCOMERS) * self.settled:
            self.settled, self.local = count, is_large(count)
        self.local = self.local or is_patchy(history, models)

    def arrange(self, models: Sequence[Model], plan: Plan) -> None:
        basis, cut = (tuple(models), plan), (len(self.cells.places), self.settled, self.local)
        if basis != self._basis:
            self._tiles = {}
        elif cut == self._cut:
            return
        self.refuse_if_too_large(plan)
        points, old, self._tiles = self.points(), self._tiles, {}
        for extent in tile_extents(points, min(plan.neighbors, len(points)), self.settled, self.local):
            key = extent.key
            self._tiles[key] = old.get(key) or Tile(extent, points, models, plan, self._factors.get(key, ()))
        self._basis, self._cut, self._factors = basis, cut, {}

    def see(self, history: Floats) -> None:
        for tile in self._tiles.values():
            tile.see(history)

    def best(self, margins: Margins, signs: Sequence[int], floor: float) -> tuple[MeanShift, int] | None:
        """The best cluster above `floor` in what was last seen, and its direction."""
        best = None
        for sign in signs:
            size = margins.size(sign)
            for tile in self._tiles.values():
                if found := tile.best(size, sign, floor):
                    best, floor = (found, sign), found.score
        return best

    def simulate(
        self, margins: Margins, signs: Sequence[int], rng: np.random.Generator, runs: int, length: int
    ) -> Floats:
        top = np.zeros((runs, length))
        for tile in self._tiles.values():
            tile.simulate(margins, signs, rng, top)
        return top
