"""SaTScan's case files as a feed, for the commands that read any feed."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from streamscan.arrays import Floats, Ints, distinct_rows
from streamscan.config.monitor import MonitorSettings
from streamscan.config.study import SatscanFile
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch, Labels
from streamscan.ingest.satscan.cases import CaseList, read_data_sets
from streamscan.ingest.satscan.population import read_censuses

MAX_EXPECTED_ROWS = 20_000_000
_UNITS = ("Y", "M", "D")  # NumPy's names for a date of one, two and three parts


def read_cases(path: Path, settings: MonitorSettings) -> tuple[pa.Table, list[str]]:
    """A row per line, and notes. With the monitor's `population`, also a row of expected cases per place and period."""
    cases = read_data_sets(path, settings)
    records = cases.records
    unadjusted = any(getattr(d, "score", None) == "permutation" and not d.label_fields() for d in settings.detectors)
    if unadjusted and _covariates(records, settings) and not settings.data_sets:
        raise InputError(
            f"{path}: it has covariates, which `score: permutation` cannot adjust for unless they are named, as in "
            "`covariates: [covariate1]` on a `circle`; or set `format: {covariates: false}` to ignore them"
        )
    table = _as_table(records)
    if settings.population:
        expected = _expected(cases, settings.population, settings)
        table = pa.concat_tables([table, _as_table(expected)], promote_options="default")
    return table, cases.notes


def _as_table(records: Batch) -> pa.Table:
    days, day = np.unique(records.time // DAY, return_inverse=True)
    labels = {"time": Labels(day, days.astype("datetime64[D]").astype(str).tolist()), **records.labels}
    texts = {
        name: pa.array(own.names).take(own.codes)
        for name, own in labels.items()
        if own.names != [""] or name != "stream"
    }
    return pa.table(texts | {"count": records.count} | records.numbers)


def _covariates(records: Batch, settings: MonitorSettings) -> list[Labels]:
    columns = [labels for name, labels in records.labels.items() if name not in ("stream", "location")]
    return columns if settings.format.covariates else []


def _expected(cases: CaseList, path: Path, settings: MonitorSettings) -> Batch:
    """Each category's cases, shared out among places and periods by person-days."""
    records = cases.records
    days = (records.time // DAY).astype("datetime64[D]")
    periods = days.astype(f"datetime64[{_UNITS[cases.precision - 1]}]")
    edges: Ints = np.arange(periods.min(), periods.max() + 2).astype("datetime64[D]").astype(np.int64)
    censuses = read_censuses(SatscanFile(path=path), settings.format.encoding, days[0].item())
    if len(censuses.places) * len(edges) > MAX_EXPECTED_ROWS:
        raise InputError(f"{path}: its places times the cases' dates are more than {MAX_EXPECTED_ROWS:,}")
    width = len(censuses.categories[0]) if settings.format.covariates else 0
    if width > len(columns := _covariates(records, settings)[:width]):
        raise InputError(f"{path}: it has covariates that the cases lack; `format: {{covariates: false}}` ignores them")
    if unknown := set(records.labels["location"].names) - set(censuses.places):
        raise InputError(f"{path}: it has no population for {min(unknown)!r}, which has cases")
    examples, category = distinct_rows([column.codes for column in columns], len(records))
    spans: Floats = np.column_stack([edges[:-1], edges[1:]]).astype(np.float64)
    expected = np.zeros((len(spans), len(censuses.places)))
    for example, total in zip(examples, np.bincount(category, records.count), strict=True):
        values = tuple(column.names[column.codes[example]] for column in columns)
        lived = censuses.person_days(spans, [values], censuses.places)[:, 0]
        if not lived.any():
            raise InputError(
                f"{path}: there are cases but no people" + f" with covariates {' '.join(values)}" * bool(width)
            )
        expected += total * lived / lived.sum()
    period, place = np.indices(expected.shape).reshape(2, -1)
    labels = {"location": Labels(place, censuses.places)}
    return Batch(edges[period] * DAY, np.zeros(expected.size), labels, {"expected": expected.ravel()})
