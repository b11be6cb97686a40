"""The table of evidence: what each column of numbers is, by its values and by its name."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Literal

import numpy as np

from streamscan.arrays import Floats
from streamscan.config.units import HOUR
from streamscan.inference import patterns
from streamscan.inference.rows import Rows
from streamscan.inference.sample import Sample
from streamscan.ingest.decoding.chunk import simplified
from streamscan.ingest.names import CALENDAR_PARTS, TOTALS, says, words

Kind = Literal[
    "row number", "code", "part of the date", "position", "attribute", "flag", "average", "rate", "sum",
    "measurement", "running total", "count",
]  # fmt: skip

_MOST_COMPARED = 40  # columns; the work grows with the cube
_COMPARED_ROWS = 600
_CODE_ENDINGS = {"id", "no", "nr", "num", "number", "key", "code"}
_PER_TIME = re.compile(r"per[\W_]*(second|sec|minute|min|hour|day|week|month|year)", re.IGNORECASE)


@dataclass(eq=False)
class ColumnEvidence:
    """About one column."""

    name: str
    sample: Sample
    rows: Rows
    heading: str
    """The name, or nothing if it is one of a set of abbreviations: among those, ID is Idaho."""
    kind: Kind = "count"
    sources: tuple[str, ...] = ()
    """The columns that it was worked out from."""

    @cached_property
    def values(self) -> Floats:
        """In the order of `rows`."""
        return self.sample.numbers(self.name)[self.rows.index]

    @cached_property
    def known(self) -> Floats:
        return self.values[np.isfinite(self.values)]

    @cached_property
    def whole(self) -> bool:
        """A few may be negative, as corrections are."""
        return bool(np.mean(self.known % 1 != 0) <= 0.02 and np.mean(self.known < 0) <= 0.1)

    @cached_property
    def rounding(self) -> float:
        """Half of the last digit that is written."""
        scaled = (self.known[:_COMPARED_ROWS] * 10**digits for digits in range(6))
        return 0.5 / 10 ** next((n for n, x in enumerate(scaled) if np.allclose(x, np.rint(x), rtol=0, atol=1e-4)), 6)

    @cached_property
    def fixed(self) -> bool:
        return patterns.is_fixed(self.values, self.rows.series)

    @cached_property
    def binary(self) -> bool:
        return bool(np.isin(self.known, (0, 1)).all())

    @cached_property
    def naming(self) -> int:
        """How plainly the heading says that these are counts: 3 for `cases`, 2 for `calls`, 1 for `total`, or 0."""
        return next((3 - n for n, hint in enumerate(("count", "events", "amount")) if self.says(hint)), 0)

    def says(self, hint: str) -> bool:
        return says(self.heading, hint)

    def is_named(self, *names: str) -> bool:
        return simplified(self.heading) in names


def _numbers_the_rows(column: ColumnEvidence) -> bool:
    in_file_order = column.values[np.argsort(column.rows.index)]
    serial = len(in_file_order) >= 20 and np.mean(np.abs(np.diff(in_file_order)) == 1) == 1
    return column.is_named("row", "index", "unnamed:0") or bool(serial and np.ptp(in_file_order) >= 19)


def _is_named_as_code(column: ColumnEvidence) -> bool:
    """`Number` alone may be a count, but not `Case Number`. `Zip 10001` heads the counts of one place."""
    parts = words(column.heading)
    if not parts or re.search(r"\d{3}", column.heading):
        return False
    unique = len(np.unique(column.known)) >= 0.95 * len(column.known)
    ending = parts[-1] in _CODE_ENDINGS and (unique or len(parts) > 1 or column.says("code"))
    return ending or (column.naming < 2 and (column.says("postal") or parts[0] in ("id", "code")))


def _looks_like_code(column: ColumnEvidence) -> bool:
    """Leading zeros; or a few values that recur with nothing between them; or five digits that hardly differ."""
    if not column.whole or column.naming or not len(column.known):
        return False
    if np.mean([bool(re.fullmatch(r"0\d+", text)) for text in column.sample.filled(column.name)[:300]]) > 0.02:
        return True
    distinct = np.unique(column.known).astype(np.int64)
    if not 3 <= len(distinct) <= len(column.known) / 5 or distinct[0] < 0:
        return False
    gaps = np.diff(distinct)
    scattered = np.median(gaps) >= 5 * np.gcd.reduce(gaps) and np.median(gaps) >= 10
    erratic = patterns.persistence(column.values, column.rows.series) < 0.3
    return erratic and bool(scattered or (distinct[0] >= 10_000 and column.known.std() < 30))


def _is_part_of_date(column: ColumnEvidence) -> bool:
    if column.is_named(*CALENDAR_PARTS) or (words(column.heading)[-1:] == ["year"] and not column.naming):
        return True
    time = column.rows.time
    month, day = (time.astype("datetime64[ms]").astype(f"datetime64[{unit}]").astype(np.int64) for unit in "MD")
    parts = (1970 + month // 12, month % 12, month % 12 // 3, (day + 3) % 7, (day + 4) % 7, time // HOUR % 24)
    repeated = any(
        np.mean(column.values == part + first) > 0.95
        for part in parts
        if np.ptp(part) or part[0] > 24
        for first in (0, 1)
    )
    as_epoch = (np.abs(column.values - time / 1000) < 1e6) & (time > 1e11)
    return not column.naming and (repeated or bool(as_epoch.mean() > 0.9))


def _is_attribute(column: ColumnEvidence) -> bool:
    """Such as a population. A rare count may well stay at 0 or 1, but no count stays at 5,000."""
    named = column.says("population") and column.naming < 2 and not column.says("rate")
    telling = column.known.max() > 20 or len(np.unique(column.known)) > 2
    return named or column.is_named("age", "sex") or (column.fixed and column.naming < 2 and telling)


def _is_flag(column: ColumnEvidence) -> bool:
    """Counts that were 1 this often would sometimes be 2."""
    if not column.binary or column.naming:
        return False
    expected_twos = column.known.sum() ** 2 / 2 / len(column.known)
    # Among many columns of rare counts, one would lack them by luck.
    return column.says("flag") or (not column.fixed and expected_twos > 3 + np.log(len(column.sample.labels)))


def _is_named_as_rate(column: ColumnEvidence) -> bool:
    percent = "%" in column.heading or any(text.endswith("%") for text in column.sample.filled(column.name)[:20])
    return percent or says(_PER_TIME.sub("", column.heading), "rate")


def _is_running(column: ColumnEvidence) -> bool:
    # A meter's reading has fractions too, but does not climb in even steps as a drifting measurement may.
    ramp = not column.whole and 2 * np.sum(np.abs(np.diff(column.known, 2)) < 2 * column.rounding) > len(column.known)
    verdict = patterns.accumulates(column.values, column.rows.series) if column.rows.tabulated and not ramp else "no"
    return verdict == "yes" or column.says("running") or (verdict == "maybe" and column.says("amount"))


_RULES: tuple[tuple[Kind, Callable[[ColumnEvidence], bool]], ...] = (
    ("part of the date", _is_part_of_date),
    ("position", lambda column: column.says("position") or (column.is_named("x", "y") and not column.whole)),
    ("code", _is_named_as_code),
    ("average", lambda column: column.says("average")),
    ("rate", _is_named_as_rate),
    ("row number", _numbers_the_rows),
    ("attribute", _is_attribute),
    ("flag", _is_flag),
    ("running total", _is_running),
    ("code", _looks_like_code),
    ("measurement", lambda column: not column.whole),
)
"""The first that holds gives a column its kind. With none, it is a count."""


def examine(sample: Sample, rows: Rows) -> dict[str, ColumnEvidence]:
    """A line for each column of numbers that no field has taken."""
    names = [name for name in sample.spare if name not in rows.keys and sample.is_numeric(name)]
    short = Counter(len(name) for name in names if name.isupper() and len(name) <= 3)
    table = {n: ColumnEvidence(n, sample, rows, "" if n.isupper() and short[len(n)] > 2 else n) for n in names}
    table = {name: column for name, column in table.items() if len(column.known)}
    for column in table.values():
        column.kind = next((kind for kind, holds in _RULES if holds(column)), "count")
    if rows.tabulated:
        if len(table) <= _MOST_COMPARED:
            _find_derived(list(table.values()), rows)
        for kind in ("count", "running total"):
            _find_sums([column for column in table.values() if column.kind == kind])
    return table


def _find_derived(columns: list[ColumnEvidence], rows: Rows) -> None:
    counts = [column for column in columns if column.kind == "count"]
    if not counts:
        return
    # Feeds often start with a long run of zeros, which would agree with anything.
    busy = np.flatnonzero(np.nansum([column.values for column in counts], axis=0))
    start = int(busy[len(busy) // 2]) if len(busy) > 2 * _COMPARED_ROWS else 0
    part = slice(start, start + _COMPARED_ROWS)
    series = rows.series[part]
    for column in (column for column in columns if column.kind in ("count", "measurement", "average", "rate")):
        values, rounding = column.values[part], column.rounding
        others = {other.name: other.values[part] for other in counts if other is not column}
        if found := [n for n, of in others.items() if patterns.is_moving_average(values, of, series, rounding)]:
            column.kind, column.sources = "average", (found[0],)
        elif column.kind == "count":
            continue
        elif pairs := [
            (a, b) for a, b in permutations(others, 2) if patterns.is_ratio(values, others[a], others[b], rounding)
        ]:
            column.kind, column.sources = "rate", pairs[0]
        elif found := [name for name, of in others.items() if patterns.is_multiple(values, of, series, rounding)]:
            column.kind, column.sources = "rate", (found[0],)


def _find_sums(columns: list[ColumnEvidence]) -> None:
    if len(columns) < 3:
        return
    found = dict(patterns.find_sums(np.column_stack([column.values for column in columns])))
    for index, column in enumerate(columns):
        if found.get(index) or column.is_named(*TOTALS):
            column.kind = "sum"
