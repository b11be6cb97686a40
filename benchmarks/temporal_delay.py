"""Detection delay against CUSUM and FOCuS.

Mean slices from a lasting rise to the alarm, over 2,000 Poisson series with a known mean of 2 per slice. Each
method's threshold is set so that 20% of 2,000 quiet series alarm within 500 slices. CUSUM is told the true size of
the rise, which makes it optimal. So is `burst` with `increase`. FOCuS and the ladder of windows are not told.
The target is to be within 10% of the better of CUSUM and FOCuS.
"""

import math

import numpy as np
from changepoint_online import Focus, Poisson

from benchmarks.bursts import burst_scores
from streamscan.detectors.temporal.detector import LONGEST_DEFAULT_WINDOW, doubling
from streamscan.scans.naus import best_window

RUNS, MEAN, LEAD, HORIZON, SHARE = 2000, 2.0, 150, 500, 0.2


def cusum_scores(counts, rise):
    climb = np.vstack([np.zeros(RUNS), np.cumsum(counts * math.log(rise) - (rise - 1) * MEAN, axis=0)])
    return (climb - np.minimum.accumulate(climb))[1:]


def focus_scores(counts, stop_above=math.inf):
    scores = np.zeros(counts.shape)
    for run, series in enumerate(counts.T.tolist()):
        detector = Focus(Poisson(lam=MEAN), side="right")
        for index, count in enumerate(series):
            detector.update(count)
            scores[index, run] = score = detector.statistic()
            if index >= LEAD and score > stop_above:
                break
    return scores


def threshold(scores):
    """The level that the allowed share of quiet series pass."""
    return np.quantile(scores[LEAD:].max(axis=0), 1 - SHARE)


def delay(scores, level):
    alarms = scores[LEAD:, scores[LEAD - 1] <= level] > level
    return np.where(alarms.any(axis=0), alarms.argmax(axis=0) + 1, HORIZON).mean()


def measure():
    rng = np.random.default_rng(0)
    quiet = rng.poisson(MEAN, (LEAD + HORIZON, RUNS))
    tie_break = rng.uniform(0, 1e-6, RUNS)  # counts tie, which would make the rates unequal
    focus_level, rows = threshold(focus_scores(quiet) + tie_break), []
    for rise in (1.3, 2, 5):
        risen = np.vstack([quiet[:LEAD], rng.poisson(MEAN * rise, (HORIZON, RUNS))])
        window = max(1, round(best_window(rise, MEAN * HORIZON, SHARE)[0] / MEAN))
        methods = {
            "`burst`": lambda counts: burst_scores(counts, MEAN, doubling(LONGEST_DEFAULT_WINDOW)),
            "`burst` with `increase`": lambda counts, window=window: burst_scores(counts, MEAN, [window]),
            "CUSUM": lambda counts, rise=rise: cusum_scores(counts, rise),
        }
        delays = {name: delay(f(risen) + tie_break, threshold(f(quiet) + tie_break)) for name, f in methods.items()}
        delays["FOCuS"] = delay(focus_scores(risen, focus_level) + tie_break, focus_level)
        ladder, planned, *peers = delays.values()
        rows.append(
            {
                "Rise": f"{rise}×",
                **{name: f"{value:.2f}" for name, value in delays.items()},
                "Ladder over FOCuS": f"{ladder / delays['FOCuS']:.2f}",
                "Our better over their better": f"{min(ladder, planned) / min(peers):.2f}",
            }
        )
    return rows
