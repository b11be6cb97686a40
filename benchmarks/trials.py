"""False alarms on a quiet feed, and power on the same feed with incidents planted in it."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

from streamscan.config.units import DAY
from tests.feeds import MONDAY, opened, slice_of


class Outcome(NamedTuple):
    false_alarms: int
    allowed: float
    found: int
    planted: int
    found_by_oracle: int = 0


def trial(new_monitor, quiet, with_plants, plants, length, skip=0, step=DAY):
    """`plants` are pairs of a first slice and the names of the series that it touches. Judged from slice `skip`."""
    monitor, scanned = new_monitor(), []
    monitor.observers.append(lambda *_: scanned.append(monitor.runners[0].threshold is not None))
    false_alarms = sum(slice_of(alert, step, MONDAY) >= skip for alert in opened(monitor.run([quiet])))
    live = [alert for alert in new_monitor().run([with_plants]) if alert.status != "close"]
    named = {(slice_of(alert, step), name) for alert in live for name in alert.streams + alert.locations}
    found = sum(
        any((t, name) in named for t in range(first, first + length) for name in names) for first, names in plants
    )
    return Outcome(false_alarms, sum(scanned[skip:]) * monitor.settings.false_alarm_rate, found, len(plants))


def totals(run, cases, seeds):
    """For each case, the outcomes of `run(case, seed)` added up over the seeds."""
    jobs = [(case, seed) for case in cases for seed in seeds]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        outcomes = np.array(list(pool.map(run, *zip(*jobs, strict=True)))).reshape(len(cases), len(seeds), -1)
    return {case: Outcome(*sums) for case, sums in zip(cases, outcomes.sum(axis=1), strict=True)}


def cell(outcome, low=0.7, high=1.3):
    """Such as "0.95, 81%". False alarms outside the aim are in bold."""
    ratio = round(outcome.false_alarms / outcome.allowed, 2)
    shown = f"{ratio:.2f}" if low <= ratio <= high else f"**{ratio:.2f}**"
    return f"{shown}, {outcome.found / outcome.planted:.0%}"
