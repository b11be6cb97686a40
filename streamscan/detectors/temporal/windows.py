"""Which window lengths, in slices, the temporal detectors keep and scan."""

import math
from functools import lru_cache

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.baseline import Learning
from streamscan.config.detector import BurstSettings
from streamscan.scans.naus import best_window

LONGEST_LADDER = 128
_LONGEST_PLANNED = 1024


def doubling(longest: int) -> list[int]:
    return [1 << step for step in range(max(1, longest).bit_length())]


def burst_lengths(settings: BurstSettings, learning: Learning, window: int) -> list[int]:
    if settings.window:
        return sorted({*doubling(window)[::2], window})  # the shorter ones only inform the dispersion
    span = max(learning.bandwidth, learning.warmup) if learning.kind == "fixed" else learning.bandwidth
    if settings.increase:
        steps = np.sqrt(2) ** np.arange(2 * math.log2(_LONGEST_PLANNED) + 1)
        return sorted({round(step) for step in steps if step <= max(1, span / 2)})
    return doubling(min(span // 4, LONGEST_LADDER))


def best_lengths(increase: float, events: Floats, budget: float) -> Floats:
    """For series with so many Poisson events a slice, the windows that detect `increase` soonest."""
    events = np.maximum(events, 1e-12)
    # The optimum changes slowly with the events between false alarms, so a few solutions serve all series.
    magnitudes, which = np.unique(np.clip(np.rint(np.log(events / budget)), 4, 40), return_inverse=True)
    return np.array([_best_mean(increase, magnitude) for magnitude in magnitudes.tolist()])[which] / events


def nearest(lengths: Ints, wanted: Floats) -> Ints:
    """The positions of the lengths that are nearest by ratio."""
    return np.searchsorted(np.sqrt(lengths[:-1] * lengths[1:]), wanted)


@lru_cache(maxsize=256)
def _best_mean(increase: float, log_events: float) -> float:
    return best_window(increase, math.exp(log_events), alpha=1 - math.exp(-1))[0]
