"""A null distribution from the detector's own past scores, for feeds too wild for any model.

Beyond the r highest peaks, whose least is u, a score s has the excess x = ((s / u)^0.75 - 1) / (0.75 × scale), and

    P(a peak is above s) ∝ (1 + x / (r + 1)) ^ -(r + 1)

This is a peaks-over-threshold fit (Pickands 1975), with the doubt about the scale integrated out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamscan.arrays import Floats
from streamscan.state import Stateful

_FEWEST_SCORES = 20
_MOST_PEAKS = 500
_TAIL_PEAKS = 20
_EARLY_PEAKS, _EARLY_CAP = 12, 20.0
_ENOUGH_ALARMS = 8  # when the budget allows this many among the past peaks, their ranks alone set the threshold
_POWER = 0.75  # scores to this power have an exponential tail: a Weibull tail, somewhat heavier than a model's
_PRIOR_SCALE = 0.1  # worth one peak, so that equal peaks still leave a margin
_INCIDENT_BEYOND = 1e6  # a peak this much rarer than an alarm is learned as if it were no rarer


class PeakTail(NamedTuple):
    peaks: Floats
    """Highest first."""
    rank: int
    """The tail is fitted to the peaks above this one."""
    scale: float


class History(Stateful):
    """Ranks a score among the peaks of past episodes, with a fitted tail beyond them.

    An episode opens one incident however long it lasts, so it leaves one peak, and that is capped. Alarms cannot
    be left out altogether: the threshold would sink to the highest score that it had ever let pass.
    """

    saved = ("peaks", "ages", "scans", "recent", "open_peak", "quiet")

    def __init__(self, rate: float, patience: int) -> None:
        self.rate = rate
        self.patience = patience
        self.memory = max(1000, round(30 / rate))
        self.needed = int(min(max(_FEWEST_SCORES, 0.1 / rate), 1000))
        self.peaks = np.zeros(0)
        self.ages = np.zeros(0, dtype=np.int64)  # the scan at which each peak was recorded
        self.scans = 0
        self.recent: list[float] = []
        self.open_peak: float | None = None
        self.quiet = 0
        self._fitted: PeakTail | None = None

    @property
    def ready(self) -> bool:
        return self.scans >= self.needed and len(self.peaks) >= 3

    @property
    def progress(self) -> float:
        return min(1.0, self.scans / self.needed)

    def learn(self, score: float, alarmed: bool, opened: int = 0) -> None:
        """`opened` is how many incidents this score's scan opened."""
        self.scans += 1
        if self.ready and opened > (self.open_peak is None):  # a second incident hides behind the first one's scores
            self._record(self.threshold(self.rate) * 1.01)
        score = max(score, 1.0)  # less is no evidence on any detector's scale
        if alarmed:
            self.open_peak, self.quiet, self.recent = max(score, self.open_peak or score), 0, []
            return
        self.recent.append(score)
        del self.recent[: -2 * self.patience]
        if self.open_peak is not None:
            self.quiet += 1
            if self.quiet >= self.patience:
                if self.ready:  # before that the model found it, and there is no tail to cap it by
                    self._record(min(self.open_peak, self._cap()))
                self.open_peak = None
        elif len(self.recent) == 2 * self.patience:
            middle = self.recent[self.patience]
            if middle >= max(self.recent) and self.scans - self.ages.max(initial=-self.patience) >= self.patience:
                self._record(middle)

    def p_value(self, score: float) -> float:
        peaks, rank, scale = self._tail()
        above = int((peaks >= score).sum())
        if above < min(rank, _ENOUGH_ALARMS):
            excess = ((score / peaks[rank]) ** _POWER - 1) / _POWER / scale
            fitted = (rank + 1) * (1 + excess / (rank + 1)) ** -(rank + 1)
            return min(fitted, _ENOUGH_ALARMS) / self._span()
        return min(1.0, (above + 1) / self._span())

    def threshold(self, rate: float) -> float:
        peaks, rank, scale = self._tail()
        allowed = rate * self._span()
        if allowed >= min(rank + 1, _ENOUGH_ALARMS):
            return float(np.interp(allowed - 1, np.arange(len(peaks)), peaks))
        # The scale rests on rank + 1 peaks. Allowing for that turns an exponential tail into a Pareto one.
        excess = (rank + 1) * math.expm1(math.log((rank + 1) / allowed) / (rank + 1))
        return float(peaks[rank] * (1 + _POWER * scale * excess) ** (1 / _POWER))

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._fitted = None

    def _cap(self) -> float:
        """The score at which an incident's peak is capped before it is learned from."""
        peaks, rank, scale = self._tail()
        rarity = math.log(_INCIDENT_BEYOND * (rank + 1) / (self.rate * self._span()))
        return float(peaks[rank] * (1 + _POWER * scale * rarity) ** (1 / _POWER))

    def _span(self) -> int:
        return min(self.scans, self.memory)

    def _record(self, peak: float) -> None:
        keep = self.ages > self.scans - self.memory
        keep[-2:] = True
        if keep.sum() >= _MOST_PEAKS:
            keep[np.argmin(np.where(keep, self.peaks, np.inf))] = False
        self.peaks, self.ages = np.append(self.peaks[keep], peak), np.append(self.ages[keep], self.scans)
        if len(self.peaks) <= _EARLY_PEAKS:  # too few for a tail, by which later incidents are capped
            self.peaks = np.minimum(self.peaks, _EARLY_CAP * np.quantile(self.peaks, 0.3, method="lower"))
        self._fitted = None

    def _tail(self) -> PeakTail:
        if self._fitted is None:
            peaks = np.sort(self.peaks)[::-1]
            rank = max(2, min(len(peaks) // 2, _TAIL_PEAKS))
            excess = ((peaks[:rank] / peaks[rank]) ** _POWER - 1) / _POWER
            scale = (float(excess.sum()) + _PRIOR_SCALE) / (rank + 1)
            # No tail is taken to be lighter than that of a true likelihood ratio, which falls by e with each unit.
            self._fitted = PeakTail(peaks, rank, max(scale, 1 / float(peaks[rank])))
        return self._fitted


class TypicalPeaks(Stateful):
    """The usual height of several scores' peaks, by which to put them on one scale before they are ranked."""

    saved = ("log_typical", "highest", "scans")
    _START = 3.0
    _LEAST = 0.3
    _LARGEST_STEP = 3.0  # in logarithms, so that an incident does not set the scale
    _MEMORY_BLOCKS = 32  # short, since scores drift upward as a young baseline grows sharper

    def __init__(self, scores: int, rate: float) -> None:
        self.block = int(min(max(8, 1 / (16 * rate)), 512))
        self.log_typical = np.full(scores, math.log(self._START))
        self.highest = np.zeros(scores)
        self.scans = 0

    def weights(self) -> Floats:
        return self._START / np.exp(self.log_typical)

    def learn(self, scores: Floats) -> None:
        np.maximum(self.highest, scores, out=self.highest)
        self.scans += 1
        if self.scans % self.block == 0:
            gain = 1 / min(self.scans // self.block + 1, self._MEMORY_BLOCKS)
            step = np.log(np.maximum(self.highest, self._LEAST)) - self.log_typical
            self.log_typical += gain * np.minimum(step, self._LARGEST_STEP)
            self.highest[:] = 0
