"""False alarms and power of every detector.

Each cell gives the incidents opened on a quiet feed over the number allowed, and then the share of planted incidents
that were found. The feeds have 40 places and 1,200 days, with three seeds, at `false_alarm_every: 30d` and default
settings otherwise, from a cold start. About 117 false alarms are allowed, so chance alone moves a figure by 0.09. The
aim is 0.7 to 1.3, and figures outside it are in bold.

The feeds are Poisson with means around 6; the same with a dispersion of 0.3; with weekly patterns that differ by
place, and drift; with means around 0.13; and with a smooth random field that is new each day. Every 14 days of the
first 600, three neighbouring places get 1.5 standard deviations more, and at least half a case, for three days. The
added cases share an age group, a sex and some new words. For `gap`, one place is silent for three days. There are
about 110 plants for each cell. `burst` and `gap` watch each place.
"""

from itertools import product

import numpy as np

from benchmarks.trials import cell, totals, trial
from streamscan.config.units import DAY
from tests.case_feeds import AGES, ATTRIBUTES, planted, quiet_cases
from tests.feeds import MONDAY, QUIET_KINDS, monitor_of, panel_batch, quiet_counts, scattered

PLACES, DAYS, PLANTED_DAYS, LENGTH, SEEDS = 40, 1200, 600, 3, (11, 12, 13)
BY_PLACE = {"by": ["location"]}
MONITORS = {
    "`burst`": {"detectors": [{"kind": "burst", **BY_PLACE}]},
    "`burst`, both directions": {"detectors": [{"kind": "burst", "direction": "both", **BY_PLACE}]},
    "`burst`, by history": {"detectors": [{"kind": "burst", **BY_PLACE}], "calibration": "history"},
    "`gap`": {"detectors": [{"kind": "gap", **BY_PLACE}]},
    **{f"`{kind}`": {"detectors": [{"kind": kind}]} for kind in ("gpss", "gpns", "circle", "subset", "graph", "topic")},
    "`subgroup`": {"detectors": [{"kind": "subgroup", "attributes": ATTRIBUTES}]},
    "`burst`, `gap` and `subset`": {"detectors": [{"kind": "burst"}, {"kind": "gap"}, {"kind": "subset"}]},
}


def run(case, seed):
    name, kind = case
    geography, rng = scattered(PLACES, seed), np.random.default_rng(seed)
    counts = quiet_counts(kind, DAYS, geography, seed)
    early, extra, plants = counts[:PLANTED_DAYS].copy(), np.zeros((PLANTED_DAYS, PLACES), dtype=int), []
    for first in range(90, PLANTED_DAYS - LENGTH, 14):
        distances = np.linalg.norm(geography.coordinates - geography.coordinates[rng.integers(PLACES)], axis=1)
        places = np.argsort(distances)[: 1 if name == "`gap`" else 3]
        plants.append((first, [f"p{place}" for place in places]))
        if name == "`gap`":
            early[first : first + LENGTH, places] = 0
        else:
            size = np.maximum(1.5 * counts[:, places].std(axis=0), 0.5)
            extra[first : first + LENGTH, places] = rng.poisson(size, (LENGTH, 3))
    quiet, with_plants = panel_batch(counts), panel_batch(early + extra)
    if name in ("`topic`", "`subgroup`"):
        day, place = np.divmod(np.repeat(np.arange(extra.size), extra.ravel()), PLACES)
        words = [
            " ".join(f"{stem}{chr(97 + t % 26)}{chr(97 + t // 26)}" for stem in ("vio", "hum", "ton"))
            for t in (day - 90) // 14
        ]
        labels = {"location": [f"p{p}" for p in place], "age": AGES[-1], "sex": "M", "text": words}
        quiet, with_plants = quiet_cases(counts, seed), planted(quiet_cases(early, seed), MONDAY + DAY * day, **labels)
    return trial(
        lambda: monitor_of(geography, false_alarm_every="30d", **MONITORS[name]), quiet, with_plants, plants, LENGTH
    )


def measure():
    outcomes = totals(run, list(product(MONITORS, QUIET_KINDS)), SEEDS)
    return [
        {"Detector": name} | {kind.title(): cell(outcomes[name, kind]) for kind in QUIET_KINDS} for name in MONITORS
    ]
