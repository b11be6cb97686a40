"""What the terms of the mean share. They multiply, so an effect is a logarithm."""

import math
from typing import NamedTuple

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled

NEVER = -(2**62)
"""In place of a time, or of a block, before the first."""


class Noise(NamedTuple):
    """Dispersions around the mean, per series."""

    one_slice: Floats
    long_run: Floats
    """What independent slices would need to give long sums the variance that they have."""
    one_day: Floats


class Streams(NamedTuple):
    """How series borrow strength. The arrays have shape (series,)."""

    group: Ints
    design_effect: Floats
    """By which the variance of an estimate for the whole stream is multiplied."""
    number: int


@compiled
def residual(total: float, exposure: float, effect: float) -> tuple[float, float]:
    """What `effect` lacks to explain a total, and the Poisson variance of that figure.

    It is ln(total / mean). Its variance is chosen so that residual / variance = total - mean, which keeps weighted
    sums of residuals unbiased however sparse the counts are.
    """
    mean = exposure * math.exp(effect)
    if abs(total - mean) < 1e-6 * mean:
        return total / mean - 1, 1 / mean
    # An empty cell says only that its mean is under one event or so.
    log_ratio = math.log(max(total / mean, 1 / math.e / (1 + mean)))
    return log_ratio, log_ratio / (total - mean)
