"""Gaussian-process scans on large maps.

Past 3,000 places the map is cut into overlapping tiles. The error rows scan 1,500 places both ways, with 15
neighbours and a 3-slice window, on 30 draws that each hold a planted cluster, and compare the top scores. The
length scale is in units of the mean gap between places. The last rows run a whole `gpss` detector on 20,000 places
with the same settings, with its fit and part of a null simulation in the same process.
"""

import resource
import time

import numpy as np

from streamscan.detectors.gp.model import Model
from streamscan.detectors.gp.tiles import Plan, Tile
from streamscan.detectors.gp.tiling import tile_extents
from tests.feeds import monitor_of, scattered
from tests.gp.fields import field, readings

PLAN = Plan(neighbors=15, window=3, method="auto", blocks=False, min_count=0.0)


def tiling_error(share, length_scale, places=1500):
    rng = np.random.default_rng(0)
    points, model = rng.uniform(0, places**0.5, (places, 2)), Model("rbf", share, length_scale, 2.0)
    ways = [
        [Tile(o, points, [model], PLAN) for o in tile_extents(points, 15, places, local)] for local in (False, True)
    ]
    slices, errors = 3 + model.context, []
    for history in field(model, points, 30 * slices).reshape(30, slices, 1, places):
        history[-2:, 0, rng.choice(ways[0][0].members[rng.integers(places)], 7, replace=False)] += 3 * model.noise**0.5
        tops = []
        for tiles in ways:
            for tile in tiles:
                tile.see(history)
            tops.append(max(tile.best(np.ones((3, 1, places)), 1, 0.0).score for tile in tiles))
        errors.append(abs(tops[1] / tops[0] - 1))
    return {
        "What": f"Error of tiles: correlated share {share}, length scale {length_scale}",
        "Measured": f"mean {np.mean(errors):.2%}, worst {np.max(errors):.2%}",
        "Target": "",
    }


def twenty_thousand(slices=36):
    geography, rng = scattered(20_000), np.random.default_rng(0)
    phases = geography.coordinates @ rng.normal(0, 1 / 3, (2, 200))  # random waves: an RBF field of scale 3
    waves = np.hstack([np.cos(phases), np.sin(phases)]) / 200**0.5
    values = rng.standard_normal((slices, 400)) @ waves.T + 0.7 * rng.standard_normal((slices, 20_000))
    monitor = monitor_of(geography, measure="value", detectors=[{"kind": "gpss", "neighbors": 15, "window": "3d"}])
    detector, costs = monitor.runners[0].detector, []
    monitor.add(readings(values))
    for slice_ in monitor.slicer.finish():
        began = time.process_time()
        detector.observe(slice_)
        detector.scan()
        costs.append(time.process_time() - began)
    assert detector.refits.models[0].share > 0.3
    began = time.process_time()
    detector.replicates(32)
    replicate = (time.process_time() - began) / 32
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [
        {"What": "Peak memory at 20,000 places", "Measured": f"{peak:.2f} GB", "Target": "4 GB"},
        {"What": "A slice there", "Measured": f"{np.median(costs[-5:]) * 1e3:.0f} ms", "Target": ""},
        {"What": "One simulated scan there", "Measured": f"{replicate * 1e3:.0f} ms", "Target": ""},
    ]


def measure():
    return [tiling_error(*model) for model in ((0.5, 2), (0.9, 2), (0.9, 8))] + twenty_thousand()
