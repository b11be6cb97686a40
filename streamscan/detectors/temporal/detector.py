"""The base of `burst` and `gap`: a baseline for each series, and detections in its terms."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats
from streamscan.baselines.counts import CountBaseline
from streamscan.config.baseline import Learning
from streamscan.config.detector import SeriesSettings
from streamscan.detectors.base import Context, Detector, Progress
from streamscan.jit import Struct
from streamscan.significance.null import Null, RarityNull
from streamscan.timeline.backlog import Backlog
from streamscan.timeline.series import Series
from streamscan.timeline.slice import Slice

LONGEST_DEFAULT_WINDOW = 128  # slices


def doubling(longest: int) -> list[int]:
    return [1 << step for step in range(max(1, longest).bit_length())]


class TemporalDetector(Detector, Struct):
    """Its score is -ln of how many incidents per slice quiet data would open at that level."""

    saved: ClassVar[tuple[str, ...]] = ("baseline",)
    groups_failures = True

    baseline: CountBaseline
    budget: float
    """In incidents per slice."""
    provable: bool
    """Whether the settings ask for a test against the confidence bound of a constant Poisson rate."""

    def __init__(
        self,
        settings: SeriesSettings,
        context: Context,
        learning: Learning,
        lengths: Sequence[int],
        needs: int,
    ) -> None:
        self.context = context
        self.precision = np.float64 if learning.measured else np.float32
        self.series = Series(settings.by, context.geography, context.monitor.streams)
        self.baseline = CountBaseline(self.series, learning, context.calendar, lengths, needs, context.rate)
        self.window = lengths[-1]
        self.columns = (self.series.column,)
        self.budget, self.provable = context.rate, bool(learning.confidence)
        self.skims = (
            bool(self.baseline.learner) and not self.baseline.denominators and context.monitor.measure != "proportion"
        )
        self.slice: Slice

    def observe(self, slice_: Slice) -> None:
        self.slice = slice_
        self.baseline.observe(slice_)

    def skim(self, backlog: Backlog, first: int, threshold: float) -> int:
        observe, scan, position = self._observer_of(backlog, first), self.scan, first
        while observe(position):
            position += 1
            if (score := scan()) is not None and score > threshold:
                break
        if position > first:
            self.slice = backlog.slice(position - 1)
        return position - first

    def null(self) -> Null:
        return RarityNull()

    def progress(self) -> Progress:
        waiting = "" if self.baseline.ready else f"{self.baseline.warmup + 1 - self.baseline.age:,} more slices"
        return Progress(
            self.baseline.progress, waiting, len(self.series), self.series.warnings() + self.baseline.warnings()
        )

    def _observer_of(self, backlog: Backlog, first: int) -> Callable[[int], bool]:
        """It takes in the slice at a position, or returns False if that needs `observe`."""
        self.baseline.open(backlog, first)
        return self.baseline.step

    def _provable_rate(self, sign: int) -> Floats | None:
        """The upper bound for sign 1, and the lower one for -1."""
        confidence, learner = self.baseline.learning.confidence, self.baseline.learner
        return learner.model.level.confidence_bound(confidence, sign) if confidence and learner else None

    def _detection(
        self, series: int, score: float, sign: int, start: int, observed: float, expected: float
    ) -> Detection:
        labels = self.series.labels(series)
        streams = (labels.pop("stream"),) if "stream" in labels else self.context.monitor.streams or ()
        return Detection(
            score=score,
            sign=sign,
            start=start,
            observed=observed,
            expected=expected,
            factors=lambda: self.baseline.explain(
                np.array([series]), self.slice.index + 1 - self.context.calendar.index(start)
            ),
            members=(self.series.keys.names[series],),
            streams=streams,
            locations=(labels.pop("location"),) if "location" in labels else (),
            attributes={name: (value,) for name, value in labels.items()},
        )
