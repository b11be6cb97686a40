"""Looks for structure that the baseline has left in its errors. The dispersion absorbs it, at a cost in power."""

import math

import numpy as np

from streamscan.arrays import Bools, Bytes2, Floats
from streamscan.config.units import WEEK, spoken_duration
from streamscan.jit import Struct, compiled
from streamscan.state import Stateful

SAMPLE = 8  # series
_STEPS = 32  # of a standard deviation, in which errors are stored
_FEWEST = 60
_COSTLY = 0.5  # a correlation that accounts for a quarter of the variance


class Residuals(Stateful, Struct):
    saved = ("errors", "slices")

    errors: Bytes2
    slices: int

    def __init__(self, slice_ms: int) -> None:
        self.slice_ms = slice_ms
        self.errors = np.zeros((min(max(3 * WEEK // slice_ms, 256), 4096), SAMPLE), dtype=np.int8)
        self._found: tuple[int, list[str]] = (-1, [])

    @compiled
    def add(self, scores: Floats) -> None:
        """The standardised errors of up to `SAMPLE` series. Zero stands for none."""
        for i in range(SAMPLE):
            score = min(max(scores[i], -3.0), 3.0) if i < len(scores) else 0.0
            self.errors[self.slices % len(self.errors), i] = np.rint(_STEPS * score)
        self.slices += 1

    @compiled
    def add_counts(self, counts: Floats, means: Floats, spread: Floats, wanted: Bools) -> None:
        """Those of a sample of the series."""
        scores, stride = np.zeros(SAMPLE), max(1, 1 + (len(counts) - 1) // SAMPLE)
        for i in range(0, len(counts), stride):
            if wanted[i] and means[i] > 0:
                scores[i // stride] = (counts[i] - means[i]) / math.sqrt(means[i] * (1 + spread[i] * means[i]) + 1e-300)
        self.add(scores)

    def warnings(self, models_persistence: bool) -> list[str]:
        if self._found[0] != self.slices // 16:
            self._found = self.slices // 16, self._look(models_persistence)
        return self._found[1]

    def _look(self, models_persistence: bool) -> list[str]:
        errors = np.roll(self.errors, -self.slices, axis=0)[-self.slices :].astype(np.float64)
        errors = errors[:, np.count_nonzero(errors, axis=0) >= _FEWEST]
        if not errors.size:
            return []
        errors -= errors.mean(axis=0)
        products = np.fft.irfft(np.abs(np.fft.rfft(errors, 2 * len(errors), axis=0)) ** 2, axis=0)
        by_lag = np.median(products[1 : len(errors) // 2] / np.maximum(products[0], 1), axis=1)
        cost = "so the baseline misses {}, and only larger rises are found; {}"
        # A cycle shows as a peak after the correlation has first fallen away.
        rebound = by_lag - np.maximum(np.minimum.accumulate(by_lag), 0)
        if rebound.max() >= _COSTLY:
            period = spoken_duration((1 + int(rebound.argmax())) * self.slice_ms)
            advice = "offer it in `baseline.season` if it is a cycle of the calendar, or use that period as the `slice`"
            return [f"errors repeat every {period}, " + cost.format("a cycle", advice)]
        if by_lag[0] >= _COSTLY and not models_persistence:
            advice = "a shorter `baseline.bandwidth` would follow them"
            return ["errors carry over from slice to slice, " + cost.format("swings in the level", advice)]
        return []
