"""Scans the normal scores of a baseline for a mean shift that their Gaussian process does not explain."""

from dataclasses import asdict, replace
from statistics import fmean
from typing import cast

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats
from streamscan.baselines.spatial import SpatialBaseline
from streamscan.detectors.base import Context, Detector, Progress
from streamscan.detectors.gp.history import ScoreHistory
from streamscan.detectors.gp.margins import CountMargins, ValueMargins, as_arrays
from streamscan.detectors.gp.model import MAX_CONTEXT
from streamscan.detectors.gp.preparation import NullOrder, Outlook, Preparation, null_signature
from streamscan.detectors.gp.refits import Refits
from streamscan.detectors.gp.settings import MAX_EXACT_CELLS, GpnsSettings, GpSettings, GpssSettings
from streamscan.detectors.gp.tiles import Plan, TiledProcess
from streamscan.detectors.sensitivity import Sensitivity, of_one_place
from streamscan.errors import InputError
from streamscan.scans.gp.search import MeanShift
from streamscan.significance.null import Null
from streamscan.significance.peaks import Peaks
from streamscan.significance.simulated import SimulatedNull, has_moved
from streamscan.timeline.slice import Slice

MAX_WINDOW = 100
MAX_CLUSTERS = 50
_RENEWED_AT_ONCE = 25_000  # series × simulated scans, which take a tenth of a second or two


class GpDetector(Detector):
    saved = ("baseline", "history", "refits", "process", "simulated", "peaks")

    def __init__(self, settings: GpSettings, context: Context, method: str, blocks: bool) -> None:
        self.settings = settings
        self.context = context
        self.window = context.window(settings, default=1 if method == "exact" and not blocks else 3)
        self.plan = Plan(settings.neighbors, self.window, method, blocks, float(settings.min_count))
        monitor = context.monitor
        self.baseline: SpatialBaseline = SpatialBaseline(
            monitor, context.geography, context.calendar, self.window, context.rate
        )
        self.cells = self.baseline.cells
        self.process = TiledProcess(self.cells)
        self._refuse_the_infeasible()
        self.history = ScoreHistory(self.window, len(self.cells))
        self.baseline.followers.append(self.history)
        self.peaks = Peaks(self.baseline, judges_long_slices=monitor.measure == "value")
        self.refits = Refits(settings, monitor, self.baseline.warmup, context.executor)
        # A large map is costly to simulate and its top score steady, so it keeps fewer scores for longer.
        scale = max(len(context.geography.names), 200 if monitor.grid else 0) / 100
        size, lifetime = int(4096 / min(max(scale / 10, 1), 4)), int(512 * min(max(scale, 1), 16))
        self.simulated = SimulatedNull(self.window, self.patience, size, lifetime)

    def observe(self, slice_: Slice) -> None:
        self.baseline.observe(slice_)
        self._index = slice_.index
        self._note_peaks()
        counted = not self.baseline.measurements
        self._signs = (1,) if slice_.partial and counted else (1, -1)  # the directions that mean something
        self._margins = self._standardise()
        self.history.push(self._margins.scores, slice_.learn, 0 if self.context.once else self.refits.wait)
        self._adopt(self.refits.tick(len(self.cells.streams)))
        if not self.context.once:
            if self.refits.wait <= 0:
                self.refits.start(self._training(), self.process.points(), self._outlook())
            self._review()

    def scan(self) -> float | None:
        if not self.baseline.ready or np.isnan(self._margins.scores).all():
            return None
        if self.context.once:
            self._adopt(self.refits.fit_now(self._training(), self.process.points()))
            self._review()
        self.process.arrange(self.refits.models, self._feasible_plan())
        self.process.see(self._scores)
        self._top = self.process.best(self._margins, self._wanted_signs(), 0.0)
        return self._top[0].score if self._top else 0.0

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        """Each cluster is marginalised out before the next is sought, so that it casts no shadow on its
        surroundings. So is a stronger cluster in a direction that is not reported."""
        found: list[Detection] = []
        scores, wanted = self._scores.copy(), self._wanted_signs()
        correlated = any(model.share for model in self.refits.models)
        unwanted = [sign for sign in self._signs if sign not in wanted and correlated]
        best = self._top
        for _ in range(2 * (limit or MAX_CLUSTERS)):
            if not best or best[0].score <= threshold:
                break
            cluster, sign = self.process.best(self._margins, unwanted, best[0].score) or best
            if sign not in wanted:
                scores[cluster.time - self.window, cluster.stream, cluster.place] = np.nan
            else:
                scores[-self.window :, :, cluster.place] = np.nan
                found += filter(self._is_large, [self._describe(cluster, sign)])
            if len(found) == (limit or MAX_CLUSTERS):
                break
            self.process.see(scores)
            best = self.process.best(self._margins, wanted, max(threshold, 0.0))
        self.process.see(self._scores)
        return sorted(found, key=lambda detection: -detection.score)

    def null(self) -> Null:
        signature = null_signature(self.history.coverage(), self.refits.models)
        step = _RENEWED_AT_ONCE // (len(self.cells) * self.simulated.length)
        self.simulated.refresh(self._index, self._simulate, *signature, step=step)
        return self.simulated

    def replicates(self, count: int) -> Floats:
        return self._simulate(count, 1)[:, 0]

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        return of_one_place(self.baseline, self._margins.cells, threshold, self.settings.signs[0])

    def progress(self) -> Progress:
        warnings = self.cells.warnings() + self.baseline.warnings(models_persistence=True)
        if self.refits.failed:
            warnings.append(f"the last model fit of {self.context.name} failed; the previous model stays")
        if self.plan.method == "exact" and self._free_cells() > MAX_EXACT_CELLS:
            warnings.append(f"{self.context.name} searches by `auto`: the streams are too many for `exact`")
        waiting = "" if self.baseline.ready else "the baseline's warm-up"
        return Progress(self.baseline.progress, waiting, len(self.cells), warnings, self._model_facts())

    def _note_peaks(self) -> None:
        """A series that the model does not fit is given the noise that its own past peaks call for."""
        baseline = self.baseline
        if baseline.learner:
            self.peaks.note(baseline)
            baseline.dispersion.least = self.peaks.least_dispersion(baseline.usual(), baseline.alarming_z)

    def _model_facts(self) -> dict[str, float]:
        models = self.refits.models
        facts = {"fit_failures": float(self.refits.failures)}
        if models:
            facts["correlated_share"] = fmean(model.share for model in models)
        if correlated := [model for model in models if model.share]:
            seconds = self.context.monitor.slice.ms / 1000
            facts["time_scale_seconds"] = seconds * fmean(model.time_scale for model in correlated)
            if self.cells.places.has_coordinates:
                name = "length_scale_km" if self.cells.places.on_sphere else "length_scale"
                facts[name] = fmean(model.length_scale for model in correlated)
        return facts

    def _refuse_the_infeasible(self) -> None:
        where = f"monitor {self.context.monitor.name!r}, detector {self.context.name}"
        if self.window > MAX_WINDOW:
            raise InputError(f"{where}: `window` is {self.window:,} slices, and the limit is {MAX_WINDOW}")
        if self.plan.method == "exact" and self._free_cells() > MAX_EXACT_CELLS:
            raise InputError(
                f"{where}: `search: exact` tries every subset of a neighbourhood's {self._free_cells()} cells "
                f"(neighbors × window × streams), and the limit is {MAX_EXACT_CELLS}; "
                "use `search: auto`, `blocks: true` or a smaller neighbourhood"
            )
        self.process.refuse_if_too_large(self.plan)

    def _free_cells(self) -> int:
        """How many choices make up a subset of one neighbourhood."""
        places = self.cells.places
        neighbors = min(self.plan.neighbors, places.limit) if places.has_coordinates else 1
        return neighbors * (1 if self.plan.blocks else self.window) * max(len(self.cells.streams), 1)

    def _feasible_plan(self) -> Plan:
        feasible = self.plan.method != "exact" or self._free_cells() <= MAX_EXACT_CELLS
        return self.plan if feasible else replace(self.plan, method="auto")

    def _standardise(self) -> CountMargins | ValueMargins:
        if self.baseline.measurements:
            return ValueMargins(self.baseline.readings())
        return CountMargins(self.baseline.expectation())

    def _training(self) -> Floats:
        scores = self.history.training()
        return scores.reshape(len(scores), *self.cells.shape)

    def _outlook(self) -> Outlook:
        self.process.refuse_if_too_large(self.plan)  # before the worker tries to build it
        present = ~np.isnan(self._recent(MAX_CONTEXT))
        return Outlook(plan=asdict(self._feasible_plan()), present=present, null=self._null_order())

    def _null_order(self) -> NullOrder | None:
        """None if the window is far emptier than those to come, since its null would set the threshold too low."""
        coverage, fullest = self.history.coverage(), int(np.isfinite(self._margins.scores).sum(axis=(1, 2)).max())
        if self.refits.age < self.window or has_moved([coverage], [fullest]):
            return None
        seeds = self.context.rng(self._index + self.refits.delay, "null").bit_generator.seed_seq
        return NullOrder(
            signature=list(self.simulated.signature),
            coverage=coverage,
            margins=as_arrays(self._margins),
            signs=list(self.settings.signs),
            seed=cast(list[int], cast(np.random.SeedSequence, seeds).entropy),
            runs=self.simulated.first_runs,
            length=self.simulated.length,
        )

    def _adopt(self, ready: Preparation | None) -> None:
        if ready:
            self.process.adopt(ready.places, ready.local, ready.factors)
            if ready.null:
                self.simulated.adopt(self._index, *ready.null)

    def _recent(self, context: int) -> Floats:
        """The scores of the window and of so many slices before it."""
        before = self.history.context(context).reshape(context, *self.cells.shape)
        return np.concatenate([before, self._margins.scores])

    def _review(self) -> None:
        self._scores = self._recent(max((model.context for model in self.refits.models), default=0))
        self.process.review(self._scores, self.refits.models)

    def _wanted_signs(self) -> list[int]:
        return [sign for sign in self.settings.signs if sign in self._signs]

    def _simulate(self, runs: int, length: int) -> Floats:
        rng = self.context.rng(self._index, "null")
        return self.process.simulate(self._margins, self.settings.signs, rng, runs, length)

    def _describe(self, cluster: MeanShift, sign: int) -> Detection:
        observed, expected = self._margins.amounts(cluster, sign)
        locations = tuple(self.cells.places.names[place] for place in np.unique(cluster.place))
        cells = self.cells.at(np.unique(cluster.stream), np.unique(cluster.place))
        slices = self.window - int(cluster.time.min())
        return Detection(
            score=cluster.score,
            sign=sign,
            start=self.context.calendar.start(self._index + 1 - slices),
            observed=observed,
            expected=expected,
            factors=lambda: self.baseline.explain(cells, slices),
            members=locations,
            streams=tuple(self.cells.stream_names[stream] for stream in np.unique(cluster.stream)),
            locations=locations,
        )

    def _is_large(self, found: Detection) -> bool:
        low, high = sorted((abs(found.observed), abs(found.expected)))
        return found.sign * (found.observed - found.expected) > 0 and high >= self.settings.min_ratio * low


class Gpss(GpDetector):
    """The subset scan: any subset of a neighbourhood's cells (Herlands et al. 2018, algorithm 2)."""

    Settings = GpssSettings

    def __init__(self, settings: GpssSettings, context: Context) -> None:
        super().__init__(settings, context, settings.search, settings.blocks)


class Gpns(GpDetector):
    """The neighbourhood scan: a place and its nearest neighbours (Herlands et al. 2018, algorithm 1)."""

    Settings = GpnsSettings

    def __init__(self, settings: GpnsSettings, context: Context) -> None:
        super().__init__(settings, context, "round", blocks=True)
