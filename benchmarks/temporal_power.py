"""The tasks of Turner et al., Table 1.

Area under the ROC curve for telling 5,000 Poisson processes of rate 1 on [0, 100) from 5,000 with a change: a step
to 1.3 at 50, a pulse of 2 on [50, 60), or that pulse at a random time. The scan uses slices of 0.25 and a window of
10, or 50 for the step. As in the paper, the other methods use bins of 5. The paper does not state its horizon: at
100 even the Bayes classifier reaches only 0.92 on the step, where the paper reports 0.948, so its run was longer.
"""

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.bursts import burst_scores

RUNS, SLICE = 5000, 0.25
TIMES = np.arange(0, 100, SLICE)[:, None]


def statistics(counts, window):
    z = (counts.reshape(20, -1, RUNS).sum(axis=1) - 5) / np.sqrt(5)
    climb = np.vstack([np.zeros(RUNS), np.cumsum(z - 0.5, axis=0)])
    return {
        "`burst`": burst_scores(counts, SLICE, [round(window / SLICE)]).max(axis=0),
        "CUSUM": (climb - np.minimum.accumulate(climb)).max(axis=0),
        "Uniformity": z.var(axis=0) / (z.mean(axis=0) + np.sqrt(5)),
        "Linear trend": (np.lib.stride_tricks.sliding_window_view(z, 5, axis=0) @ np.arange(-2, 3)).max(axis=0),
    }


def measure():
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 90, RUNS)
    tasks = {
        "Step": (np.where(TIMES >= 50, 1.3, 1), 50, 0.896),
        "Pulse": (np.where((TIMES >= 50) & (TIMES < 60), 2, 1), 10, 0.851),
        "Random pulse": (np.where((start <= TIMES) & (start + 10 > TIMES), 2, 1), 10, 0.854),
    }
    rows = []
    for task, (rate, window, published) in tasks.items():
        quiet, changed = (statistics(rng.poisson(r * SLICE, (len(TIMES), RUNS)), window) for r in (1, rate))
        areas = {name: f"{mannwhitneyu(changed[name], quiet[name]).statistic / RUNS**2:.3f}" for name in quiet}
        rows.append({"Task": task, **areas, "The paper's scan": published})
    return rows
