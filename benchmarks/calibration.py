"""The false-alarm rate you set against the rate you get.

Incidents opened, over the number allowed, on 40 places for 4,500 days with nothing to find, at
`false_alarm_every: 30d` and default settings otherwise. About 150 are allowed, so chance alone moves a figure by
0.08. The aim is 0.7 to 1.2, and figures outside it are in bold. The feeds: Poisson with means around 6; the same
with a dispersion of 0.3; with weekly patterns that differ by place, and drift; with means around 0.13; and with a
smooth random field that is new each day. `burst` and `gap` watch each place. A figure well below 1 is a threshold
stricter than it need be. That happens most on sparse counts, where few outcomes are possible.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

from tests.case_feeds import ATTRIBUTES, quiet_cases
from tests.feeds import QUIET_KINDS, monitor_of, opened, panel_batch, quiet_counts, scattered

PLACES, DAYS, SEED = 40, 4500, 11
BY_PLACE = {"by": ["location"]}
MONITORS = {
    "`burst`": {"detectors": [{"kind": "burst", **BY_PLACE}]},
    "`burst`, both directions": {"detectors": [{"kind": "burst", "direction": "both", **BY_PLACE}]},
    "`burst`, by history": {"detectors": [{"kind": "burst", **BY_PLACE}], "calibration": "history"},
    "`gap`": {"detectors": [{"kind": "gap", **BY_PLACE}]},
    **{f"`{kind}`": {"detectors": [{"kind": kind}]} for kind in ("gpss", "gpns", "circle", "subset", "graph", "topic")},
    "`subgroup`": {"detectors": [{"kind": "subgroup", "attributes": ATTRIBUTES}]},
    "`burst`, `gap` and `subset`": {"detectors": [{"kind": "burst"}, {"kind": "gap", **BY_PLACE}, {"kind": "subset"}]},
}


def realised(case):
    name, kind = case
    geography = scattered(PLACES, SEED)
    counts, scanned = quiet_counts(kind, DAYS, geography, SEED), []
    monitor = monitor_of(geography, false_alarm_every="30d", **MONITORS[name])
    monitor.observers.append(lambda *_: scanned.append(monitor.watches[0].threshold is not None))
    batch = quiet_cases(counts, SEED) if name in ("`topic`", "`subgroup`") else panel_batch(counts)
    ratio = len(opened(monitor.run([batch]))) / (sum(scanned) / 30)
    return f"{ratio:.2f}" if 0.7 <= round(ratio, 2) <= 1.2 else f"**{ratio:.2f}**"


def measure():
    cases = list(product(MONITORS, QUIET_KINDS))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        ratios = dict(zip(cases, pool.map(realised, cases), strict=True))
    return [{"Detector": name} | {kind.title(): ratios[name, kind] for kind in QUIET_KINDS} for name in MONITORS]
