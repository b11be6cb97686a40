"""The factor by which a whole stream moved in one slice. A storm that hits every place is no local cluster."""

import math

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.jit.vectors import filled, total_of
from streamscan.scans.tails import lower_bound, upper_bound
from streamscan.state import Stateful

FEWEST_PLACES = 5
_ROBUST_Z = 2.0
_MEMORY = 200
_ELSEWHERE = 2.0  # a rise counts as common only up to this many times what the calmer regions show
_SMALLEST = 0.02


class CommonFactor(Stateful):
    saved = ("moments",)

    def __init__(self) -> None:
        self.moments = np.zeros((0, 2))  # per stream: weighted sums that give the factor's own variance

    def estimate(
        self, counts: Floats, expected: Floats, dispersion: Floats, group: Ints, region: Ints, learn: bool = True
    ) -> Floats:
        """The factor of each stream. A series that expects nothing has no say."""
        streams = int(group.max(initial=-1)) + 1
        if streams > len(self.moments):
            self.moments = np.concatenate([self.moments, np.zeros((streams - len(self.moments), 2))])
        return _factors(counts, expected, dispersion, group, region, self.moments if learn else self.moments.copy())


@compiled
def _factors(
    counts: Floats, expected: Floats, dispersion: Floats, group: Ints, region: Ints, moments: Floats
) -> Floats:
    factors, members = filled(len(moments), 1.0), np.zeros(len(group), np.int64)
    for stream in range(len(moments)):
        size = 0
        for i in range(len(group)):
            members[size] = i
            size += group[i] == stream and expected[i] > 0
        if size < FEWEST_PLACES:
            continue
        ratio, noise = _robust_ratio(members[:size], counts, expected, dispersion)
        ratio = min(ratio, max(1.0, _ELSEWHERE * _ratio_elsewhere(members[:size], counts, expected, region)))
        departure = ratio - 1
        # Believe the ratio as far as this stream is known to move as one, or as far as it is beyond chance.
        usual = max(0.0, moments[stream, 0] / moments[stream, 1]) if moments[stream, 1] > 0 else 0.0
        belief = max(usual / (usual + noise), 1 - 9 * noise / max(departure**2, 1e-300))
        factors[stream] = max(_SMALLEST, 1 + belief * departure)
        weight = 1 / (noise + 0.05) ** 2
        kept, excess = 1 - 1 / _MEMORY, min(departure**2, 9 * (usual + noise)) - noise
        moments[stream, 0] = kept * moments[stream, 0] + weight * excess
        moments[stream, 1] = kept * moments[stream, 1] + weight
    return factors


@compiled
def _ratio_elsewhere(series: Ints, counts: Floats, expected: Floats, region: Ints) -> float:
    """Observed over expected outside the quarter of the regions with the largest excess."""
    regions = 0
    for i in series:
        regions = max(regions, region[i] + 1)
    observed, usual = np.zeros(regions), np.zeros(regions)
    for i in series:
        observed[region[i]] += counts[i]
        usual[region[i]] += expected[i]
    for _ in range((regions + 3) // 4):
        busiest, largest = 0, -np.inf
        for r in range(regions):
            excess = (observed[r] - usual[r]) / math.sqrt(usual[r] + 1)
            busiest, largest = (r, excess) if excess > largest else (busiest, largest)
        observed[busiest] = usual[busiest] = 0.0
    return total_of(observed) / max(total_of(usual), 1e-300)


@compiled
def _robust_ratio(series: Ints, counts: Floats, expected: Floats, dispersion: Floats) -> tuple[float, float]:
    """Huber's estimate of observed over expected, and its variance when nothing moves."""
    weight, total, observed, variance = np.empty(len(counts)), 0.0, 0.0, 0.0
    for i in series:
        weight[i] = 1 / (1 + (dispersion[i] + 0.1) * expected[i])  # no place decides alone, however large
        total, observed = total + weight[i] * expected[i], observed + weight[i] * counts[i]
        variance += weight[i] ** 2 * expected[i] * (1 + dispersion[i] * expected[i])
    ratio = observed / total
    for _ in range(50):
        if ratio <= 0:
            break
        clipped = 0.0
        for i in series:
            mean = ratio * expected[i]
            low, high = lower_bound(mean, dispersion[i], _ROBUST_Z), upper_bound(mean, dispersion[i], _ROBUST_Z)
            clipped += weight[i] * min(max(counts[i], low), max(high, 1.0))
        ratio, before = clipped / total, ratio
        if abs(ratio - before) < 1e-3 * before:
            break
    return ratio, variance / total**2
