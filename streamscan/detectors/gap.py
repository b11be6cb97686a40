"""Too long a silence in one series, reported while it lasts.

The low-end test of Turner, Ghahramani and Bottone (2010), section 3.3, with time measured in expected events so
that a night is no gap. Only whole empty slices count: time stamps within a slice are often batched or rounded.
"""

import math
from typing import ClassVar

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Bools, Floats, Ints, compiled
from streamscan.baselines.per_series import PerSeries
from streamscan.config.detector import GapSettings
from streamscan.detectors.base import Context
from streamscan.detectors.temporal.detector import TemporalDetector
from streamscan.detectors.temporal.windows import LONGEST_LADDER, doubling
from streamscan.scans.tails import log_zero_probability
from streamscan.timeline.slice import Slice

_LEAST_EXPECTED = 3.0  # a silence in which fewer events were expected is never a gap
_SAMPLE = 512  # series, from which the false alarms of all are estimated
_FEWER = 0.85


class Silences(PerSeries):
    fills: ClassVar = {"start": 0, "slices": 0, "exposure": 0, "rate": 0, "uncertainty": 0, "heard": 0}

    def __init__(self, series: int) -> None:
        self.start, self.slices = (np.zeros(series, dtype=np.int64) for _ in range(2))
        self.exposure = np.zeros(series)
        self.heard = np.zeros(series, dtype=bool)  # a series that never had an event cannot fall silent
        # The level as it was when the silence began, which the silence itself would wear down.
        self.rate, self.uncertainty = np.zeros(series), np.zeros(series)

    def end(self, series: Ints | Bools | slice, time: int) -> None:
        self.start[series], self.slices[series], self.exposure[series] = time, 0, 0


class Gap(TemporalDetector):
    saved = ("silences",)

    def __init__(self, settings: GapSettings, context: Context) -> None:
        learning = context.monitor.baseline.in_slices(context.monitor.slice)
        lengths = doubling(min(learning.bandwidth // 4, LONGEST_LADDER // 4))
        super().__init__(settings, context, learning, lengths, needs=1)
        self.silences = Silences(len(self.series))
        self.baseline.followers.append(self.silences)

    @property
    def patience(self) -> int:
        return 2

    def observe(self, slice_: Slice) -> None:
        super().observe(slice_)
        silences, window = self.silences, self.baseline.window
        silences.heard |= window.count_sums[-1] > 0
        if len(slice_.late):
            series = self.series.locate(slice_.late)
            silences.end(series[(series >= 0) & (slice_.late.count > 0)], slice_.start)
        if slice_.muted:
            silences.end(slice(None), slice_.end)
        elif not slice_.partial:
            rate, uncertainty, _ = self._model(sign=-1)
            held = silences.start, silences.slices, silences.exposure, silences.rate, silences.uncertainty
            exposure = window.exposure[window.head] * (silences.heard & self.baseline.scannable())
            _extend(
                *held,
                window.counts[window.head],
                exposure,
                rate,
                uncertainty,
                slice_.start,
            )
        else:
            silences.end(window.counts[window.head] > 0, slice_.end)

    def scan(self) -> float | None:
        if not self.baseline.ready:
            return None
        silences, window, scannable = self.silences, self.baseline.window, self.baseline.scannable()
        step = 0 * silences.rate if self.baseline.learning.confidence else window.exposure[window.head]
        held = silences.slices * scannable, silences.exposure, silences.rate, silences.uncertainty
        rate, uncertainty, dispersion = self._model(sign=-1)
        tests = scannable.sum()
        if not self.baseline.learning.confidence:
            tests = _tests(rate * step * scannable, dispersion[0] + uncertainty, self.context.rate)
        self._scores = _rarity(*held, step, dispersion) - math.log(max(1, tests))
        return float(self._scores.max(initial=0))

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        silences, over = self.silences, np.flatnonzero(self._scores > max(threshold, 0))
        return [
            self._detection(
                i,
                float(self._scores[i]),
                -1,
                int(silences.start[i]),
                0.0,
                float(silences.exposure[i] * silences.rate[i]),
            )
            for i in over[np.argsort(-self._scores[over], kind="stable")][:limit].tolist()
        ]


@compiled
def _extend(
    start: Ints,
    slices: Ints,
    exposure: Floats,
    held_rate: Floats,
    held_uncertainty: Floats,
    new_counts: Floats,
    new_exposure: Floats,
    rate: Floats,
    uncertainty: Floats,
    now: int,
) -> None:
    for i in range(len(start)):
        if new_counts[i] > 0:
            slices[i], exposure[i] = 0, 0.0
        elif new_exposure[i] > 0:
            if slices[i] == 0:
                start[i], held_rate[i], held_uncertainty[i] = now, rate[i], uncertainty[i]
            slices[i] += 1
            exposure[i] += new_exposure[i]


@compiled
def _rarity(
    slices: Ints, exposure: Floats, rate: Floats, uncertainty: Floats, step: Floats, dispersion: Floats
) -> Floats:
    """-ln of how often per slice a quiet series starts a silence this long: a busy slice, then only empty ones."""
    scores = np.full(len(slices), -np.inf)
    for i in range(len(slices)):
        expected = rate[i] * exposure[i]
        if slices[i] == 0 or expected < _LEAST_EXPECTED:
            continue
        # Between the doubling lengths at which it is known, and beyond them, dispersion falls with length.
        rung = min(int(math.log2(slices[i])), len(dispersion) - 1)
        spread = dispersion[rung, i] * math.sqrt(2**rung / slices[i])
        if rung + 1 < len(dispersion):
            spread = dispersion[rung, i] + (dispersion[rung + 1, i] - dispersion[rung, i]) * (
                math.log2(slices[i]) - rung
            )
        busy = -math.expm1(log_zero_probability(max(rate[i], expected / slices[i]), dispersion[0, i]))
        mid_p = (1 + math.exp(log_zero_probability(rate[i] * step[i], dispersion[0, i]))) / 2
        scores[i] = -log_zero_probability(expected, spread + uncertainty[i]) - math.log(busy * mid_p)
    return scores


@compiled
def _tests(expected: Floats, dispersion: Floats, budget: float) -> float:
    """How many tests the series are worth: the fewest at which their alarms together stay within the budget.

    A silence grows by whole slices, so a busy series steps far past its threshold and leaves most of its share unspent.
    """
    watched = np.flatnonzero(expected > 0)
    sample, tests = watched[:: 1 + len(watched) // _SAMPLE], float(len(watched))
    steps = np.array([-log_zero_probability(expected[i], dispersion[i]) for i in sample])
    busy, least = -np.expm1(-steps), np.ceil(_LEAST_EXPECTED / expected[sample])
    head_start = -np.log(busy * (1 - busy / 2))
    while tests > max(1.0, len(watched) / 10):
        slices = np.maximum(least, np.ceil((math.log(_FEWER * tests / budget) - head_start) / steps))
        if (busy * np.exp(-steps * slices)).mean() * len(watched) > budget:
            break
        tests *= _FEWER
    return tests
