"""The study period of SaTScan's scores, which learn nothing: its counts, and what its cases are shared out by."""

import math
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.base import Baseline
from streamscan.baselines.spatial import Expectation
from streamscan.config.monitor import Period
from streamscan.config.units import DAY
from streamscan.detectors.base import Context
from streamscan.detectors.counts.fitting import StudyTable, fit_models
from streamscan.detectors.counts.settings import CircleSettings
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.scans.study.models import ProbabilityModel
from streamscan.timeline.layout import Change
from streamscan.timeline.slice import Slice
from streamscan.timeline.strata import Strata

MAX_STUDY_CELLS = 100_000_000
_LEAST_WEIGHT = 1e-3  # stands in for an expected count of zero


@dataclass(frozen=True)
class Study(Expectation):
    """The window of a study period, whose quiet copies keep the period's totals."""

    models: list[ProbabilityModel]
    """One for each stream, over the whole period."""
    table: StudyTable

    @property
    def totals(self) -> Floats:
        return np.maximum([model.expected[:, 0].sum() for model in self.models], 1e-9)

    def draw(self, rng: np.random.Generator, runs: int, length: int) -> tuple[Floats, Floats]:
        """A run longer than the period goes through it again."""
        period = len(self.models[0].expected)
        spans = [span for span in [length % period] + [period] * (length // period) if span]
        streams = [np.concatenate([model.replicate(rng, span, runs)[0] for span in spans]) for model in self.models]
        expected = np.concatenate([model.expected[np.arange(-length, 0) % period] for model in self.models], axis=1)
        return np.concatenate(streams, axis=1).transpose(3, 0, 1, 2), expected


class StudyBaseline(Baseline):
    saved = ("cells", "counts", "weights", "learn", "given", "age")

    def __init__(self, detector: CircleSettings, context: Context, window: int) -> None:
        """The study period is the whole feed in `scan`, and otherwise the baseline's bandwidth."""
        settings, geography = context.monitor, context.geography
        self.detector, self.context, self.window = detector, context, window
        self.cells = Strata(settings, geography, detector.label_fields())
        self.field = ""
        """The record field whose sums are the weights, if there is one."""
        if detector.score == "bernoulli":
            self.field = "total"
        elif detector.score == "kulldorff" and settings.baseline.kind == "given" and not geography.censuses:
            self.field = "expected"
        # Person-days are worked out when they are needed, and so also for a stream or stratum that comes later.
        lasting = geography.censuses or context.once or detector.is_temporal or detector.covariates
        self._timed = detector.score == "kulldorff" and not self.field and bool(lasting)
        learning = settings.learning(window)
        self.period = math.inf if context.once else max(learning.bandwidth, 2 * window)
        self.warmup = 0 if context.once else max(learning.warmup, window)
        self.age = 0
        # One entry per slice, oldest first. A count of NaN is missing. Timed weights are the slice's start and end.
        self.counts: list[Floats] = []
        self.weights: list[Floats] = []
        self.learn: list[bool] = []
        self.given = np.zeros(len(self.cells))
        self._individuals: list[Batch] = []  # for the scores of values, which only `scan` runs
        self._periods: tuple[Period, ...] = ()  # those that mute some cells in the newest slice
        self._newest = 0
        self._without_people = ""

    def observe(self, slice_: Slice) -> None:
        self._amend(slice_)
        records = slice_.records
        self._apply(self.cells.admit(records))
        cell = self.cells.locate(records)
        # A study has no level to move, so muted cells are missing whether or not their period is learned from.
        self.counts.append(np.where(self.cells.covered(slice_.periods), np.nan, self.cells.sum(cell, records.count)))
        self.weights.append(self._weigh(slice_, cell))
        self.learn.append(slice_.learn)
        if self.detector.has_values:
            self._individuals.append(records)
        self._periods, self._newest = slice_.periods, slice_.index
        self.age += 1
        self._forget()

    def totals(self) -> dict[str, tuple[float, float]]:
        """Observed and expected in the newest slice, by stream."""
        if not len(self.cells):
            return {}
        study = self.expectation()
        observed, expected = study.counts[-1].sum(axis=1), study.expected[-1].sum(axis=1)
        pairs = zip(observed.tolist(), (expected if self.ready else expected * math.nan).tolist(), strict=True)
        return dict(zip(self.cells.stream_names, pairs, strict=True))

    def expectation(self) -> Study:
        table = self._table().as_analysed(self.detector, self.context.monitor.study_period)
        models, self._without_people = fit_models(table, self.detector, self.context)
        recent = slice(-self.window if self.detector.is_prospective else 0, None)
        observed = np.concatenate([model.observed[recent, :1] for model in models], axis=1)
        expected = np.concatenate([model.expected[recent, :1] for model in models], axis=1)
        steady = np.zeros(expected.shape[1:])
        return Study(observed, observed, expected, steady, steady, models, table)

    def warnings(self, models_persistence: bool = False) -> list[str]:
        found = [f"{self._without_people}, so they are left out"] if self._without_people else []
        counted = {name for censuses in self.context.geography.censuses.values() for name in censuses.places}
        if unknown := counted - set(self.cells.places.names):
            found.append(f"left out the population of {len(unknown):,} unknown locations, such as {min(unknown)!r}")
        if unmapped := self.context.geography.unmapped:
            found.append(
                f"{len(unmapped):,} of the zones' locations, such as {unmapped[0]!r}, are not in the locations file; "
                "they count as further places, and the file's coordinates and population are not used"
            )
        return found

    def _table(self) -> StudyTable:
        shape = (len(self.counts), *self.cells.shape)
        counts = np.array(self.counts).reshape(shape)
        counts[-self.window :, self.cells.covered(self._periods).reshape(self.cells.shape)] = np.nan
        weights = None
        if self._timed:
            weights = self._person_days(np.array(self.weights))
        elif self.detector.score in ("kulldorff", "bernoulli"):
            weights = np.array(self.weights).reshape(shape)
        slices = range(self._newest + 1 - len(counts), self._newest + 2)
        edges = np.array([self.context.calendar.start(index) for index in slices] if self.context.once else [])
        return StudyTable(self.cells, counts, weights, self._individuals, edges.astype(np.int64))

    def _weigh(self, slice_: Slice, cell: Ints) -> Floats:
        if self._timed:
            return np.array([slice_.start, slice_.end], dtype=np.float64)
        if self.field == "total":
            return self.cells.sum(cell, slice_.records.numbers["total"])
        if self.field == "expected":
            expected = slice_.records.numbers["expected"]
            stated = self.cells.sum(cell, np.isfinite(expected).astype(np.float64)) > 0
            amounts = self.cells.sum(cell, np.nan_to_num(expected))
            self.given = np.where(stated, np.where(amounts > 0, amounts, _LEAST_WEIGHT), self.given)
            return self.given
        if self.detector.score == "kulldorff":
            return self.cells.population() * (slice_.end - slice_.start)
        return np.zeros(0)

    def _person_days(self, spans: Floats) -> Floats:
        """Shape (slices, strata, places). A temporal analysis without a population expects a steady rate."""
        geography = self.context.geography
        if self.context.once:
            spans = spans.clip(*self.context.monitor.study_period)
        spans = spans / DAY
        if not geography.censuses:
            people = np.ones(len(self.cells)) if geography.population is None else self.cells.population()
            return np.diff(spans)[..., None] * people.reshape(self.cells.shape)
        lived = np.zeros((len(spans), *self.cells.shape))
        for stream, strata in self.cells.by_stream().items():
            if censuses := geography.censuses.get(stream):
                categories = [tuple(filter(None, values)) for values in strata]
                lived[:, list(strata.values())] = censuses.person_days(spans, categories, self.cells.places.names)
        return lived

    def _amend(self, slice_: Slice) -> None:
        cell = self.cells.locate(slice_.late)
        for age in np.unique(slice_.late_age[slice_.late_age <= min(self.window, len(self.counts))]).tolist():
            rows = slice_.late_age == age
            amended = self.counts[-age] + self.cells.sum(cell[rows], slice_.late.count[rows])
            self.counts[-age] = np.where(amended < 0, np.nan, amended)
            if self.field == "total":
                self.weights[-age] = self.weights[-age] + self.cells.sum(cell[rows], slice_.late.numbers["total"][rows])

    def _forget(self) -> None:
        """A slice leaves at the end of the period; or with the window, if it must not be learned from."""
        edge, detector = -self.window - 1, self.detector
        if len(self.counts) > self.window and not self.learn[edge]:
            # Where a slice's position tells its time, it stays, as missing.
            if detector.weekdays or detector.trend or self.context.once:
                self.counts[edge] = self.counts[edge] * np.nan
            else:
                del self.counts[edge], self.weights[edge], self.learn[edge]
        if len(self.counts) > self.period:
            del self.counts[0], self.weights[0], self.learn[0]
            if self.age % self.period == 0:
                at_risk = self.weights if self.field == "total" else self.counts
                self._apply(self.cells.retire(np.nansum(at_risk, axis=0) == 0))
        self._check_size()

    def _check_size(self) -> None:
        if len(self.counts) * len(self.cells) > MAX_STUDY_CELLS:
            raise InputError(
                f"the study period has more than {MAX_STUDY_CELLS:,} cells; use longer slices or a shorter period"
            )

    def _apply(self, change: Change | None) -> None:
        if change is None:
            return
        self._check_size()
        # While streaming, a newcomer's past is unknown. Within one feed, no row means zero.
        before = np.where(change.was_zero | self.context.once, 0.0, np.nan)

        def moved(row: Floats, fill: Floats | float) -> Floats:
            return np.where(change.source >= 0, np.append(row, 0.0)[change.source], fill)

        self.counts = [moved(row, before) for row in self.counts]
        self.given = moved(self.given, 0.0)
        if self.detector.score in ("kulldorff", "bernoulli") and not self._timed:
            self.weights = [moved(row, 0.0) for row in self.weights]
