"""How near the `gpss` searches come to the optimum.

Each scan covers the 400 neighbourhoods of 12 points on a 20 × 20 grid, and its top score is divided by that of
`search: exact`. The 180 scans are of RBF processes with a correlated share of 0.5, 0.9 or 0.99. A third are quiet;
in the others half or all of one neighbourhood is shifted by up to four deviations of the noise.
"""

import itertools
import time

import numpy as np

from streamscan.detectors.gp.model import Model
from tests.gp.fields import best_cluster, lattice, posterior_of, search_of

METHODS = ("exact", "auto", "beta_max", "grq", "stepwise")


def measure():
    rng = np.random.default_rng(0)
    scores, seconds = {method: [] for method in METHODS}, {method: [] for method in METHODS}
    for share in (0.5, 0.9, 0.99):
        posterior = posterior_of(Model("rbf", share, 3.0), lattice(20), neighbors=12)
        searches = {method: search_of(posterior, 1, method) for method in METHODS}
        for history, size in zip(posterior.draw(rng, 60, 1), itertools.cycle((0, 6, 12))):
            shifted = rng.choice(posterior.members[rng.integers(400)], size, replace=False)
            history[0, shifted] += rng.uniform(0, 4) * (1 - share) ** 0.5
            for method, search in searches.items():
                began = time.process_time()
                scores[method].append(best_cluster(posterior, search, history).score)
                seconds[method].append(time.process_time() - began)
    ratios = {method: np.divide(scores[method], scores["exact"]) for method in METHODS}
    return [
        {
            "Search": f"`{method}`",
            "Mean share of the optimum": f"{ratio.mean():.4f}",
            "Target": "0.999" if method == "auto" else "",
            "Worst": f"{ratio.min():.3f}",
            "Optimum found": f"{np.mean(ratio > 1 - 1e-9):.0%}",
            "A scan": f"{np.median(seconds[method]) * 1e3:.2f} ms",
        }
        for method, ratio in ratios.items()
    ]
