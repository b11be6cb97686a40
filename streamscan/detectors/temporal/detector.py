"""The base of `burst` and `gap`: a baseline for each series, and detections in its terms."""

from collections.abc import Sequence

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats
from streamscan.baselines.counts import CountBaseline
from streamscan.config.baseline import Learning
from streamscan.config.detector import SeriesSettings
from streamscan.detectors.base import Context, Detector, Progress
from streamscan.significance.null import Null, RarityNull
from streamscan.timeline.series import Series
from streamscan.timeline.slice import Slice


class TemporalDetector(Detector):
    """Its score is -ln of how many incidents per slice quiet data would open at that level."""

    saved = ("baseline",)
    groups_failures = True

    def __init__(
        self,
        settings: SeriesSettings,
        context: Context,
        learning: Learning,
        lengths: Sequence[int],
        needs: int,
    ) -> None:
        self.context = context
        self.series = Series(settings.by, context.geography, context.monitor.streams)
        self.baseline = CountBaseline(self.series, learning, context.calendar, lengths, needs)
        self.window = lengths[-1]
        self.columns = (self.series.column,)
        self.slice: Slice

    def observe(self, slice_: Slice) -> None:
        self.slice = slice_
        self.baseline.observe(slice_)
        self._dispersion = self.baseline.dispersion.value

    def null(self) -> Null:
        return RarityNull()

    def totals(self) -> dict[str, tuple[float, float]]:
        return self.baseline.totals()

    def progress(self) -> Progress:
        waiting = "" if self.baseline.ready else f"{self.baseline.warmup + 1 - self.baseline.age:,} more slices"
        return Progress(self.baseline.progress, waiting, len(self.series), self.series.warnings())

    def _model(self, sign: int) -> tuple[Floats, Floats, Floats]:
        """Level, its uncertainty and dispersion: the predictive model, or the provable bound on a Poisson rate."""
        level, dispersion = self.baseline.level, self._dispersion
        if confidence := self.baseline.learning.confidence:
            return (
                level.confidence_bound(confidence, sign),
                np.zeros_like(level.rate),
                np.zeros_like(dispersion),
            )
        return level.rate, level.uncertainty, dispersion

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
            members=(self.series.keys.names[series],),
            streams=streams,
            locations=(labels.pop("location"),) if "location" in labels else (),
            attributes={name: (value,) for name, value in labels.items()},
        )
