"""What every search reads: per duration, stream and place, a count and a baseline on the score's own scale."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.scores import Rule, discount

PLAIN, DISCOUNTED, GAUSSIAN = range(3)
_EVERY_DURATION_UP_TO = 64


class Evidence(NamedTuple):
    """Arrays have shape (durations, streams, places, copies). The observed data are one copy."""

    counts: Floats
    baselines: Floats
    sizes: Floats
    """What `min_count` applies to."""
    totals: Floats
    """Shape (streams,): Kulldorff's N, or infinity."""


class Cluster(NamedTuple):
    score: float
    duration: int
    """A position on the first axis of the evidence."""
    streams: Ints
    places: Ints
    proven: bool = True
    """False if the search ran out of steps before it had ruled out every better set."""


class Search(Protocol):
    def top_scores(self, evidence: Evidence, rule: Rule) -> Floats:
        """The highest score of each copy."""

    def clusters(self, evidence: Evidence, rule: Rule, floor: float) -> Iterator[Cluster]:
        """The first copy's clusters that score above `floor` and share no place, strongest first."""


def durations_up_to(window: int) -> Ints:
    """In slices. Long durations are a tenth apart, which costs a cluster at most 5% of its score."""
    durations = list(range(1, min(window, _EVERY_DURATION_UP_TO) + 1))
    while durations[-1] < window:
        durations.append(min(window, round(durations[-1] * 1.1)))
    return np.array(durations)


@compiled
def weigh(
    counts: Floats, expected: Floats, dispersion: Floats, drift: Floats, durations: Ints, scale: int, sums: Floats
) -> None:
    """Fill `sums` (4, durations, cells, copies) with weighted counts and baselines, then the plain ones.

    `counts` is (cells, slices, runs) and `expected` (cells, slices). Each window of each run is a copy, numbered
    window × runs + run. A window's variance is B + dispersion Σb² + drift B². The PLAIN scale has no weights.
    """
    cells, slices, longest = len(counts), counts.shape[1], durations[-1]
    runs = np.uint64(counts.shape[2])  # unsigned indices let the loops be vectorised
    count, scaled_count = np.empty(runs), np.empty(runs)
    for cell, window in np.ndindex(cells, slices - longest + 1):
        for run in range(runs):
            count[run] = scaled_count[run] = 0.0
        baseline = scaled_baseline = squares = 0.0
        w, first = 0, np.uint64(window) * runs
        for age in range(longest):
            slot = window + longest - 1 - age
            mean = expected[cell, slot]
            baseline += mean
            squares += mean * mean
            for run in range(runs):
                count[run] += counts[cell, slot, run]
            if scale == GAUSSIAN:
                weight = 1 / (1 + (dispersion[cell] + drift[cell]) * mean)
                scaled_baseline += weight * mean
                for run in range(runs):
                    scaled_count[run] += weight * counts[cell, slot, run]
            if age + 1 < durations[w]:
                continue
            for run in range(runs):
                sums[2, w, cell, first + run], sums[3, w, cell, first + run] = (
                    count[run],
                    baseline,
                )
            if scale != PLAIN:
                spread = dispersion[cell] * squares / max(baseline**2, 1e-300) + drift[cell]
                for run in range(runs):
                    seen, due = scaled_count[run], scaled_baseline
                    if scale == DISCOUNTED:
                        weight = discount(count[run], baseline, spread)
                        seen, due = weight * count[run], weight * baseline
                    sums[0, w, cell, first + run], sums[1, w, cell, first + run] = seen, due
            w += 1
