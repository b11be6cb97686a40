"""SaTScan's case and control files: location, count, date, the model's own fields, covariates."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.config.study import DataSetSettings, SatscanFile
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch, Labels
from streamscan.ingest.limits import MAX_NUMBER
from streamscan.ingest.satscan.rows import WHOLE_DATE, TextRows, day_number


@dataclass(frozen=True)
class Checks:
    """SaTScan's strict checks. What fails a check that is off is left out later, and counted."""

    dates: bool = False
    places: Collection[str] | None = None


@dataclass
class CaseList:
    records: Batch
    """Their times are midnights in UTC, which stand for the monitor's days."""
    precision: int
    """How many parts the least precise date has."""
    notes: list[str]

    def in_order(self) -> Batch:
        return self.records[np.argsort(self.records.time, kind="stable")]

    def report(self) -> list[str]:
        return [f"{len(self.records):,} rows read from SaTScan's files", *self.notes]


def is_case_file(path: Path, settings: MonitorSettings) -> bool:
    first = settings.data_sets[0].cases if settings.data_sets else None
    return path.suffix.lower() == ".cas" or bool(first and first.path == path)


def is_plain_case_list(path: Path, settings: MonitorSettings) -> bool:
    """Whether `read_data_sets` gives the records as they are to be scanned. No date in them is then doubted."""
    reshaped = settings.where or settings.unique_by or settings.fields or settings.reporting_delay
    plain = not reshaped and settings.timezone == "UTC" and settings.baseline.kind != "given"
    return plain and bool(settings.data_sets) and is_case_file(path, settings)


def read_data_sets(path: Path, settings: MonitorSettings, checks: Checks | None = None) -> CaseList:
    """`path` is the case file of the first data set, or of the only one."""
    first, *others = settings.data_sets or [DataSetSettings()]
    cases = first.cases.model_copy(update={"path": path}) if first.cases else SatscanFile(path=path)
    parts = []
    for data_set in (first.model_copy(update={"cases": cases}), *others):
        if not data_set.cases:
            raise InputError(f"monitor {settings.name!r}: the data set {data_set.name!r} has no `cases`")
        if settings.measure == "proportion" and not data_set.controls:
            raise InputError(f"{data_set.cases.path}: proportions also need `controls`, under `data_sets`")
        for file in filter(None, (data_set.cases, data_set.controls)):
            parts.append(_read(file, data_set, settings, checks or Checks()))
    notes = [note for part in parts for note in part.notes]
    return CaseList(Batch.concat([part.records for part in parts]), min(part.precision for part in parts), notes)


def _read(file: SatscanFile, data_set: DataSetSettings, settings: MonitorSettings, checks: Checks) -> CaseList:
    what, own = "controls" if file is data_set.controls else "cases", _own_fields(settings)
    lone = not settings.data_sets
    needed = ["location", what, *["date"] * data_set.dated, *own[:1]]
    rows = TextRows(file, needed, settings.format.encoding)
    counts = rows.numbers(1, f"the number of {what}", whole=not lone)
    labels = {"stream": _constant(data_set.name, len(rows)), "location": rows.labels(0)}
    days, precision = _days(rows, data_set, settings, checks)
    if checks.places is not None:
        places = set(checks.places)
        unknown = np.array([name not in places for name in labels["location"].names])[labels["location"].codes]
        rows.refuse(unknown, lambda row: f"{rows.quoted(row, 0)} is not among the locations")
    numbers = {"total": counts} if settings.measure == "proportion" else {}
    column = 2 + data_set.dated
    _read_own(rows, column, settings, labels, numbers)
    column += len(own)
    if own == ["value"] and column < rows.width:
        raise rows.fault(0, "has a field after the value, but weights and covariates of values are not supported")
    # Every data set has the same labels. A lone case file also keeps its covariates for the population file.
    names = _covariate_names(settings, rows.width - column)
    kept = {name: index for index, name in enumerate(names, column) if name in settings.label_fields or lone}
    for name in dict.fromkeys([*kept, *(name for name in settings.label_fields if name not in labels and not lone)]):
        labels[name] = rows.labels(kept[name]) if kept.get(name, rows.width) < rows.width else _constant("", len(rows))
    unused = rows.width - column - len(kept)
    notes = [f"{unused} of the covariates in {file.path.name} are not used"] if unused > 0 else []
    return CaseList(Batch(days * DAY, counts * (what == "cases"), labels, numbers), precision, notes)


def _read_own(
    rows: TextRows, column: int, settings: MonitorSettings, labels: dict[str, Labels], numbers: dict[str, Floats]
) -> None:
    """Adds the probability model's fields, which begin at that column."""
    scores = set(_of_detectors(settings, "score", None))
    if "ordinal" in scores:
        rows.numbers(column, "the category", -MAX_NUMBER)
    if scores & {"ordinal", "multinomial"}:
        labels["category"] = rows.labels(column)
    elif "exponential" in scores:
        numbers["value"] = times = rows.numbers(column, "the survival time")
        rows.refuse(times == 0, lambda row: f"the survival time {rows.quoted(row, column)} must be above zero")
        labels["censored"] = flags = rows.labels(column + 1) if column + 1 < rows.width else _constant("0", len(rows))
        rows.refuse(~np.isin(flags.names, ("0", "1"))[flags.codes], lambda _: "censored must be 0 or 1")
    elif "normal" in scores:
        numbers["value"] = rows.numbers(column, "the value", -MAX_NUMBER)


def _days(rows: TextRows, data_set: DataSetSettings, settings: MonitorSettings, checks: Checks) -> tuple[Ints, int]:
    first, last = settings.study.first_day, settings.study.last_day
    if not data_set.dated:
        assert first
        return np.full(len(rows), day_number(first)), WHOLE_DATE
    days, precisions = rows.days(2, last)
    if not all(value == "spatial" for value in _of_detectors(settings, "analysis", None)):
        finest = {"y": 1, "mo": 2}.get(settings.slice.unit, WHOLE_DATE)
        advice = (None, "only the year; use `slice: 1y`", "only the month; use `slice: 1mo`")
        rows.refuse(precisions < finest, lambda r: f"the date {rows.quoted(r, 2)} gives {advice[precisions[r]]}")
    if checks.dates and first and last:
        outside = (days < day_number(first)) | (days > day_number(last))
        rows.refuse(outside, lambda r: f"the date {rows.quoted(r, 2)} is outside the study period, {first} to {last}")
    return days, int(precisions.min())


def _own_fields(settings: MonitorSettings) -> list[str]:
    """Those that the probability model reads."""
    scores = set(_of_detectors(settings, "score", None))
    if scores & {"ordinal", "multinomial"}:
        return ["category"]
    return ["value", "censored"] if "exponential" in scores else ["value"] if "normal" in scores else []


def _covariate_names(settings: MonitorSettings, count: int) -> list[str]:
    """A detector's `covariates` name the columns in order. Without any, they are numbered."""
    return list(max(_of_detectors(settings, "covariates", ()), key=len) or numbered_covariates(count))


def numbered_covariates(count: int) -> list[str]:
    return [f"covariate{number + 1}" for number in range(count)]


def _of_detectors(settings: MonitorSettings, key: str, default: Any) -> Iterator[Any]:
    return (getattr(detector, key, default) for detector in settings.detectors)


def _constant(name: str, rows: int) -> Labels:
    return Labels(np.zeros(rows, dtype=np.int64), [name])
