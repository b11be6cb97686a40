"""What each rule of the baseline is for.

Each row turns off one constant of `streamscan/baselines/tuning.py`, and gives only the figures that then move. "Real"
is the F1 on the [labelled series](#real-series-with-labelled-incidents-beside-a-simple-rule) of at most 7,000 rows, and
is shown if it moves by 0.01. A simulated feed's figures are the false alarms over those allowed, and the share of
planted rises found. They are shown if the first moves by 0.2 and by a fifth, or the second by 3 points.
`benchmarks/awkward_feeds.py` describes the feeds. All runs use the same seeds, so a difference comes from the rule
alone.
"""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks import real_series
from benchmarks.awkward_feeds import FEEDS, outcome
from streamscan.baselines.tuning import TUNING

NEVER, LONGEST = 1e9, 7000
OFF = {
    **dict.fromkeys(("outlier_z", "visit_z"), 50),
    **dict.fromkeys(("clumps", "ordinary_doubt", "skew", "first_day", "first_level", "lookalikes"), 0),
    **dict.fromkeys(("design_effect", "first_visit"), 0),
    **dict.fromkeys(("outage_rarity", "incident_z", "wildest", "calmer", "wander_evidence", "trend_z"), NEVER),
    **dict.fromkeys(("largest_storm", "own_visits_z", "changed_z", "block_z", "apart_z", "clock_evidence"), NEVER),
    **dict.fromkeys(
        ("misfit_from", "departure_factor", "height_factor", "sudden_factor", "record_factor", "heaviest"), NEVER
    ),
    **{"most_inflation": 1, "tail_odds": 1e-300},
}


def figures(name):
    TUNING.__init__()
    if name:
        setattr(TUNING, name, OFF[name])
    paths = (path for kind in real_series.KINDS for path in real_series.paths(kind))
    real = sum(real_series.tally(path) for path in paths if len(real_series.values(path)) <= LONGEST)
    return {"Real": np.array([real_series.f1(real)])} | {feed: outcome(feed) for feed in FEEDS}


def shown(figure):
    return f"{figure[0]:.2f}" + "".join(f", {power:.0%}" for power in figure[1:])


def has_moved(old, new):
    if len(old) == 1:
        return abs(new[0] - old[0]) >= 0.01
    return abs(new[0] - old[0]) >= 0.2 * max(old[0], 1) or abs(new[1] - old[1]) >= 0.03


def measure():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        whole, *others = pool.map(figures, [None, *OFF])
    rows = [{"Turned off": "Nothing", "Figures": "; ".join(f"{feed} {shown(x)}" for feed, x in whole.items())}]
    for name, row in zip(OFF, others, strict=True):
        moved = (f"{feed} {shown(x)}" for feed, x in row.items() if has_moved(whole[feed], x))
        rows.append({"Turned off": f"`{name}`", "Figures": "; ".join(moved) or "None moves."})
    return rows
