"""What scans need of a new model and is slow to make: its factors and its null. The fit's job makes both."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, TypedDict

import numpy as np

from streamscan.arrays import Bools, Floats
from streamscan.detectors.gp.margins import margins_from
from streamscan.detectors.gp.model import Model
from streamscan.detectors.gp.tiles import Factors, Plan, Tile, is_large, is_patchy
from streamscan.detectors.gp.tiling import tile_extents
from streamscan.significance.simulated import has_moved


class NullOrder(TypedDict):
    """How to simulate a null, should the new models call for one."""

    signature: list[float]
    """Of the null in use."""
    coverage: int
    margins: dict[str, Floats]
    signs: list[int]
    seed: list[int]
    runs: int
    length: int


class Outlook(TypedDict):
    """The scans to come, as they look when a fit starts. It is plain data, saved so that a restart can repeat it."""

    plan: dict[str, Any]
    present: Bools
    """Shape (slices, streams, places): the observed cells of the longest context and of the window."""
    null: NullOrder | None


@dataclass
class Preparation:
    models: list[Model]
    places: int
    """How many the map had when the fit started."""
    local: bool
    factors: Factors = field(default_factory=dict)
    """They only save time: a restored monitor works out the same bits for itself."""
    null: tuple[Floats, list[float]] | None = None
    """Simulated scores and their signature, unless the null in use can stay."""


def null_signature(coverage: int, models: Sequence[Model]) -> list[float]:
    return [coverage, fmean(model.noise**-0.5 for model in models)]


def prepare(models: list[Model], points: Floats, outlook: Outlook | None) -> Preparation:
    large = is_large(len(points))
    if outlook is None:
        return Preparation(models, len(points), large)
    plan, order = Plan(**outlook["plan"]), outlook["null"]
    present = outlook["present"][-plan.window - max(model.context for model in models) :]
    history = np.where(present, 0.0, np.nan)
    ready = Preparation(models, len(points), large or is_patchy(history, models))
    if order and has_moved(order["signature"], signature := null_signature(order["coverage"], models)):
        ready.null = np.zeros((order["runs"], order["length"])), signature
        margins, rng = margins_from(order["margins"]), np.random.default_rng(order["seed"])
    elif large:
        return ready
    for extent in tile_extents(points, min(plan.neighbors, len(points)), len(points), ready.local):
        tile = Tile(extent, points, models, plan)
        tile.see(history)
        if order and ready.null:
            tile.simulate(margins, order["signs"], rng, ready.null[0])
        if not large:  # or else copying them between processes would take gigabytes
            ready.factors[extent.key] = tile.posteriors
    return ready
