"""A null distribution from the detector's own past scores, for feeds too wild for any model."""

import math
from typing import Any

import numpy as np

from streamscan.state import Stateful

_FEWEST_SCORES = 20
_MOST_PEAKS = 2000
_TAIL_PEAKS = 10  # the tail is fitted to at least this many


class History(Stateful):
    """Keeps the peak score of each episode, since an episode opens one incident however long it lasts.

    Above a high peak, log scores are taken to be exponential: a Pareto tail. Its scale comes from the median
    excess, so real incidents among the past peaks count as one high peak each, however extreme or long.
    """

    saved = ("peaks", "ages", "scans", "recent", "open_peak", "quiet")

    def __init__(self, rate: float, patience: int) -> None:
        self.patience = patience
        self.memory = max(1000, round(20 / rate))
        self.needed = int(min(max(_FEWEST_SCORES, 0.05 / rate), 1000))
        self.peaks = np.zeros(0)
        self.ages = np.zeros(0, dtype=np.int64)  # the scan at which each peak was recorded
        self.scans = 0
        self.recent: list[float] = []
        self.open_peak: float | None = None
        self.quiet = 0
        self._sorted: Any = None

    @property
    def ready(self) -> bool:
        return self.scans >= self.needed and len(self.peaks) >= 3

    @property
    def progress(self) -> float:
        return min(1.0, self.scans / self.needed)

    def learn(self, score: float, alarmed: bool) -> None:
        self.scans += 1
        self.recent = [*self.recent[-2 * self.patience :], score]
        if alarmed:
            self.open_peak, self.quiet = max(score, self.open_peak or score), 0
        elif self.open_peak is not None:
            self.quiet += 1
            if self.quiet >= self.patience:
                self._record(self.open_peak)
                self.open_peak, self.recent = None, self.recent[-self.patience :]
        elif len(self.recent) > 2 * self.patience:
            middle = self.recent[self.patience]
            if middle >= max(self.recent[: self.patience]) and middle > max(self.recent[self.patience + 1 :]):
                self._record(middle)
        if self.scans % (4 * self.patience) == 0 and len(self.peaks) < 3 and not alarmed:
            self._record(max(self.recent))  # a constant score has no peaks, and must still calibrate

    def p_value(self, score: float) -> float:
        peaks, base, scale, rank = self._tail()
        if score <= base:
            return min(1.0, float((peaks >= score).sum() + 1) / (self._span() + 1))
        return rank / self._span() * math.exp(-(_stretch(score) - _stretch(base)) / scale)

    def threshold(self, rate: float) -> float:
        peaks, base, scale, rank = self._tail()
        allowed = rate * self._span()
        if allowed >= rank:
            return float(peaks[min(int(allowed), len(peaks) - 1)])
        return _unstretch(_stretch(base) + scale * math.log(rank / allowed))

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._sorted = None

    def _span(self) -> int:
        return min(self.scans, self.memory)

    def _record(self, peak: float) -> None:
        keep = self.ages > self.scans - self.memory
        if keep.sum() >= _MOST_PEAKS:
            keep[np.argmin(np.where(keep, self.peaks, np.inf))] = False
        self.peaks, self.ages = np.append(self.peaks[keep], peak), np.append(self.ages[keep], self.scans)
        self._sorted = None

    def _tail(self) -> tuple[Any, float, float, int]:
        if self._sorted is None:
            peaks = np.sort(self.peaks)[::-1]
            rank = max(1, min(len(peaks) - 1, max(_TAIL_PEAKS, min(len(peaks) // 8, 60))))
            base = float(peaks[min(rank, len(peaks) - 1)])
            scale = (_stretch(float(np.median(peaks[:rank]))) - _stretch(base)) / math.log(2)
            self._sorted = peaks, base, max(scale, 0.05), rank
        return self._sorted


def _stretch(score: float) -> float:
    return math.asinh(score / 10)


def _unstretch(stretched: float) -> float:
    return 10 * math.sinh(min(stretched, 700))
