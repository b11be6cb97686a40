"""The tiles that cover the map, kept up to date as places, streams and models change."""

from collections.abc import Sequence

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.gp.margins import Margins
from streamscan.baselines.gp.model import Model
from streamscan.baselines.gp.tiling import outlines
from streamscan.detectors.gp.tile import Plan, Tile
from streamscan.errors import InputError
from streamscan.scans.gp.search import Cluster
from streamscan.state import Stateful
from streamscan.timeline.cells import Cells

MAX_EXACT_PLACES = 3000
MAX_PRECISION_ENTRIES = 100_000_000
_MAX_EXACT_GAPS = 500  # on a map of more places than this, more missing cells than this call for local tiles
_CHEAP_TO_REBUILD = 128
_MOST_NEWCOMERS = 0.05


class Atlas(Stateful):
    """Only the way the map is cut is saved. Tiles are rebuilt from it when they are next needed."""

    saved = ("settled", "local")

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.settled = 0
        self.local = False
        self._tiles: dict[tuple[bytes, bytes], Tile] = {}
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

    def review(self, history: Floats, models: Sequence[Model], refitted: bool) -> None:
        """Decide how to cut the map, given the scores (slices, streams, places) that are about to be scanned."""
        count = len(self.cells.places)
        if refitted or count <= _CHEAP_TO_REBUILD or count > (1 + _MOST_NEWCOMERS) * self.settled:
            self.settled, self.local = count, count > MAX_EXACT_PLACES
        if count > _MAX_EXACT_GAPS and not self.local:
            present = np.isfinite(history[:, [model.share > 0 for model in models]]).sum(axis=2)
            missing = np.where(present > 0, count - present, 0)
            self.local = bool((np.minimum(missing.sum(axis=0), present.sum(axis=0)) > _MAX_EXACT_GAPS).any())

    def arrange(self, models: Sequence[Model], plan: Plan) -> None:
        basis, cut = (tuple(models), plan), (len(self.cells.places), self.settled, self.local)
        if basis != self._basis:
            self._tiles = {}
        elif cut == self._cut:
            return
        self.refuse_if_too_large(plan)
        points, old, self._tiles = self.points(), self._tiles, {}
        for outline in outlines(points, min(plan.neighbors, len(points)), self.settled, self.local):
            key = outline.places.tobytes(), outline.members.tobytes()
            self._tiles[key] = old.get(key) or Tile(outline, points, models, plan)
        self._basis, self._cut = basis, cut

    def see(self, history: Floats) -> None:
        for tile in self._tiles.values():
            tile.see(history)

    def best(self, margins: Margins, signs: Sequence[int], floor: float) -> tuple[Cluster, int] | None:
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
