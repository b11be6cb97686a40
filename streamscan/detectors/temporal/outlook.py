"""What one series is expected to do next, and what changes of many sizes would look like. It tells a sensitivity."""

import math

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.counts import CountBaseline
from streamscan.scans.bursts import Prediction

SIZES = 600


def median_series(baseline: CountBaseline) -> int | None:
    """By its usual count, among those that are scanned and have had an event."""
    usual = baseline.usual()
    series = np.flatnonzero(baseline.scannable() & baseline.heard & (usual > 0))
    return int(series[np.argpartition(usual[series], len(series) // 2)[len(series) // 2]]) if len(series) else None


def planted(baseline: CountBaseline, series: int, lengths: Ints, sign: int) -> Prediction:
    """The sums over the next slices, shaped (lengths, SIZES), after a step by each of many factors, mildest first."""
    normal, laws = _expected(baseline, series, int(lengths[-1])).cumsum()[lengths - 1], baseline.laws
    means, state = normal, laws.short_term
    if state:
        carried = state.carried[: len(lengths), series] * state.persistence[series]
        means = normal * (1 + state.shift[series] * (carried if state.wander[series] else laws.today > 1))
    spread = np.array([baseline.dispersion.at(k, series, mean) for k, mean in enumerate(means)])
    wander = np.minimum(spread, state.wander[series] if state else 0)
    spread += laws.tuning.skew * wander**1.5 + baseline.rates.uncertainty[series] * (not wander.any())
    if laws.in_a_day > 1:
        spread += laws.errors[0, series]
    factors = (
        1
        + np.r_[np.geomspace(0.3, 100, SIZES - 200), np.geomspace(102, 1e9, 200)]
        * min(np.sqrt(spread + 1 / means).min(), 1)
    ) ** sign
    means, spread, normal = (np.outer(x, np.ones(SIZES)) for x in (means, spread, normal))
    counts = [
        n * baseline.tail.correct_again(factors * m / n, m / n, spread[0]) for n, m in zip(lengths, means, strict=True)
    ]
    return Prediction(factors * means, np.array(counts), means, spread, normal)


def own_values(baseline: CountBaseline, series: int, counts: Floats) -> tuple[Floats, float]:
    """The values that these counts of a typical slice stand for, and their size, as `RecordHighs` takes them."""
    if baseline.measurements:
        return baseline.measurements.as_values(counts, series), math.inf
    size = float(baseline.denominators.typical[series]) if baseline.denominators else 1.0
    return counts / size, size


def _expected(baseline: CountBaseline, series: int, slices: int) -> Floats:
    """Of each of the next slices. From a holiday that has no cells yet, it is the usual count."""
    expected, learner = np.full(slices, baseline.usual()[series]), baseline.learner
    if learner:
        times = learner.time + baseline.calendar.ms * np.arange(1, slices + 1)
        rate = learner.rate[series] * (baseline.denominators.typical[series] if baseline.denominators else 1.0)
        for j, positions in enumerate(learner.model.all_positions(times + baseline.clock.offset)):
            expected[j] = rate * learner.exposure_at(times[j], positions, learner.rate)[0][series]
    return expected
