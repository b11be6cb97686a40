"""MD-Scan against brute force.

Each row is 200 random tables in one neighbourhood, with a random subgroup raised or lowered by a factor of 2 to 5.
Brute force scores every combination of subsets on the dense tensor. The ratio is MD-Scan's score over the best,
on the tables where the best is at least 3; smaller scores raise no alarm.
"""

import numpy as np

from streamscan.scans.scores import Rule
from tests.cases.plain import brute_force, random_problem, search

SHAPES = [(5, 1, 4, 2), (4, 3, 4, 3), (4, 1, 10), (3, 1, 2, 2, 2, 2, 2, 2, 2)]
TRIALS = 200


def measure():
    rows = []
    for sizes in SHAPES:
        for sign, direction in ((1, "high"), (-1, "low")):
            rule, problems = Rule(sign, 2.0), (random_problem(sizes, sign, seed) for seed in range(TRIALS))
            found, best = np.array([(search(*p, rule).score, brute_force(*p, rule)) for p in problems]).T
            ratio = found[best >= 3] / best[best >= 3]
            rows.append(
                {
                    "Places × streams × attribute values": " × ".join(map(str, sizes)),
                    "Direction": direction,
                    "Tables": len(ratio),
                    "Optimum found": f"{np.mean(ratio > 1 - 1e-9):.1%}",
                    "Mean ratio": f"{ratio.mean():.4f}",
                    "Worst ratio": f"{ratio.min():.2f}",
                }
            )
    return rows
