"""Speed of the Gaussian-process scans.

Algorithm 2 as written conditions on all other points for each neighbourhood; both sides then use the same `auto`
search, on a 20 × 20 grid with 12 neighbours. Ours factorises once per fit, which that row leaves out.

The 2,000-place rows run `gpss` on measurements with 15 neighbours and a 3-slice window. The field is strongly
correlated in space and time, which is the slow case, because the bound then spares no neighbourhood. They go
through a whole monitor, one slice at a time, with the daemon's fit worker. As on a live feed, the worker is left to
finish before the next slice comes. A pause is a slice's wall time, plus the CPU time that the scanning process spent
since the last slice on talking to the worker. The 140 slices hold the warm-up, two fits and two steps of the null's
renewal.

The replay runs on correlated counts with every default, and includes the import of torch, all fits and all null
simulation. The first four rows are CPU time on one thread.
"""

import time
from concurrent.futures import wait

import numpy as np

from streamscan.config.units import DAY
from streamscan.detectors.gp.model import Model
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.fitting import FitExecutor
from streamscan.scans.gp.subsets import AUTO, best_subset
from tests.feeds import MONDAY, monitor_of, panel_batch, quiet_counts, scattered, settings_of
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


class Worker(FitExecutor):
    last = None

    def submit(self, *arguments):
        self.last = super().submit(*arguments)
        return self.last

    def catch_up(self):
        if self.last:
            wait([self.last])
        self.last = None


def large_map(slices=140):
    geography = scattered(2000)
    settings = settings_of(measure="value", detectors=[{"kind": "gpss", "neighbors": 15, "window": "3d"}])
    feed = readings(field(Model("rbf", 0.8, 5.0, 2.0), geography.coordinates, slices))
    costs, pauses, fitted, renewed = [], [], [], []
    with Worker() as worker:
        monitor = MonitorCore(settings, geography, executor=worker)
        detector = monitor.runners[0].detector
        for day in range(slices):
            records = feed[(feed.time - MONDAY) // DAY == day]
            models, refreshed = list(detector.refits.models), detector.simulated.refreshed
            talking, began = seconds(worker.catch_up), time.perf_counter()
            costs.append(seconds(monitor.add, records) + seconds(monitor.close, MONDAY + (day + 1) * DAY))
            pauses.append(talking + time.perf_counter() - began)
            if models and detector.refits.models != models:
                fitted.append(pauses[-1])
            elif detector.simulated.refreshed != refreshed:
                renewed.append(pauses[-1])
            if worker.fits == 1:
                job = worker.seconds
    assert detector.refits.models[0].share > 0.5 and (len(fitted), len(renewed), worker.failures) == (2, 2, 0)
    return [
        row("A slice at 2,000 places", f"{np.median(costs[-100:]) * 1e3:.1f} ms", "25 ms"),
        row("The longest pause there", f"{max(pauses):.2f} s", "0.5 s"),
        row("The slices at which the first and second fits take effect", "{:.2f} s, {:.2f} s".format(*fitted)),
        row("A slice that renews part of the null", f"{max(renewed):.2f} s"),
        row("The first fit with its factors and null, in the worker", f"{job:.1f} s"),
    ]


def measure():
    large = large_map()  # first, so that its pauses include the loading of compiled code
    return against_the_paper() + replay() + large
