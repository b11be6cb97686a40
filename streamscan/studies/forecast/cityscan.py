"""The forecast's pipeline: periods to clusters, clusters to features, features to ranked places."""

import hashlib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.spatial import SpatialBaseline
from streamscan.config.baseline import BaselineSettings
from streamscan.config.forecast import LEADS_TO_TEST
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.geography import Geography
from streamscan.scans.interaction import leads_p_value
from streamscan.state import Stateful
from streamscan.studies.forecast.backtest import BackTest
from streamscan.studies.forecast.features import Features
from streamscan.studies.forecast.message import Forecast, Indicator, Place, rounded
from streamscan.studies.forecast.model import Risk, RiskModel
from streamscan.studies.forecast.nearness import Surroundings
from streamscan.studies.forecast.past import Past
from streamscan.timeline.calendar import Calendar, iso
from streamscan.timeline.slice import Slice
from streamscan.timeline.slicer import Slicer

WARMUP = 16  # periods before the first forecast
REVIEW_EVERY = 8
ADMIT, RETAIN = 0.01, 0.05  # p-values, times the number of candidates; the gap keeps the choice steady
_CLUSTER_WINDOW = 2
_CLUSTER_RATE = 0.1  # per period: clusters are features here, so they may be common
_NOTABLE = np.log(1.2)


@dataclass(frozen=True)
class RiskMap:
    """The coming period at every place."""

    start: int
    end: int
    risk: Risk
    ratio: Floats


class CityScan(Stateful):
    """Learns period by period, so that a back-test and the daemon run the same code and neither can look ahead."""

    saved = ("slicer", "baseline", "past", "backtest", "p_values", "indicators", "fitted_places")

    def __init__(self, monitor: MonitorSettings, geography: Geography) -> None:
        assert monitor.forecast
        if geography.coordinates is None and not monitor.grid:
            raise InputError(f"{monitor.name}: a forecast needs a `grid`, or `locations` with coordinates")
        self.monitor, self.name, self.settings = monitor, monitor.name, monitor.forecast
        self.lead, history = self.settings.in_periods(monitor.slice)
        self.calendar = Calendar(self.settings.period_for(monitor.slice), monitor.timezone)
        streams = monitor.streams
        if self.settings.indicators is not None:
            streams = (self.settings.target, *self.settings.indicators)
        by_period = monitor.model_copy(
            update={"slice": self.calendar.length, "streams": streams, "baseline": BaselineSettings()}
            | {"periods": (), "holidays": ()}
        )
        self.slicer = Slicer(by_period, self.calendar, ("stream", "location"), _CLUSTER_WINDOW + 1)
        self.baseline = SpatialBaseline(by_period, geography, self.calendar, _CLUSTER_WINDOW, _CLUSTER_RATE)
        self.cells = self.baseline.cells
        self.past = Past(max(history, WARMUP), least=max(LEADS_TO_TEST * self.lead, WARMUP))
        self.backtest = BackTest()
        self.p_values: dict[str, float] = {}
        self.indicators: list[str] = []
        self.fitted_places = 0
        self.model: RiskModel | None = None
        self.risk_map: RiskMap | None = None
        self._around: Surroundings | None = None

    def add(self, batch: Batch) -> None:
        self.slicer.add(batch)

    def close(self, time: int) -> Iterator[RiskMap]:
        """Learn from each period that ends by `time`, and look to the one after it."""
        for period in self.slicer.close(time):
            self._step(period)
            if self.risk_map:
                yield self.risk_map

    def forecast(self, top: int | None = None) -> Forecast:
        """The latest risk map, with its `top` places."""
        risk_map, names = self.risk_map, self.cells.places.names
        assert risk_map
        places, (expected, probability, lifts) = [], risk_map.risk
        for rank, place in enumerate(self.backtest.rankings[0, : top or self.settings.top].tolist(), 1):
            near = [name for name, lift in zip(self.indicators, lifts[place], strict=True) if lift > _NOTABLE]
            mean, chance, ratio = (rounded(column[place]) for column in (expected, probability, risk_map.ratio))
            places.append(Place(rank, names[place], mean, chance, ratio, near))
        identity = repr((self.name, self.settings.target, risk_map.start, risk_map.end))
        return Forecast(
            id=hashlib.blake2b(identity.encode(), digest_size=10).hexdigest(),
            monitor=self.name,
            target=self.settings.target,
            start=iso(risk_map.start),
            end=iso(risk_map.end),
            expected=rounded(expected.sum()),
            places=places,
            indicators=[Indicator(name, rounded(p), name in self.indicators) for name, p in self.p_values.items()],
            backtest=self.backtest.result(),
        )

    def events_of(self, stream: str) -> float:
        """How many have been counted since the feed began."""
        row = self.cells.stream_names.index(stream)
        return float(self.past.earlier[row].sum() + np.nansum(self.past.of(row, self.past.counts)))

    def warnings(self) -> list[str]:
        found = self.cells.warnings()
        found += [f"the feed has no {name!r} event" for name in self.cells.stream_names if not self.events_of(name)]
        if len(self.cells.stream_names) > 1 and not self.p_values:
            found.append(f"indicators are first tested after {LEADS_TO_TEST * self.lead} periods")
        return found

    @property
    def around(self) -> Surroundings:
        if not self._around or len(self._around.points) != len(self.cells.places):
            self._around = Surroundings(self.cells.places, self.settings.neighbors)
        return self._around

    def _step(self, period: Slice) -> None:
        self._record(period)
        streams = self.cells.stream_names
        if self.settings.target not in streams or not len(self.cells) or len(self.past) < WARMUP:
            return
        self.backtest.score(self.past.counts[-1][streams.index(self.settings.target)].astype(np.float64))
        due = not self.model or not self.p_values or period.index % REVIEW_EVERY == 0
        changed = due and self._review(period.index)
        target, *indicators = map(streams.index, (self.settings.target, *self.indicators))
        features = Features(self.past, self.around, target, indicators, self.lead)
        first_update = len(self.past) - 1
        if changed or not self.model:
            self.model = RiskModel(len(indicators), self.around.points)
            self.fitted_places, first_update = len(self.around.points), 1
        known = self.past.places()
        for index in range(first_update, len(self.past)):
            # On a grid, a cell is known only from its first event, and must not be learned from before.
            counts = features.target[index, : known[index - 1]]
            start = self.calendar.start(period.index + 1 - len(self.past) + index)
            self.model.learn(features.after(index, start), self.around.points, counts)
        self._look_ahead(self.model, features, period)

    def _record(self, period: Slice) -> None:
        if len(period.late):
            cell = self.cells.locate(period.late)
            found = cell >= 0
            stream, place = np.divmod(cell[found], len(self.cells.places))
            self.past.amend(period.late_age[found], stream, place, period.late.count[found])
        self.baseline.observe(period)
        counts = self.cells.sum(self.cells.locate(period.records), period.records.count).reshape(self.cells.shape)
        self.past.add(counts, self.around.clusters(self.baseline.expectation()) if counts.size else counts)

    def _review(self, index: int) -> bool:
        """Test the candidates again. Returns whether the model must be refitted."""
        streams, before = self.cells.stream_names, self.indicators
        if len(self.past) >= LEADS_TO_TEST * self.lead:
            target = self.past.of(streams.index(self.settings.target), self.past.counts)
            for name in sorted(set(streams) - {self.settings.target}):
                rng = np.random.default_rng([zlib.crc32(self.name.encode()), index % 2**63])
                counts = self.past.of(streams.index(name), self.past.counts)
                self.p_values[name] = leads_p_value(counts, target, self.around.kernel, self.lead, rng)
            self.indicators = [
                name
                for name, p in self.p_values.items()
                if p * len(self.p_values) <= (RETAIN if name in before else ADMIT)
            ]
        return self.indicators != before or len(self.cells.places) > 1.25 * self.fitted_places

    def _look_ahead(self, model: RiskModel, features: Features, last: Slice) -> None:
        known = features.after(len(self.past), last.end)
        risk = model.predict(known, self.around.points)
        maps = np.array([risk.expected, features.total(len(self.past)), np.nan_to_num(features.target[-1])])
        self.backtest.predict(maps, np.array([risk.probability, features.frequency()]), features.quiet())
        ratio = risk.expected / risk.expected.sum() / known.usual
        self.risk_map = RiskMap(last.end, self.calendar.start(last.index + 2), risk, ratio)

    def state(self) -> dict[str, Any]:
        return super().state() | {"model": self.model and self.model.state()}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if state["model"]:
            self.model = RiskModel(len(self.indicators), state["model"]["process"]["inducing"])
            self.model.load(state["model"])
