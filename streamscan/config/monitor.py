"""Settings of one monitor."""

import math
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from streamscan.config.base import ConfigPath, Delay, KeyProblem, Length, Settings, Span
from streamscan.config.baseline import BaselineSettings, Learning, seasons_shown_by
from streamscan.config.detector import MAX_WINDOW_SLICES, ScanSettings, SeriesSettings
from streamscan.config.forecast import ForecastSettings
from streamscan.config.holidays import HolidayList
from streamscan.config.kinds import AnyDetector
from streamscan.config.periods import with_dates_read
from streamscan.config.reading import FormatSettings
from streamscan.config.study import DataSetSettings, SatscanFile, StudySettings, ZoneSettings, implied_files
from streamscan.config.units import WEEK, YEAR, Duration
from streamscan.config.where import FieldTest

NUMBER_FIELDS = ("time", "count", "value", "expected", "lat", "lon")
MAX_DELAY_SLICES = 100
DEFAULT_BURST = {"kind": "burst", "direction": "both", "min_drop": 0.3}
_KINDS_FOR = {"count": "another kind", "value": "burst, gpss or gpns", "proportion": "burst, gap or a scan of counts"}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name like UTC or America/New_York") from None
    return name


def _plain_name(name: str) -> str:
    if not name or not name.isprintable() or len(name) > 100:
        raise ValueError("must be 1 to 100 printable characters")
    return name


class Period(Settings):
    """A planned event, such as maintenance, from `start` to `end` (exclusive)."""

    start: datetime
    """The period begins at this date or time. Without a zone, it is in the monitor's `timezone`."""
    end: datetime
    """The period ends just before this date or time."""
    mute: bool = True
    """If this is true, the period raises no alert, and later windows leave it out too."""
    learn: bool = False
    """If this is true, the baseline learns from the period, and the level that the period ends with is normal
    afterwards."""
    streams: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The period applies only to the series of these streams. Such a period cannot have `mute: false`."""
    locations: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The period applies only to the series of these locations, and cannot have `mute: false`. With `streams` as well,
    a series must match both."""

    @property
    def limited(self) -> bool:
        return bool(self.streams or self.locations)


class MonitorSettings(Settings):
    name: Annotated[str, AfterValidator(_plain_name)]
    """This names the monitor's alerts, metrics and saved state, and seeds its random numbers."""
    topic: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")] | None = None
    """`run` consumes this Kafka topic, and `publish` writes to it."""
    file: ConfigPath | None = None
    """`replay`, `scan`, `evaluate` and `forecast` read this file, and `run` follows it if there is no `topic`. `-`
    means standard input."""
    format: FormatSettings = FormatSettings()
    """These keys name the format of the topic's messages, and say how to read a file that is ambiguous."""
    fields: dict[str, str] = Field(default_factory=dict)
    """This maps record fields to the feed's own names, as in `{location: zip}`. A dotted path reaches into nested
    records, `Date + Time` joins columns, and `$key`, `$key.PATH` and `$headers.NAME` reach into a Kafka message."""
    where: dict[str, FieldTest] = Field(default_factory=dict)
    """Only the records that pass every test are counted. Each key is a column or a dotted path, and each test is a
    value, a list of values, `{not: ...}` or `{min: ..., max: ...}`. The other records still move time on."""
    unique_by: Annotated[str, Field(min_length=1)] | None = None
    """Records with the same value in this column or path count once. The last million values are remembered."""
    cumulative: bool = False
    """Each `count` is a running total for its series, and the increases are scanned. A fall to near zero is a reset,
    and a smaller fall is a correction."""
    streams: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """Only these streams are scanned. Records of other streams still move event time on. By default all are scanned."""
    measure: Literal["count", "value", "proportion"] = "count"
    """`count` scans numbers of events. `proportion` scans each record's `count` out of its `total`, such as errors
    among requests. `value` scans the records' measurements, and needs `burst`, `gpss` or `gpns`, or in `scan` one
    of `circle`'s scores for measurements."""
    locations: ConfigPath | None = None
    """This file lists the places, with their coordinates and optionally their populations."""
    edges: ConfigPath | None = None
    """This file lists the links between places, such as borders or roads, for `graph`."""
    population: ConfigPath | None = None
    """This SaTScan population file gives the expected counts of a SaTScan case file."""
    data_sets: tuple[DataSetSettings, ...] = ()
    """These are SaTScan's case, control and population files, whatever their names. They take the place of `file` and
    `population`."""
    zones: ZoneSettings = ZoneSettings()
    """These SaTScan files say how the zones of `circle` grow, under SaTScan's scores."""
    study: StudySettings = StudySettings()
    """These keys give the period that `scan` analyses, and say how it finds p-values."""
    grid: Length | None = None
    """The records' `lat` and `lon` are binned into cells of this size, such as `500m`, in place of `locations`. A cell
    is named by its centre."""
    timezone: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    """Calendar slices, seasons and times without a zone follow this IANA time zone, such as `America/Chicago`."""
    slice: Span
    """Records are added up over intervals of this length, and every detector scans once for each."""
    lateness: Delay = Duration(0, "s")
    """A slice stays open for this long after its end, in event time, to wait for records that arrive out of order."""
    reporting_delay: Span | None = None
    """Records may be reported this long after their `time`, which is at most 100 slices. Their `reported` field says
    when, and recent slices are judged against the share that is expected to be in."""
    false_alarm_every: Span | None = None
    """This is the mean time between incidents on data with nothing in it, for the whole monitor. By default it is a
    year, but at least 100 slices and at most 100,000."""
    calibration: Literal["model", "history"] = "model"
    """`model` takes thresholds from the statistical model. `history` takes them from the monitor's own past scores, for
    feeds that no model fits."""
    baseline: BaselineSettings = BaselineSettings()
    """These keys say how the expected counts are learned."""
    holidays: HolidayList = ()
    """This is a country (`US`), a subdivision (`DE-BY`), or a list of these and of dates. Each holiday, and the day
    after it, has a learned effect, which may be none. Slices must be a week or shorter."""
    periods: tuple[Period, ...] = ()
    """Each period marks a known one-off event, such as planned maintenance or a past outbreak. A slice that overlaps a
    period belongs to it."""
    detectors: Annotated[tuple[AnyDetector, ...], Field(min_length=1)] = Field(default=())
    """These detectors scan each slice. The default is `gap` and `{kind: burst, direction: both, min_drop: 0.3}`, and
    also `subset` if there are `locations` or a `grid`. With a `population` baseline it is `subset` alone, and with
    `measure: value` it is `gpss`."""
    forecast: ForecastSettings | None = None
    """These keys set up a forecast, which ranks places by their events in the next period."""
    shard_by: Literal["monitor", "partition"] = "monitor"
    """`monitor` runs the whole monitor on one worker. `partition` runs a separate copy for each partition of the
    topic."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_that_depend_on_other_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        kinds = ["burst", "gap", *(["subset"] if given.get("locations") or given.get("grid") else [])]
        if isinstance(given.get("baseline"), dict) and given["baseline"].get("kind") == "population":
            kinds = ["subset"]
        if given.get("measure") == "value":
            kinds = ["gpss"]
        baseline = {"kind": "given"} if given.get("population") else {}
        detectors = [DEFAULT_BURST if kind == "burst" else {"kind": kind} for kind in kinds]
        return {"detectors": detectors, "baseline": baseline, **implied_files(given), **given}

    @field_validator("periods", mode="before")
    @classmethod
    def _dates_as_records_spell_them(cls, periods: Any, info: ValidationInfo) -> Any:
        return with_dates_read(periods, info.data.get("format", FormatSettings()))

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.slice.follows_calendar and self.slice.amount % 1:
            raise KeyProblem("slice", cause="a calendar slice is a whole number of days, weeks, months or years")
        if self.slice.ms > 100 * YEAR:
            raise KeyProblem("slice", cause="the limit is 100 years")
        if self.false_alarm_rate > 0.5:
            raise KeyProblem("false_alarm_every", cause="must be at least two slices")
        for season in self.baseline.season or ():
            if season not in seasons_shown_by(self.slice):
                cycle = "an hour" if season == "hour" else f"a {season}"
                raise KeyProblem("baseline", "season", cause=f"slices of {self.slice} cannot show {cycle}")
        if self.holidays and self.slice.ms > WEEK:
            raise KeyProblem("holidays", cause=f"slices of {self.slice} cannot show a holiday")
        if self.holidays and (self.baseline.kind in ("given", "population") or self.baseline.confidence):
            raise KeyProblem("holidays", cause="this `baseline` learns no calendar; use `kind: kie`")
        for index, period in enumerate(self.periods):
            if self.instant(period.end) <= self.instant(period.start):
                raise KeyProblem("periods", index, "end", cause="must come after `start`")
            if period.limited and not period.mute:  # a series that is scanned shapes the threshold of all
                raise KeyProblem("periods", index, "mute", cause="a period with `streams` or `locations` always mutes")
        return self

    @model_validator(mode="after")
    def _check_transforms(self) -> Self:
        if self.cumulative and self.measure == "value":
            raise KeyProblem("cumulative", cause="needs counts, not `measure: value`")
        if self.format.records and self.format.message == "otlp":
            raise KeyProblem("format", "records", cause="OTLP says itself where its records are")
        if self.format.columns and self.format.wide in (None, "none"):
            raise KeyProblem("format", "columns", cause="needs `format.wide`, to say what the headings are")
        if self.measure == "proportion" and self.baseline.kind in ("given", "population"):
            raise KeyProblem("baseline", "kind", cause="a proportion is learned from its `total`; use `kind: kie`")
        clashes = {
            "`measure: value`; use `lateness`": self.measure == "value",
            "`cumulative`": self.cumulative,
            "a `population` baseline": self.baseline.kind == "population",
            "a `forecast`; give that a monitor of its own": self.forecast,
        }
        if self.reporting_delay and (clash := next((name for name, found in clashes.items() if found), None)):
            raise KeyProblem("reporting_delay", cause=f"does not work with {clash}")
        if self.delay_slices > MAX_DELAY_SLICES:
            raise KeyProblem("reporting_delay", cause=f"the limit is {MAX_DELAY_SLICES} slices; use a longer `slice`")
        return self

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        if self.grid and (self.locations or self.edges):
            raise KeyProblem("grid", cause="give `grid`, or `locations` and `edges`, not both")
        if self.grid and not self.grid.on_sphere:
            raise KeyProblem("grid", cause="needs a unit, like 500m or 3km")
        if self.population and self.baseline.kind != "given":
            raise KeyProblem("baseline", "kind", cause="must be `given` with a `population` file")
        if self.baseline.kind == "population" and not self.locations:
            raise KeyProblem("baseline", "kind", cause="needs a `locations` file with a population column")
        return self

    @model_validator(mode="after")
    def _check_satscan_files(self) -> Self:
        if self.data_sets and self.population:
            raise KeyProblem("population", cause="give it under `data_sets`, for each of them")
        if self.zones.coordinates and self.locations != self.zones.coordinates.path:
            raise KeyProblem("locations", cause="give it or `zones.coordinates`, not both")
        if self.zones.shapes_zones and not any(getattr(d, "follows_zones", False) for d in self.detectors):
            raise KeyProblem("zones", cause="applies only to a `circle` over places with one of SaTScan's scores")
        if self.zones.shapes_zones and self.grid:
            raise KeyProblem("zones", cause="needs named places, not a `grid`")
        for index, data_set in enumerate(self.data_sets):
            if data_set.name in [other.name for other in self.data_sets[:index]]:
                raise KeyProblem("data_sets", index, "name", cause="each data set needs a name of its own")
            if data_set.controls and self.measure != "proportion":
                raise KeyProblem("data_sets", index, "controls", cause="needs `measure: proportion`")
            if not data_set.dated and not (self.study.first_day and self.study.last_day):
                raise KeyProblem("data_sets", index, "dated", cause="needs `study.first_day` and `study.last_day`")
        return self

    @model_validator(mode="after")
    def _check_detectors(self) -> Self:
        for index, detector in enumerate(self.detectors):
            if self.measure not in detector.measures:
                raise KeyProblem(
                    "detectors", index, "kind", cause=f"`measure: {self.measure}` needs {_KINDS_FOR[self.measure]}"
                )
            if clash := set(detector.label_fields()) & {*NUMBER_FIELDS, *self.number_fields}:
                raise KeyProblem("detectors", index, cause=f"cannot group by the numeric field {min(clash)!r}")
            if (
                self.baseline.kind == "population"
                and isinstance(detector, SeriesSettings)
                and "location" not in detector.by
            ):
                raise KeyProblem(
                    "detectors", index, "by", cause="a `population` baseline compares places, so `by` needs `location`"
                )
            window = detector.window if isinstance(detector, ScanSettings) else None
            if window and not 0.95 <= window.ms / self.slice.ms <= MAX_WINDOW_SLICES:
                raise KeyProblem(
                    "detectors",
                    index,
                    "window",
                    cause=f"must be 1 to {MAX_WINDOW_SLICES:,} slices of {self.slice}",
                )
        if self.forecast:
            self._check_forecast(self.forecast)
        known = {*NUMBER_FIELDS, "text", *self.label_fields, *self.number_fields, *self.time_fields}
        for field in self.fields.keys() - known:
            raise KeyProblem("fields", field, cause=f"no such record field; use one of {', '.join(sorted(known))}")
        return self

    def _check_forecast(self, forecast: ForecastSettings) -> None:
        if self.measure != "count":
            raise KeyProblem("forecast", cause=f"needs counts, not `measure: {self.measure}`")
        if not self.locations and not self.grid:
            raise KeyProblem("forecast", cause="needs a `locations` file or a `grid`")
        if self.study.last_day:
            raise KeyProblem("forecast", cause="follows the calendar, so it does not work with `study.last_day`")
        for key, streams in (("target", (forecast.target,)), ("indicators", forecast.indicators or ())):
            if self.streams and (absent := set(streams) - set(self.streams)):
                raise KeyProblem("forecast", key, cause=f"{min(absent)!r} is not among the monitor's `streams`")
        forecast.check(self.slice)

    @property
    def false_alarm_rate(self) -> float:
        """Incidents allowed per slice."""
        return self.slice.ms / self.false_alarm_every.ms if self.false_alarm_every else self.default_false_alarm_rate

    @property
    def default_false_alarm_rate(self) -> float:
        """One a year, but from 100 to 100,000 slices apart."""
        return min(max(self.slice.ms / YEAR, 1e-5), 1e-2)

    @property
    def label_fields(self) -> tuple[str, ...]:
        """The record fields that this monitor reads as text."""
        named = (field for detector in self.detectors for field in detector.label_fields())
        return tuple(dict.fromkeys(("stream", "location", *named)))

    @property
    def number_fields(self) -> tuple[str, ...]:
        """The numeric record fields that this monitor reads, besides time and count."""
        return (
            *(("value",) if self.measure == "value" else ()),
            *(("total",) if self.measure == "proportion" else ()),
            *(("expected",) if self.baseline.kind == "given" else ()),
            *(("lat", "lon") if self.grid else ()),
        )

    def reads(self, *roots: str) -> bool:
        """Whether any path that this monitor reads begins with one of these steps."""
        fields = (*self.time_fields, "count", *self.label_fields, *self.number_fields, *self.where, self.unique_by)
        paths = (part for field in fields if field for part in self.fields.get(field, field).split(" + "))
        return any(path.partition(".")[0] in roots for path in paths)

    @property
    def time_fields(self) -> tuple[str, ...]:
        return ("time", "reported") if self.reporting_delay else ("time",)

    @property
    def delay_slices(self) -> int:
        """By how many slices a record's report may follow its time."""
        return math.ceil(self.reporting_delay.ms / self.slice.ms - 0.05) or 1 if self.reporting_delay else 0

    @property
    def input_files(self) -> list[Path]:
        named = [
            value for group in (self.zones, *self.data_sets) for _, value in group if isinstance(value, SatscanFile)
        ]
        return [*filter(None, (self.file, self.locations, self.edges, self.population)), *(file.path for file in named)]

    @property
    def study_period(self) -> tuple[int, int]:
        """From its start to its end, in epoch milliseconds. A side that is not set lies beyond every record."""
        first, last = self.study.first_day or date(2, 1, 1), self.study.last_day or date(9998, 1, 1)
        start, end = (self.instant(datetime.combine(day, time())) for day in (first, last + timedelta(days=1)))
        return start, end

    def learning(self, longest_window: int = 1) -> Learning:
        learning = self.baseline.in_slices(self.slice, longest_window, self.holidays)
        proportion, measured = self.measure == "proportion", self.measure == "value"
        return replace(learning, proportion=proportion, measured=measured, delay=self.delay_slices)

    def instant(self, moment: datetime) -> int:
        """Epoch milliseconds. A time without a zone is in the monitor's."""
        aware = moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(self.timezone))
        return (aware - _EPOCH) // timedelta(milliseconds=1)
