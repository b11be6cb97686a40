"""Finds totals among the records: rows that add up other rows, and counts that add up over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamscan.arrays import Floats
from streamscan.config.units import DAY, Duration
from streamscan.inference import patterns
from streamscan.inference.choices import Question
from streamscan.ingest.batch import Batch, Labels
from streamscan.ingest.names import listed, names_a_total

_MOST_CELLS = 2_000_000
_MOST_LEVELS = 10


def find_summing_rows(
    records: Batch, columns: Mapping[str, str], stated: Mapping[str, Any], source: str
) -> tuple[dict[str, Any], Batch]:
    """The `stated` tests of `where` with those that leave such rows out, and the records that remain.

    `columns` gives the heading of each label.
    """
    where = dict(stated)
    # A column of levels, such as nation and region, comes first: it removes all subtotals at once.
    for field in sorted(columns, key=lambda field: len(records.labels[field].names)):
        labels, column = records.labels[field], columns[field]
        table = _by_time_and_label(records, labels)
        sums = dict(patterns.find_sums(table)) | dict.fromkeys(_coarser(table, labels) + _named(table, labels), True)
        names = [labels.names[code] for code in sorted(sums)]
        test = {"not": names[0] if len(names) == 1 else names}
        if not all(sums.values()):
            readings = {
                "it stands beside them": {"where": where | {column: labels.names} if where else {}},
                "it includes them, so leave it out": {"where": where | {column: test}},
            }
            raise Question(source, f"under {column!r}, {listed(names)} is always about the sum of the others", readings)
        if names:
            where[column] = test
            records = records[~np.isin(labels.codes, list(sums))]
    return where, records


def _by_time_and_label(records: Batch, labels: Labels) -> Floats:
    width = len(labels.names)
    times = np.unique(records.time, return_inverse=True)[1]
    times -= max(0, times.max() + 1 - max(20, _MOST_CELLS // width))  # the latest, since feeds often start at zero
    kept = times >= 0
    cells = np.bincount(
        (times * width + labels.codes)[kept], np.nan_to_num(records.count[kept]), (times.max() + 1) * width
    )
    return cells.reshape(-1, width).astype(float)


def _coarser(table: Floats, labels: Labels) -> list[int]:
    """Labels whose rows come to the same sums as another's far more numerous rows."""
    rows = np.bincount(labels.codes, minlength=len(labels.names))
    finest = int(rows.argmax())
    if len(rows) > _MOST_LEVELS:
        return []
    fewer = np.flatnonzero((rows > 0) & (2 * rows <= rows[finest])).tolist()
    return [code for code in fewer if patterns.adds_up(table[:, code], table[:, finest])]


def _named(table: Floats, labels: Labels) -> list[int]:
    """A total that is called one need not be exact: small counts are withheld, and some have no known place."""
    sums = table.sum(axis=0)
    named = [code for code, name in enumerate(labels.names) if names_a_total(name) and sums[code]]
    others = np.delete(sums, named)
    if np.count_nonzero(others) < 2:
        return []
    return [code for code in named if sums[code] > max(others.max(), 0.3 * others.sum())]


def are_running_totals(records: Batch, slice_: Duration, named: bool, stream_column: str | None, source: str) -> bool:
    """`named` says that the heading calls them cumulative."""
    series = patterns.group_codes([labels.codes for labels in records.labels.values()], len(records))
    order = np.lexsort((records.count, records.time, series))
    records, series = records[order], series[order]
    streams = records.labels["stream"]
    parts = {name: streams.codes == code for code, name in enumerate(streams.names[:100])}
    running = [name for name, rows in parts.items() if patterns.accumulates(records.count[rows], series[rows]) == "yes"]
    plain = [name for name, rows in parts.items() if patterns.falls_often(records.count[rows], series[rows])]
    if stream_column and running and (plain := [name for name in plain if name not in running]):
        readings: dict[str, dict[str, Any]] = {
            "the running totals": {"cumulative": True, "where": {stream_column: running}},
            "the others": {"cumulative": False, "where": {stream_column: {"not": running}}},
        }
        raise Question(source, f"{listed(running, 3)} are running totals, but {listed(plain, 3)} are not", readings)
    verdict = patterns.accumulates(records.count, series)
    if named:
        return verdict != "no" or not patterns.falls_often(records.count, series)
    # From year to year, and often from month to month, growth outweighs noise.
    if verdict == "no" or slice_.ms > 100 * DAY:
        return False
    if verdict == "maybe" or slice_.ms >= 28 * DAY:
        readings = {"each is a new count": {"cumulative": False}, "each is the total so far": {"cumulative": True}}
        raise Question(source, "the counts hardly ever fall, so they may be running totals", readings)
    return True
