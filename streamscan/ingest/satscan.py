"""SaTScan's case, coordinate and population files. As in SaTScan, any fault in them is an error."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamscan.arrays import Floats
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import InputError
from streamscan.ingest.decoding.encoding import Transcoder
from streamscan.ingest.geography import Geography
from streamscan.ingest.limits import MAX_LOADED_BYTES, MAX_NUMBER, MAX_PLACES

MAX_EXPECTED_ROWS = 20_000_000
_UNITS = ("Y", "M", "D")  # NumPy's names for a date of one, two and three parts
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{1,4}([-/.*]\d{1,4}){0,2}", re.ASCII)

Category = tuple[str, ...]
"""The values of the covariates."""


class _Case(NamedTuple):
    location: str
    cases: float
    day: date
    precision: int
    category: Category


@dataclass(frozen=True, slots=True)
class _Line:
    path: Path
    number: int
    fields: list[str]

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.number}: {cause}")

    def amount(self, index: int, name: str, least: float = 0) -> float:
        text = self.fields[index]
        if not _NUMBER.fullmatch(text) or not least <= float(text) <= MAX_NUMBER:
            raise self.fault(f"{name} {text[:40]!r} is not a number from {least:g} to {MAX_NUMBER:g}")
        return float(text)

    def day(self, index: int, near_year: int | None = None) -> tuple[date, int]:
        if found := _parse_date(self.fields[index], near_year):
            return found
        raise self.fault(f"{self.fields[index][:40]!r} is not a date like 2001/11/22, 11/22/2001, 2001/11 or 2001")


def read_coordinates(path: Path, settings: MonitorSettings) -> Geography:
    stated = settings.format.coordinates
    points: dict[str, tuple[float, float]] = {}
    on_sphere = stated != "xy"
    for line in _lines(path, "location, latitude, longitude (or x, y)", settings):
        if len(line.fields) > 3:
            raise line.fault("has more than two coordinates")
        point = line.amount(1, "coordinate", -MAX_NUMBER), line.amount(2, "coordinate", -MAX_NUMBER)
        if points.setdefault(line.fields[0], point) != point:
            raise line.fault(f"{line.fields[0]!r} is listed twice, with different coordinates")
        if abs(point[0]) > 90 or abs(point[1]) > 180:
            if stated == "latlon":
                raise line.fault("is not a latitude followed by a longitude")
            on_sphere = False
        if len(points) > MAX_PLACES:
            raise InputError(f"{path}: it has more places than the limit of {MAX_PLACES:,}")
    names = sorted(points)
    return Geography(names, np.array([points[name] for name in names]), on_sphere)


def read_cases(path: Path, settings: MonitorSettings) -> pa.Table:
    """A row per line, and with a population file a row of expected cases per place and period."""
    cases = [
        _Case(line.fields[0], line.amount(1, "the number of cases"), *line.day(2), tuple(line.fields[3:]))
        for line in _lines(path, "location, cases, date", settings)
    ]
    precision = min(case.precision for case in cases)
    if precision < 3 and settings.slice.unit not in ("y", "mo")[:precision]:
        unit, slice_ = (("year", "1y"), ("month", "1mo"))[precision - 1]
        raise InputError(f"{path}: it has dates that give only the {unit}; use `slice: {slice_}`")
    permuted = any(getattr(detector, "score", None) == "permutation" for detector in settings.detectors)
    if permuted and cases[0].category and settings.format.covariates:
        raise InputError(
            f"{path}: it has covariates, which `score: permutation` cannot adjust for; "
            "set `format: {covariates: false}` to ignore them"
        )
    table = pa.table(
        {
            "time": [case.day.isoformat() for case in cases],
            "location": [case.location for case in cases],
            "count": [case.cases for case in cases],
            **{f"covariate{i + 1}": [case.category[i] for case in cases] for i in range(len(cases[0].category))},
        }
    )
    if not settings.population:
        return table
    days = np.array([case.day for case in cases], dtype="datetime64[D]").astype(f"datetime64[{_UNITS[precision - 1]}]")
    edges = np.arange(days.min(), days.max() + 2).astype("datetime64[D]")
    names, expected = _expected(cases, edges.astype(np.int64).astype(np.float64), settings.population, settings)
    period, place = np.indices(expected.shape).reshape(2, -1)
    baseline = {
        "time": pa.array(edges.astype(str).tolist()).take(period),
        "location": pa.array(names).take(place),
        "count": np.zeros(expected.size),
        "expected": expected.ravel(),
    }
    return pa.concat_tables([table, pa.table(baseline)], promote_options="default")


def _expected(cases: list[_Case], edges: Floats, path: Path, settings: MonitorSettings) -> tuple[list[str], Floats]:
    """Places, and their expected cases (periods, places): each category's cases, shared out by person-days."""
    censuses: dict[str, dict[date, dict[Category, float]]] = defaultdict(dict)
    width = 0
    for line in _lines(path, "location, date, population", settings):
        day, precision = line.day(1, near_year=cases[0].day.year)
        middle = day if precision == 3 else day.replace(day=15) if precision == 2 else day.replace(month=7)
        width = len(line.fields) - 3 if settings.format.covariates else 0
        census = censuses[line.fields[0]].setdefault(middle, defaultdict(float))
        census[tuple(line.fields[3 : 3 + width])] += line.amount(2, "the population")
    if len(censuses) * len(edges) > MAX_EXPECTED_ROWS:
        raise InputError(f"{path}: its places times the cases' dates are more than {MAX_EXPECTED_ROWS:,}")
    if width > len(cases[0].category):
        raise InputError(f"{path}: it has covariates that the cases lack; `format: {{covariates: false}}` ignores them")
    if unknown := {case.location for case in cases} - censuses.keys():
        raise InputError(f"{path}: it has no population for {min(unknown)!r}, which has cases")

    @lru_cache(maxsize=64)
    def days_by_census(days: tuple[date, ...]) -> Floats:
        """Shape (periods, censuses). Population is linear between censuses, and constant outside them."""
        known, every = np.array(days, dtype="datetime64[D]").astype(np.int64), np.arange(edges[0], edges[-1])
        shares = np.array([np.interp(every + 0.5, known, one) for one in np.eye(len(days))])
        return np.add.reduceat(shares, (edges[:-1] - edges[0]).astype(np.int64), axis=1).T

    person_days: dict[Category, float] = defaultdict(float)
    for place in censuses.values():
        for day, days in zip(sorted(place), days_by_census(tuple(sorted(place))).sum(axis=0), strict=True):
            for category, people in place[day].items():
                person_days[category] += people * days
    risk: dict[Category, float] = defaultdict(float)
    for case in cases:
        category = case.category[:width]
        if not person_days[category]:
            raise InputError(
                f"{path}: there are cases but no people" + f" with covariates {' '.join(category)}" * bool(width)
            )
        risk[category] += case.cases / person_days[category]
    columns = [
        days_by_census(tuple(sorted(place)))
        @ [math.fsum(risk[category] * people for category, people in place[day].items()) for day in sorted(place)]
        for place in censuses.values()
    ]
    return list(censuses), np.stack(columns, axis=1)


def _lines(path: Path, columns: str, settings: MonitorSettings) -> Iterator[_Line]:
    """The lines that are not blank. All have the same number of fields, and at least three."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_LOADED_BYTES // 4 + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > MAX_LOADED_BYTES // 4:
        raise InputError(f"{path}: a SaTScan file may hold {MAX_LOADED_BYTES >> 22} MiB; use CSV")
    width = 0
    for number, text in enumerate(Transcoder(settings.format.encoding).lines(content, True).decode().split("\n"), 1):
        line = _Line(path, number, text.split())
        if not line.fields:
            continue
        if len(line.fields) < 3:
            raise line.fault(f"needs {columns}, with spaces or tabs between them")
        width = width or len(line.fields)
        if len(line.fields) != width:
            raise line.fault(f"has {len(line.fields)} fields, but the first line has {width}")
        yield line
    if not width:
        raise InputError(f"{path}: it is empty")


@lru_cache(maxsize=4096)
def _parse_date(text: str, near_year: int | None) -> tuple[date, int] | None:
    """The first day meant, and how many parts were given. A two-digit year is taken close to `near_year`."""
    if not _DATE.fullmatch(text):
        return None
    parts = re.split(r"\D", text)
    if len(parts[-1]) == 4:
        parts.insert(0, parts.pop())
    year, *rest = map(int, parts)
    if len(parts[0]) <= 2 and near_year:
        year += 100 * round((near_year - year) / 100)
    with suppress(ValueError):
        if 1000 <= year < 9000:
            return date(year, *[*rest, 1, 1][:2]), len(parts)
    return None
