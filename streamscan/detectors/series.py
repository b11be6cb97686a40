"""The base of a detector that scores each series on its own by a formula. Plug-ins subclass it.

It supplies the counts, the saved state, the detections, and a threshold that meets the false-alarm budget.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats
from streamscan.baselines.per_series import PerSeries
from streamscan.baselines.spatial import SpatialBaseline
from streamscan.detectors.base import Context, Detector, Progress
from streamscan.errors import InputError
from streamscan.significance.null import Null
from streamscan.significance.simulated import SimulatedNull
from streamscan.timeline.slice import Slice


class SeriesDetector(PerSeries, Detector):
    """A series is one stream at one place.

    A subclass sets `Settings` and `window`, and writes `statistic`. The threshold comes from applying that to quiet
    counts drawn from the shared baseline.

    One that keeps state of its own lists arrays with an entry for each series in `fills`, and other attributes in
    `saved`, and changes them in `update`. No simulation can follow such state, so its past scores set its threshold.
    """

    saved: ClassVar[tuple[str, ...]] = ("baseline", "simulated")
    baseline: SpatialBaseline

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings, self.context = settings, context
        if not hasattr(self, "window"):
            raise InputError(f"the plug-in {type(self).__name__} needs `window`: how many slices its statistic reads")
        self.baseline = SpatialBaseline(context.monitor, context.geography, context.calendar, self.window, context.rate)
        self.baseline.followers.append(self)
        self.simulated = SimulatedNull(self.window, self.patience)
        for name, fill in self.fills.items():
            setattr(self, name, np.full(len(self.baseline.cells), float(fill)))

    @property
    def patience(self) -> int:
        """Only the newest slice is scored, so an incident is over soon after its last detection."""
        return 2

    @abstractmethod
    def statistic(self, counts: Floats) -> tuple[Floats, Floats]:
        """The score and the expected count of each series' newest slice, both shaped (...).

        `counts` has shape (..., window), oldest slice first, and is NaN where missing. A score should grow like
        -ln(p-value). NaN means that the series cannot be judged.
        """

    def update(self, counts: Floats) -> None:
        """Called once for every slice, before `statistic`, with counts shaped (series, window)."""

    def observe(self, slice_: Slice) -> None:
        self.baseline.observe(slice_)
        self._index, self._expectation = slice_.index, self.baseline.expectation()
        counts = np.where(self._expectation.expected > 0, self._expectation.observed, np.nan)
        self._counts = counts.reshape(self.window, -1).T
        self.update(self._counts)

    def scan(self) -> float | None:
        if not self.baseline.ready or np.isnan(self._counts).all():
            return None
        self._scores, self._expected = self._score(self._counts)
        return float(self._scores.max(initial=0))

    def null(self) -> Null | None:
        if type(self).update is not SeriesDetector.update:
            return None
        self.simulated.refresh(self._index, self._simulate, len(self._counts))
        return self.simulated

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        over = np.flatnonzero(self._scores > max(threshold, 0))
        return [self._detection(i) for i in over[np.argsort(-self._scores[over], kind="stable")][:limit].tolist()]

    def progress(self) -> Progress:
        waiting = "" if self.baseline.ready else "enough slices for a baseline"
        return Progress(self.baseline.progress, waiting, len(self.baseline.cells), self.baseline.cells.warnings())

    def _simulate(self, runs: int, length: int) -> Floats:
        rng, tops = self.context.rng(self._index, "null"), np.zeros((runs, length))
        for top in tops:
            counts, expected = self._expectation.draw(rng, 1, self.window + length - 1)
            counts = np.where(expected > 0, counts[0], np.nan).reshape(len(expected), -1)
            top[:] = self._score(sliding_window_view(counts, self.window, axis=0))[0].max(axis=1, initial=0)
        return tops

    def _score(self, counts: Floats) -> tuple[Floats, Floats]:
        scores, expected = self.statistic(counts)
        if not np.shape(scores) == np.shape(expected) == counts.shape[:-1]:
            raise InputError(
                f"the plug-in {type(self).__name__}: for counts shaped {counts.shape}, `statistic` must return two "
                f"arrays shaped {counts.shape[:-1]}; state that it reads must be changed in `update` alone"
            )
        return np.nan_to_num(scores), expected

    def _detection(self, series: int) -> Detection:
        cells, observed, expected = self.baseline.cells, float(self._counts[series, -1]), float(self._expected[series])
        stream, place = divmod(series, len(cells.places))
        names = cells.stream_names[stream], cells.places.names[place]
        return Detection(
            score=float(self._scores[series]),
            sign=1 if observed >= expected else -1,
            start=self.context.calendar.start(self._index),
            observed=observed,
            expected=expected,
            members=(repr(names),),
            streams=names[:1],
            locations=names[1:],
        )
