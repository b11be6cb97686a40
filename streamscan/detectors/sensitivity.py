"""What size of change a detector can find, so that one that has gone blind says so."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamscan.alerts.wording import amount
from streamscan.baselines.base import Baseline
from streamscan.baselines.counts import CountBaseline
from streamscan.baselines.spatial import Expectation, Readings
from streamscan.config.units import spoken_duration
from streamscan.scans.tails import count_at, normal_score


@dataclass(frozen=True)
class Sensitivity:
    """The least change that a detector finds half the time, in its median series."""

    change: Literal["rise", "drop", "silence"]
    slices: int
    """How long it lasts."""
    expected: float = 0.0
    needed: float = 0.0
    """Sums over those slices, or for measurements their means."""
    measured: bool = False

    @property
    def ratio(self) -> float | None:
        return self.needed / self.expected if self.expected > 0 and self.needed >= 0 else None

    @property
    def grade(self) -> int:
        """Changes only when the size of change that is needed has about doubled or halved."""
        size = abs(self.needed - self.expected) / (1 if self.measured else self.expected or 1)
        return round(math.log2(size * math.sqrt(self.slices) or self.slices))

    def sentence(self, detector: str, slice_ms: int) -> str:
        span = spoken_duration(self.slices * slice_ms)
        if self.change == "silence":
            return f"{detector} can find a silence of {span} in its median series"
        if self.measured:
            size = f"of {abs(self.needed - self.expected):.3g} (from {self.expected:.4g})"
        elif self.needed < 0:
            return f"{detector} can find no drop over {span} in its median series, which is too sparse or noisy"
        else:
            ratio = f"{self.ratio:,.0f}" if (self.ratio or 0) >= 100 else f"{self.ratio:.3g}"
            size = f"to {ratio} times the usual ({amount(self.needed)} against {amount(self.expected)})"
        return f"{detector} can find, half the time, a {self.change} {size} over {span} in its median series"


def of_one_place(baseline: Baseline, window: Expectation | Readings, threshold: float, sign: int) -> Sensitivity | None:
    """For a scan whose score is a log-likelihood ratio, z² / 2: a change in one place that lasts the whole window."""
    z, slices = sign * math.sqrt(2 * max(threshold, 0)), len(window.expected)
    change: Literal["rise", "drop"] = "rise" if sign > 0 else "drop"
    sums = window.expected.sum(axis=0).ravel()
    cells = np.flatnonzero(np.isfinite(sums) if isinstance(window, Readings) else sums > 0)
    if not len(cells):
        return None
    if isinstance(window, Readings):
        scale = window.scale[-1].ravel()
        cell = cells[np.argsort(scale[cells], kind="stable")[len(cells) // 2]]
        mean = float(sums[cell]) / slices
        return Sensitivity(change, slices, mean, mean + z * float(scale[cell]) / math.sqrt(slices), measured=True)
    cell = cells[np.argsort(sums[cells], kind="stable")[len(cells) // 2]]
    mean, spread = float(sums[cell]), float((window.dispersion / slices + window.drift).ravel()[cell])
    needed = count_at(z, mean, spread) or -1.0
    if isinstance(baseline, CountBaseline) and sign > 0:
        needed = max(_uncorrected(baseline, needed, mean, int(cell), slices), 1.0)
    return Sensitivity(change, slices, mean, needed)


def _uncorrected(baseline: CountBaseline, count: float, mean: float, series: int, slices: int) -> float:
    """The observed sum that is corrected to `count`, if the rise is spread evenly over the slices."""
    mean, spread = mean / slices, float(baseline.dispersion.value[0, series] + baseline.rates.uncertainty[series])
    z = normal_score(count / slices, mean, spread)
    count += slices * max(0.0, count_at(baseline.tail.uncorrected(z), mean, spread) - count_at(z, mean, spread))
    deviation = baseline.denominators.deviation(baseline.rates.rate[series]) if baseline.denominators else 1.0
    return slices * mean + (count - slices * mean) * deviation
