"""The main result file, for people to read. Programs read the files in columns."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from streamscan.errors import printable
from streamscan.scans.study.analysis import Cylinder
from streamscan.studies.satscan.columns import MISSING, Cells, ResultColumns

_LABELS = {
    "LOC_ID": "Central location",
    "LATITUDE": "Latitude",
    "LONGITUDE": "Longitude",
    "X": "X",
    "Y": "Y",
    "RADIUS": "Radius",
    "E_MINOR": "Semi-minor axis",
    "E_MAJOR": "Semi-major axis",
    "E_ANGLE": "Angle in degrees",
    "E_SHAPE": "Ratio of the axes",
    "SPAN": "Span",
    "START_DATE": "First day",
    "END_DATE": "Last day",
    "POPULATION": "Population",
    "OBSERVED": "Observed",
    "EXPECTED": "Expected",
    "ODE": "Observed / expected",
    "REL_RISK": "Relative risk",
    "PCT_CASES": "Percent of those inside",
    "MEAN_IN": "Mean inside",
    "MEAN_OUT": "Mean outside",
    "VARIANCE": "Variance",
    "STD": "Standard deviation",
    "LLR": "Log likelihood ratio",
    "TEST_STAT": "Test statistic",
    "P_VALUE": "P-value",
    "GBL_PVALUE": "Gumbel p-value",
    "RECURR_INT": "Recurrence interval in days",
}
_INDENT = 32


def summary(heading: Sequence[str], columns: ResultColumns | None, clusters: list[Cylinder], notes: list[str]) -> str:
    lines = list(heading)
    if columns:
        lines += _data(columns)
        for rank, cluster in enumerate(clusters, 1):
            lines += ["", f"CLUSTER {rank}", *_cluster(columns, rank, cluster)]
    if not clusters:
        lines += ["", "No cluster was found."]
    if notes:
        lines += ["", "NOTES", *(f"  {note}" for note in notes)]
    return "".join(f"{printable(line)}\n" for line in lines)


def _data(columns: ResultColumns) -> Iterator[str]:
    result, maxima = columns.result, columns.result.maxima
    yield from (result.about, "", "DATA", _line("Locations", f"{len(result.places):,}"))
    yield _line("Time intervals", f"{result.scan.slices:,}")
    for stream, model in zip(result.streams, result.models, strict=True):
        of_people = columns.has_categories or columns.score == "normal"
        total = model.at_risk.sum() if of_people else model.observed[:, 0].sum()
        yield _line(("Individuals" if of_people else "Cases") + f" in {stream}" * bool(stream), f"{total:,.0f}")
        if result.detector.trend == "loglinear":
            yield _line("Fitted trend", f"{np.expm1(getattr(model, 'slope', 0)):+.3%} for each time interval")
    if maxima:
        count, ranked = len(maxima.scores), np.sort(maxima.scores)[::-1]
        yield _line("Replicates", f"{count:,}" + ", and then stopped early" * maxima.stopped_early)
        for level in (0.05, 0.01, 0.001):
            if (rank := int(level * (count + 1) + 1e-9)) and not maxima.stopped_early:
                yield _line(f"Critical value for {level}", f"{ranked[rank - 1]:.6f}")


def _cluster(columns: ResultColumns, rank: int, cluster: Cylinder) -> Iterator[str]:
    result = columns.result
    names = textwrap.wrap(", ".join(result.names(cluster.places)) or "all", 88, break_on_hyphens=False)
    yield from (_line("Locations" * (not index), text) for index, text in enumerate(names))
    if columns.score != "multinomial":
        yield _line("Direction", "high" if cluster.sign > 0 else "low")
    yield from _labelled(next(columns.cluster(rank, cluster)))
    if result.maxima:
        yield _line(
            "Monte Carlo rank", f"{result.maxima.reaching(cluster.score) + 1} of {len(result.maxima.scores) + 1}"
        )
    categories = result.table.categories(ordered=False) if columns.has_categories else []
    for row in () if columns.has_amounts else columns.cases(rank, cluster):
        if row["OBSERVED"] != MISSING:
            part = [
                result.streams[int(row["DATASET"]) - 1],
                categories and f"category {categories[int(row['CATEGORY']) - 1]}",
            ]
            yield f"  In {', '.join(map(str, filter(None, part)))}:"
            yield from _labelled(row, "  ")


def _labelled(row: Cells, indent: str = "") -> Iterator[str]:
    return (_line(indent + label, row[name]) for name, label in _LABELS.items() if name in row)


def _line(label: str, text: str) -> str:
    return f"  {label} ".ljust(_INDENT) + text
