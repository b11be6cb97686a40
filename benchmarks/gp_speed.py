"""Speed of the Gaussian-process scans.

Algorithm 2 as written conditions on all other points for each neighbourhood; both sides then use the same `auto`
search, on a 20 × 20 grid with 12 neighbours. Ours factorises once per fit, which that row leaves out.

The 2,000-place rows run `gpss` on measurements with 15 neighbours and a 3-slice window. The field is strongly
correlated in space and time, which is the slow case, because the bound then spares no neighbourhood. A slice
covers the baseline, the posterior and the search. The replay runs on correlated counts with every default, and
includes the import of torch, all fits and all null simulation. Times are CPU time on one thread.
"""

import time

import numpy as np

from streamscan.detectors.gp.model import Model
from streamscan.monitor.core import MonitorCore
from streamscan.scans.gp.subsets import AUTO, best_subset
from tests.feeds import monitor_of, panel_batch, quiet_counts, scattered, settings_of
from tests.gp.fields import best_cluster, covariance, field, held_out, lattice, posterior_of, readings, search_of


def seconds(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def row(what, figure, target=""):
    return {"What": what, "Measured": figure, "Target": target}


def against_the_paper():
    model, points = Model("rbf", 0.8, 3.0), lattice(20)
    joint, posterior = covariance(model, points, 1), posterior_of(model, points, neighbors=12)
    search = search_of(posterior, 1)
    draws = posterior.draw(np.random.default_rng(0), 300, 1)

    def as_written(scores):
        inferred = (held_out(joint, scores[0], inside) for inside in posterior.members)
        return max(best_subset(e @ residual, e[None], AUTO)[0] for residual, e in inferred)

    assert np.isclose(as_written(draws[0]), best_cluster(posterior, search, draws[0]).score)
    slow = np.median([seconds(as_written, scores) for scores in draws[:3]])
    fast = np.median([seconds(best_cluster, posterior, search, scores) for scores in draws])
    figure = f"{slow / fast:,.0f} times ({fast * 1e3:.2f} ms against {slow:.2f} s)"
    return [row("Faster than Algorithm 2", figure, "1,000 times")]


def replay():
    geography = scattered(40)
    monitor = monitor_of(geography, detectors=[{"kind": "gpss"}])
    batch, ends = panel_batch(quiet_counts("correlated", 3000, geography)), []
    monitor.observers.append(lambda *_: ends.append(time.process_time()))
    total = seconds(lambda: list(monitor.run([batch])))
    early, late = (np.median(np.diff(part)) * 1e3 for part in (ends[300:800], ends[-500:]))
    return [
        row("Replay of 3,000 slices at 40 places", f"{total:.1f} s", "30 s"),
        row("Its median slice, early and late", f"{early:.2f} ms, {late:.2f} ms", "flat"),
    ]


def large_map():
    geography = scattered(2000)
    settings = settings_of(measure="value", detectors=[{"kind": "gpss", "neighbors": 15, "window": "3d"}])
    monitor = MonitorCore(settings, geography)
    detector = monitor.runners[0].detector
    monitor.add(readings(field(Model("rbf", 0.8, 5.0, 2.0), geography.coordinates, 70)))
    steps = [(seconds(detector.observe, slice_), seconds(detector.scan)) for slice_ in monitor.slicer.finish()]
    assert detector.refits.models[0].share > 0.5
    fit, factorise = np.max(steps, axis=0)
    first = seconds(detector.null)
    renewal = first * 2 / (8 * detector.simulated.interval)
    return [
        row("A slice at 2,000 places", f"{np.median(np.sum(steps[-35:], axis=1)) * 1e3:.1f} ms", "25 ms"),
        row("A fit there, in the worker", f"{fit:.1f} s"),
        row("Factorising a new model there", f"{factorise:.1f} s"),
        row("Simulating the first null there", f"{first:.1f} s, for {detector.simulated.scores.size:,} scans"),
        row("Renewing it at that cost a scan", f"{renewal * 1e3:.1f} ms a slice"),
    ]


def measure():
    return against_the_paper() + replay() + large_map()
