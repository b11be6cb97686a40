"""Chooses what to watch from the table of evidence, or asks."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.inference import patterns
from streamscan.inference.choices import Question, Readings
from streamscan.inference.evidence import ColumnEvidence
from streamscan.inference.fields import MOST_STREAMS
from streamscan.inference.rows import Rows
from streamscan.inference.sample import Sample
from streamscan.ingest.names import is_usual_name, likely_columns, listed, words

_MOST_OFFERED = 12
_EVENTS: Readings = {"each row is one event": {"fields.count": ""}}


class Interpretation(NamedTuple):
    measure: Literal["count", "value", "proportion"]
    columns: list[str]
    """None where each row is one event. For a proportion, the numerator and the denominator."""
    wide: Literal["location", "stream"] | None = None
    """What the headings are, if several columns are watched."""


def choose_reading(
    sample: Sample, rows: Rows, table: dict[str, ColumnEvidence], given: Mapping[str, Any]
) -> Interpretation:
    """`given` holds the keys that the user has set."""
    columns, measure = list(table.values()), given.get("measure")
    if measure == "proportion" or sample.given.get("total"):
        return _wanted_proportion(sample, columns)
    if measure == "value":
        return _measurements(sample, columns)
    if own := [name for name in sample.own("count") if name not in table or table[name].kind != "row number"]:
        return Interpretation("count", own)
    if not rows.tabulated:
        return _of_events(sample, rows, columns, may_measure=not measure)
    counts = _counts(columns)
    if measure != "count" and (pair := _proportion(sample, counts, columns)):
        return Interpretation("proportion", [column.name for column in pair])
    reading = _of_table(sample, counts, columns)
    if reading.wide and given.get("format", {}).get("wide") == "none":
        offer = _as_measurements if reading.measure == "value" else _as_counts
        raise Question(sample.source, "only one column can be watched", offer([table[n] for n in reading.columns]))
    uneven = reading.columns and not rows.one_to_a_slice()
    if (
        uneven
        and not measure
        and all(table[name].naming < 2 and table[name].kind == "count" for name in reading.columns)
    ):
        return reading._replace(measure="value")  # a mean, unlike a sum, is the same however many fall in a slice
    return reading


def _of_events(sample: Sample, rows: Rows, columns: list[ColumnEvidence], may_measure: bool) -> Interpretation:
    """Most numbers on an event are details of it. A few say how many events the row stands for."""
    # Nobody writes mostly rows that stand for no event: those are injuries in crashes, and the like.
    weights = [c for c in _by_name(_of_kind(columns, "count")) if c.naming == 3 or np.median(c.known) > 0]
    for column in weights:
        if column.naming == 3 or (rows.shared and (column.naming == 2 or is_usual_name("count", column.name))):
            return Interpretation("count", [column.name])
    named = [column for column in weights if column.naming]
    if named and rows.step and rows.step.ms >= DAY and "lat" not in sample.fields:
        if np.median(named[0].known) == 1:  # as in a list of cases in which like ones share a row
            return Interpretation("count", [named[0].name])
        raise Question(sample.source, "a row could be one event, or stand for several", _EVENTS | _as_counts(named))
    # Positions and descriptions mark events, such as earthquakes. A sensor's rows hold little but numbers.
    if not may_measure or "lat" in sample.fields or sum(not sample.is_numeric(name) for name in sample.spare) > 1:
        return Interpretation("count", [])
    for column in _of_kind(columns, "count", "measurement", "rate", "average"):
        persistence = patterns.persistence(column.values, rows.series)
        if persistence > 0.6 and (column.says("reading") or not column.whole):
            return _measurements(sample, columns)
        if column.says("reading"):
            readings = _as_measurements([column]) | (_as_counts([column]) if column.whole else {}) | _EVENTS
            raise Question(
                sample.source, f"the times are uneven, so {column.name!r} may or may not be what to watch", readings
            )
    return Interpretation("count", [])


def _counts(columns: list[ColumnEvidence]) -> list[ColumnEvidence]:
    """Running totals stand in where no column has the new counts."""
    counts, running = _of_kind(columns, "count"), _of_kind(columns, "running total")
    if any(column.naming > 1 for column in counts):
        counts = [column for column in counts if column.naming or not (column.fixed or column.binary)]
    if running and _best_naming(running) > max(1, _best_naming(counts)) and not _differences_among(running, counts):
        return running
    if len(running) > 2 * len(counts):  # a place with a case or two shows no sign of accumulating
        return [column for column in columns if column in running or (column in counts and _never_falls(column))]
    return counts


def _differences_among(running: list[ColumnEvidence], counts: list[ColumnEvidence]) -> bool:
    return any(np.mean(np.diff(total.values) == new.values[1:]) > 0.8 for total in running for new in counts)


def _never_falls(column: ColumnEvidence) -> bool:
    return not (np.diff(column.values)[patterns.successions(column.rows.series)] < 0).any()


def _proportion(
    sample: Sample, counts: list[ColumnEvidence], columns: list[ColumnEvidence]
) -> tuple[ColumnEvidence, ColumnEvidence] | None:
    """A column holds their ratio, or one of two is named as the whole and is never the smaller."""
    by_name = {column.name: column for column in columns}
    pairs = [(by_name[a], by_name[b]) for a, b in dict.fromkeys(c.sources for c in columns if len(c.sources) == 2)]
    if len(counts) == 2 and not pairs:
        part, whole = sorted(counts, key=lambda column: np.nansum(column.values))
        if whole.says("denominator") and not part.says("denominator") and not (part.values > whole.values).any():
            pairs = [(part, whole)]
    # Deaths among cases are a ratio too, but the cases are no mere denominator.
    pairs = [(part, whole) for part, whole in pairs if whole.says("denominator") or whole.naming < 2]
    paired = {column.name for pair in pairs for column in pair}
    if not pairs or any(column.naming == 3 for column in counts if not paired & {column.name, *column.sources}):
        return None
    if len(pairs) > 1 and len(sums := [pair for pair in pairs if pair[0].kind == "sum"]) == 1:
        return sums[0]
    if len(pairs) > 1:
        readings: Readings = {
            f"{part.name!r} out of {whole.name!r}": {
                "measure": "proportion",
                "fields.count": part.name,
                "fields.total": whole.name,
            }
            for part, whole in pairs[:_MOST_OFFERED]
        }
        raise Question(sample.source, "it holds several proportions", readings)
    return pairs[0]


def _wanted_proportion(sample: Sample, columns: list[ColumnEvidence]) -> Interpretation:
    """The user asks for one, and may have named one of its columns."""
    counts = _counts(columns)
    if not sample.columns_of("count", "total") and (pair := _proportion(sample, counts, columns)):
        return Interpretation("proportion", [column.name for column in pair])
    for field in ("count", "total"):
        sample.take(field, ())
    lacking = [field for field in ("count", "total") if field not in sample.fields]
    rest = sorted((c for c in counts if c.name in sample.spare), key=lambda column: np.nansum(column.values))
    if lacking and len(lacking) != len(rest):
        raise InputError(
            f"{sample.source}: a proportion needs a column of counts and one of totals; name them with "
            f"--set fields.count=COLUMN --set fields.total=COLUMN, among {listed(sample.labels, 40)}"
        )
    found = sample.fields | {field: column.name for field, column in zip(lacking, rest, strict=False)}
    return Interpretation("proportion", [found["count"], found["total"]])


def _of_table(sample: Sample, counts: list[ColumnEvidence], columns: list[ColumnEvidence]) -> Interpretation:
    # What was worked out from the counts says nothing new. Any other column shows that they are not all of a kind.
    others = [c for c in _of_kind(columns, "measurement", "rate") if not c.sources]
    measured = [c for c in columns if c in counts or c.kind == "measurement"]
    leads = bool(measured) and measured[0].kind == "measurement" and not measured[0].naming
    if not counts or (_best_naming(counts) == 0 and (leads or len(others) > 2 * len(counts))):
        fractional_totals = [column for column in _by_name(others) if column.naming == 3 and column.kind != "rate"]
        return (
            Interpretation("count", [fractional_totals[0].name])
            if fractional_totals
            else _measurements(sample, columns)
        )
    if all(column.says("reading") and not is_usual_name("value", column.name) for column in counts):
        return _measurements(sample, columns)
    sums = _of_kind(columns, "sum")
    rated = [c for c in counts + sums if any(r.kind == "rate" and c.name in r.sources[:1] for r in columns)]
    named = [c for c in _by_name(counts + sums) if c.naming > 1 or is_usual_name("count", c.name)]
    named = _of_kind(named, "sum")[:1] or [column for column in named if not column.says("denominator")] or named
    values = [column for column in counts if is_usual_name("value", column.name)]
    field = _field_of_headings(sample, counts)
    if others or rated or values or not field:
        counts = (named if field else named[:1]) or values[:1] or rated or counts
        if len(counts) > 1 and not (field and (named or rated)):
            readings = _as_measurements(others[:3])
            if field:
                headings = [column.name for column in counts]
                readings["all of the counts, each by itself"] = {"format.wide": "stream", "format.columns": headings}
            raise Question(sample.source, "several columns could hold the counts", readings | _as_counts(counts + sums))
    return _watching("count", counts, _field_of_headings(sample, counts))


def _measurements(sample: Sample, columns: list[ColumnEvidence]) -> Interpretation:
    found = (
        [column for column in columns if is_usual_name("value", column.name)][:1]
        or _of_kind(columns, "measurement", "rate", "count")
        or _of_kind(columns, "average")
    )
    if not found:
        return Interpretation("count", [])
    free = [field for field in ("stream", "location") if field not in sample.fields]
    if len(found) > 1 and not free:
        raise Question(sample.source, "several columns could hold the measurements", _as_measurements(found))
    # The places of a stream share a scale, which columns in different units do not.
    as_streams = len(found) <= MOST_STREAMS and not ("location" in free and _are_alike(found))
    return _watching("value", found, "stream" if "stream" in free and as_streams else "location")


def _are_alike(columns: list[ColumnEvidence]) -> bool:
    """Whether they could be one quantity at several places: all about as large, and about as variable."""
    low, middle, high = np.array([np.percentile(column.known, [25, 50, 75]) for column in columns]).T
    return all(0 < sizes.max() <= 3 * sizes.min() for sizes in (np.abs(middle), high - low))


def _field_of_headings(sample: Sample, counts: list[ColumnEvidence]) -> Literal["location", "stream"] | None:
    """Places add up, and streams do not. So headings are places only if nothing shows that they count unlike things."""
    if "stream" in sample.fields:
        return None if "location" in sample.fields else "location"
    steady = {patterns.is_steadier_than_counts(column.values, column.rows.series) for column in counts[:MOST_STREAMS]}
    unlike = likely_columns("count", (column.name for column in counts)) or (len(steady) > 1 and len(counts) < 6)
    return "stream" if unlike or "location" in sample.fields else "location"


def _watching(
    measure: Literal["count", "value"], columns: list[ColumnEvidence], wide: Literal["location", "stream"] | None
) -> Interpretation:
    return Interpretation(measure, [column.name for column in columns], wide if len(columns) > 1 else None)


def _of_kind(columns: Iterable[ColumnEvidence], *kinds: str) -> list[ColumnEvidence]:
    return [column for column in columns if column.kind in kinds]


def _best_naming(columns: Iterable[ColumnEvidence]) -> int:
    return max((column.naming for column in columns), default=0)


def _by_name(columns: list[ColumnEvidence]) -> list[ColumnEvidence]:
    """The likeliest to hold the counts come first."""
    ranks = {name: rank for rank, name in enumerate(likely_columns("count", (column.name for column in columns)))}
    return sorted(columns, key=lambda c: (not c.naming, "new" not in words(c.name), ranks.get(c.name, len(ranks))))


def _as_counts(columns: list[ColumnEvidence]) -> Readings:
    return {f"counts in {_shown(c)}": {"fields.count": c.name} for c in columns[:_MOST_OFFERED]}


def _as_measurements(columns: list[ColumnEvidence]) -> Readings:
    offered = columns[:_MOST_OFFERED]
    return {f"measurements in {_shown(c)}": {"measure": "value", "fields.value": c.name} for c in offered}


def _shown(column: ColumnEvidence) -> str:
    return f"{column.name!r} ({column.known.min():,.10g} to {column.known.max():,.10g})"
