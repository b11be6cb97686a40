"""From the table of a study period to a probability model for each stream."""

from dataclasses import dataclass, replace

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.config.units import YEAR
from streamscan.detectors.base import Context
from streamscan.detectors.counts.settings import CircleSettings
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch
from streamscan.ingest.satscan.rows import parse_number
from streamscan.scans.study import models
from streamscan.scans.study.models import Individuals, ProbabilityModel
from streamscan.timeline.strata import Strata

MAX_INDIVIDUALS = 20_000_000
MAX_CATEGORIES = 100
_CENSORED = {"0": False, "false": False, "": False, "1": True, "true": True}


@dataclass(frozen=True)
class StudyTable:
    cells: Strata
    counts: Floats
    """Shape (slices, strata, places). NaN is missing."""
    weights: Floats | None
    """The same shape: person-days, expected counts, or the totals of a proportion."""
    individuals: list[Batch]
    """For the scores of values, each slice's records."""
    edges: Ints
    """In `scan`, when each slice begins and when the last ends."""
    merged: int = 1
    """How many of the monitor's slices make up the first."""

    def as_analysed(self, detector: CircleSettings, period: tuple[int, int]) -> "StudyTable":
        """A temporal analysis joins all places, and a spatial one all slices. A remainder joins the first slice."""
        remainder = bool(len(self.edges) > 2 and self.edges[0] < period[0])
        merged = len(self.counts) if detector.analysis == "spatial" else 1 + remainder
        edges = np.append(self.edges[:1], self.edges[merged:]).clip(*period)

        def joined(cells: Floats) -> Floats:
            if merged > 1:
                cells = np.concatenate([np.nansum(cells[:merged], axis=0, keepdims=True), cells[merged:]])
            return np.nansum(cells, axis=2, keepdims=True) if detector.is_temporal else cells

        if self.weights is None:
            return replace(self, counts=joined(self.counts), edges=edges, merged=merged)
        missing = np.isnan(self.counts + self.weights)
        counts, weights = (joined(np.where(missing, 0, cells)) for cells in (self.counts, self.weights))
        return replace(self, counts=counts, weights=weights, edges=edges, merged=merged)

    def categories(self, ordered: bool) -> list[str]:
        """Of all streams. Numbers are in their own order, and those that are equal are one category."""
        names = {values[0] for strata in self.cells.by_stream().values() for values in strata}
        if ordered and (text := [name for name in names if parse_number(name) is None]):
            raise InputError(f"the category {min(text)!r} is not a number, which the ordinal model needs for its order")
        if len(found := sorted(set(map(_category, names)), key=lambda c: (parse_number(c) or 0, c))) > MAX_CATEGORIES:
            raise InputError(f"there are {len(found):,} categories, and the limit is {MAX_CATEGORIES}")
        return found


def fit_models(table: StudyTable, detector: CircleSettings, context: Context) -> tuple[list[ProbabilityModel], str]:
    """The models, and a sentence about any cases where nobody is at risk."""
    fitted, problem = [], ""
    for strata in table.cells.by_stream().values():
        positions = list(strata.values())
        counts = table.counts[:, positions]
        weights = counts[:0] if table.weights is None else table.weights[:, positions]
        if detector.score == "kulldorff":
            problem = problem or _without_people(counts, weights, list(strata), table, detector)
            fitted.append(_poisson(counts, weights, detector, context))
        elif detector.score == "permutation":
            fitted.append(models.Permutation(counts, models.WEEK if detector.weekdays else 1))
        elif detector.score == "bernoulli":
            fitted.append(models.Bernoulli(counts, weights))
        elif detector.has_values:
            fitted.append(_of_values(table, strata, detector))
        else:
            categories = table.categories(ordered=detector.score == "ordinal")
            by_category = np.zeros((len(counts), len(categories), counts.shape[2]))
            for stratum, (name,) in enumerate(strata):
                by_category[:, categories.index(_category(name))] += counts[:, stratum]
            fitted.append((models.Ordinal if detector.score == "ordinal" else models.Multinomial)(by_category))
    if problem and context.once and context.geography.censuses:
        raise InputError(f"monitor {context.monitor.name!r}: {problem}")
    return fitted, problem


def _poisson(counts: Floats, weights: Floats, detector: CircleSettings, context: Context) -> ProbabilityModel:
    if detector.trend == "stratified":
        return models.TimeStratified(counts, weights)
    if isinstance(detector.trend, float):
        years = (np.arange(len(counts)) - len(counts) / 2) * context.monitor.slice.ms / YEAR
        weights = weights * np.exp(np.clip(np.log1p(detector.trend / 100) * years, -200, 200))[:, None, None]
    return models.Poisson(counts, weights, detector.trend == "loglinear", models.WEEK if detector.weekdays else 1)


def _without_people(
    counts: Floats, weights: Floats, strata: list[tuple[str, ...]], table: StudyTable, detector: CircleSettings
) -> str:
    if not (lost := np.argwhere((counts > 0) & ~models.can_have_cases(weights))).size:
        return ""
    _, stratum, place = lost[0]
    if any(strata[stratum]) and not weights[:, stratum].any():
        return f"there are cases but no people with the covariates {' '.join(strata[stratum])}"
    where = "" if detector.is_temporal else f" at {table.cells.places.names[place]!r}"
    return f"there are cases{where} at a time when there is no population"


def _of_values(table: StudyTable, strata: dict[tuple[str, ...], int], detector: CircleSettings) -> ProbabilityModel:
    """A record stands for `count` individuals with its `value`. One without a value is missing."""
    records = Batch.concat(table.individuals)
    slices = np.repeat(np.arange(len(table.individuals)), list(map(len, table.individuals)))
    stratum, place = np.divmod(table.cells.locate(records), len(table.cells.places))
    values = records.numbers["value"]
    counts = np.where(np.isin(stratum, list(strata.values())) & np.isfinite(values), np.nan_to_num(records.count), 0)
    if (counts % 1).any() or counts.sum() > MAX_INDIVIDUALS:
        raise InputError(f"`score: {detector.score}` needs whole counts of at most {MAX_INDIVIDUALS:,} individuals")
    rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    cells = np.maximum(slices + 1 - table.merged, 0) * table.counts.shape[2] + (0 if detector.is_temporal else place)
    people = Individuals(cells[rows], len(table.counts), table.counts.shape[2])
    if not len(people):
        raise InputError(f"`score: {detector.score}` needs records with a `value`, in every stream")
    if detector.score == "normal":
        return models.Normal(people, values[rows])
    if unknown := [flag for (flag,) in strata if _category(flag).lower() not in _CENSORED]:
        raise InputError(f"`censored` is {unknown[0]!r}, but must be 0 or 1")
    if values[rows].min() <= 0:
        raise InputError(f"a survival time is {values[rows].min():g}, but must be above zero")
    ended = [position for (flag,), position in strata.items() if not _CENSORED[_category(flag).lower()]]
    return models.Exponential(people, values[rows], np.isin(stratum[rows], ended).astype(np.float64))


def _category(name: str) -> str:
    return name if (number := parse_number(name)) is None else f"{number:.15g}"
