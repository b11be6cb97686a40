"""A streaming count scan. Its kinds differ only in which sets of places they search."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.arrays import Floats
from streamscan.baselines.spatial import Expectation, SpatialBaseline
from streamscan.config.base import KeyProblem
from streamscan.detectors.base import Context, Detector, Progress
from streamscan.detectors.counts.analysis import Analysis
from streamscan.detectors.counts.cylinders import StudyAnalysis, check_fit
from streamscan.detectors.counts.settings import CircleSettings, CountSettings
from streamscan.detectors.counts.study import StudyBaseline
from streamscan.detectors.sensitivity import Sensitivity, of_one_place
from streamscan.errors import InputError
from streamscan.scans.counts import draws
from streamscan.scans.counts.evidence import Cluster, Search
from streamscan.significance import monte_carlo
from streamscan.significance.correlation import Correlation
from streamscan.significance.monte_carlo import Maxima
from streamscan.significance.null import Null
from streamscan.significance.simulated import SimulatedNull
from streamscan.timeline.places import Neighbourhoods
from streamscan.timeline.slice import Slice

DEFAULT_WINDOW = 7
MAX_CLUSTERS = 50  # in one slice
_EASY_WORK = 50_000  # a search with more steps than this gets a smaller simulated null
_MOST_THINNING = 8
_POPULATION_DRIFT = 0.1  # against population, a larger lasting difference between places is signal, not noise
_SETTLING = 16  # slices over which a fall in the amount of data is believed; a rise counts at once
_ONE_TEST = 0.1  # about how often one fixed set scores above s, in units of exp(-s)

S = TypeVar("S", bound=CountSettings)


@dataclass(frozen=True)
class _Poisson(Expectation):
    """The textbook null, for a Poisson score against expected counts that are not learned."""

    def draw(self, rng: np.random.Generator, runs: int, length: int) -> tuple[Floats, Floats]:
        expected = self.expected[np.arange(-length, 0) % len(self.expected)]
        return draws.poisson(rng, expected.transpose(1, 2, 0), runs).transpose(3, 2, 0, 1), expected


@dataclass(frozen=True)
class _AtLeastOneTest:
    """Where hardly a case is expected, every quiet copy scores zero. That must not make any score significant."""

    simulated: Null

    def p_value(self, score: float) -> float:
        return max(self.simulated.p_value(score), _ONE_TEST * math.exp(-score))

    def threshold(self, rate: float) -> float:
        return max(self.simulated.threshold(rate), math.log(_ONE_TEST / rate))

    def compare(self, score: float) -> None:
        self.simulated.compare(score)


class CountDetector(Detector, Generic[S]):
    saved = ("baseline", "correlation", "simulated", "richness")

    def __init__(self, settings: S, context: Context) -> None:
        self.settings, self.context = settings, context
        self.window = context.window(settings, DEFAULT_WINDOW)
        self.baseline: SpatialBaseline | StudyBaseline
        if settings.follows_satscan:
            self.baseline = self._study()
        else:
            self.baseline = SpatialBaseline(
                context.monitor, context.geography, context.calendar, self.window, context.rate
            )
        self.places = self.baseline.cells.places
        self.correlation = Correlation(centred=context.monitor.baseline.kind != "given")
        self.simulated = SimulatedNull(self.window, self.patience)
        self.richness = 0.0  # a running count of the cells that expect cases
        self._textbook = settings.score == "poisson" and context.monitor.baseline.kind in ("given", "population")
        self._correlated = isinstance(self.baseline, SpatialBaseline) and not self._textbook
        self._slice: Slice | None = None
        self._relocate()

    @abstractmethod
    def arrange(self) -> None:
        """Prepare for the current places. Raises `InputError` if the settings do not fit them."""

    @abstractmethod
    def search(self, expectation: Expectation) -> Search: ...

    @abstractmethod
    def work(self, streams: int) -> float:
        """Roughly how many steps a search of one duration takes."""

    def analyse(self, expectation: Expectation, signs: tuple[int, ...]) -> Analysis | StudyAnalysis:
        return Analysis(self.settings, self.search(expectation), expectation, signs)

    def locations(self, cluster: Cluster) -> tuple[str, ...]:
        return tuple(sorted(self.places.names[place] for place in cluster.places))

    def observe(self, slice_: Slice) -> None:
        self.baseline.observe(slice_)
        self._slice, self._expectation = slice_, None
        if self._version != self.baseline.cells.version:
            self._relocate()
        if self._correlated and slice_.learn and self.baseline.progress > 0.5 and len(self.baseline.cells):
            self._expectation = self.baseline.expectation()
            self.correlation.learn(self._expectation)

    def scan(self) -> float | None:
        if self._slice is None or not self.baseline.ready or not len(self.baseline.cells):
            return None
        signs = tuple(sign for sign in self.settings.signs if sign > 0 or not self._slice.partial)
        expectation = self._expectation or self.baseline.expectation()
        if not signs or not expectation.expected.any():
            return None
        if self._textbook:
            expectation = _Poisson(**vars(expectation) | {"counts": expectation.observed})
        elif self.context.monitor.baseline.kind == "population":
            # Such a difference also inflates the estimate of the noise, so both shrink.
            share = _POPULATION_DRIFT / np.maximum(expectation.drift, _POPULATION_DRIFT)
            expectation = replace(
                expectation, drift=share * expectation.drift, dispersion=share * expectation.dispersion
            )
        self.analysis = self.analyse(expectation, signs)
        return self.analysis.top_score()

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        return list(islice(self._detections(max(threshold, 0.0)), limit or MAX_CLUSTERS))

    def null(self) -> Null:
        expected = self.analysis.expectation.expected.sum(axis=0)
        richness = 0.05 + float(np.minimum(expected, 1).sum())
        self.richness = max(richness, self.richness + (richness - self.richness) / _SETTLING)
        work = self.work(len(expected))
        thinning = min(math.ceil(work * len(self.analysis.durations) / _EASY_WORK), _MOST_THINNING)

        def simulate(runs: int, length: int) -> Floats:
            return self._quiet().simulate(self._rng("null"), math.ceil(runs / thinning), length)

        # Top scores grow only with the logarithm of the data, so it takes a threefold change to start again.
        self.simulated.refresh(self._index, simulate, self.richness ** (1 / 3), work)
        return _AtLeastOneTest(self.simulated)

    def replicates(self, count: int, threads: int = 1) -> Floats:
        return self.maxima(count, threads).scores

    def maxima(
        self,
        count: int,
        threads: int,
        stop: tuple[float, int] | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> Maxima:
        quiet = self._quiet()

        def draw(first: int, size: int) -> Floats:
            return quiet.simulate(self._rng(f"replicates {first}"), size, 1)[:, 0]

        return monte_carlo.simulate(draw, count, quiet.batch, threads, stop, progress)

    def sensitivity(self, threshold: float) -> Sensitivity | None:
        if not len(self.baseline.cells):
            return None
        return of_one_place(self.baseline, self.baseline.expectation(), threshold, self.settings.signs[0])

    def progress(self) -> Progress:
        waiting = "" if self.baseline.ready else "enough slices for a baseline"
        warnings = self.baseline.cells.warnings() + self.baseline.warnings()
        return Progress(self.baseline.progress, waiting, len(self.baseline.cells), warnings)

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._relocate()

    def neighbourhoods(self) -> Neighbourhoods:
        """Without a limit that binds, every place is in a single neighbourhood."""
        count, limit = len(self.places), self.settings.neighbors
        if not self.settings.radius and (limit is None or limit >= count):
            return Neighbourhoods(np.arange(count)[None], np.array([count]))
        return self.nearest()

    def nearest(self) -> Neighbourhoods:
        if self.settings.radius and not self.places.has_coordinates:
            raise self.refusal("`radius` needs a `locations` file with coordinates, or a `grid`")
        return self.places.neighbourhoods(self.settings.neighbors, self.settings.radius)

    def refusal(self, cause: str) -> InputError:
        return InputError(f"monitor {self.context.monitor.name!r}, detector {self.context.name}: {cause}")

    @property
    def _index(self) -> int:
        assert self._slice is not None
        return self._slice.index

    def _rng(self, purpose: str) -> np.random.Generator:
        return self.context.rng(self._index, purpose)

    def _quiet(self) -> Analysis | StudyAnalysis:
        """The last analysis, ready to draw quiet copies."""
        if not self._correlated or isinstance(self.analysis, StudyAnalysis):
            return self.analysis
        return replace(self.analysis, expectation=self.correlation.applied_to(self.analysis.expectation))

    def _study(self) -> StudyBaseline:
        """`subset` and `graph` have the baseline of a circle with their score."""
        monitor, geography, own = self.context.monitor, self.context.geography, self.settings
        settings = own if isinstance(own, CircleSettings) else CircleSettings(kind="circle", score=own.score)
        try:
            check_fit(settings, monitor, self.window)
        except KeyProblem as problem:
            key = str(problem.key[0])
            raise self.refusal(f"`{key}{f': {own.score}' * (key == 'score')}` {problem}") from None
        if settings.is_one_off and not self.context.once:
            key = "score" if settings.is_prospective else "analysis"
            raise self.refusal(f"only `streamscan scan` runs `{key}: {getattr(settings, key)}`")
        known = geography.population is not None or geography.censuses or monitor.baseline.kind == "given"
        if settings.score == "kulldorff" and not known and not settings.is_temporal:
            raise self.refusal(
                "`score: kulldorff` needs a population column in `locations`, a `population` file, or an expected "
                "column with `baseline: {kind: given}`; or use `permutation`"
            )
        baseline = StudyBaseline(settings, self.context, self.window)
        self.columns = tuple(dict.fromkeys((*self.columns, baseline.cells.column)))
        return baseline

    def _relocate(self) -> None:
        self._version = self.baseline.cells.version
        self.arrange()
        if self._correlated:
            self.correlation.locate(self.places)

    def _detections(self, floor: float) -> Iterator[Detection]:
        for sign, cluster in self.analysis.clusters(floor):
            found = self._detection(sign, cluster)
            smaller, larger = sorted((found.observed, found.expected))
            # A search sees weighted counts, whose ratio can differ from the plain one.
            if sign * (found.observed - found.expected) > 0 and larger >= self.settings.min_ratio * smaller:
                yield found

    def _detection(self, sign: int, cluster: Cluster) -> Detection:
        observed, expected = self.analysis.amounts(cluster)
        places = self.locations(cluster)
        slices = int(self.analysis.durations[cluster.duration])
        return Detection(
            score=cluster.score,
            sign=sign,
            start=self.context.calendar.start(self._index + 1 - slices),
            observed=observed,
            expected=expected,
            factors=lambda: self.baseline.explain(self.baseline.cells.at(cluster.streams, cluster.places), slices),
            members=places or ("",),
            streams=tuple(sorted(self.baseline.cells.stream_names[stream] for stream in cluster.streams)),
            locations=places,
            note="" if cluster.proven else "not proven best",
        )
