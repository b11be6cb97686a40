"""Tells a table with a row for each series and time from a list of single events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import Duration
from streamscan.inference.patterns import group_codes, successions
from streamscan.inference.sample import Sample
from streamscan.inference.slicing import stamps_by_series, step_of
from streamscan.ingest.records import find_column
from streamscan.ingest.source import TableReader
from streamscan.ingest.values.column import Column

_MOST_KEYS = 12


@dataclass(frozen=True)
class Rows:
    """Those of the sample that have a time."""

    index: Ints
    """Their positions in the sample, by series and then by time."""
    time: Ints
    series: Ints
    keys: list[str]
    """The columns, besides stream and location, that tell series apart."""
    step: Duration | None
    shared: bool
    """Whether they come at even steps, or share their times."""
    tabulated: bool
    """Whether each is one series at one time, as totals and readings are."""

    def one_to_a_slice(self) -> bool:
        """Whether a sum over each step is sound. A sample that comes early would leave a hole and then count twice."""
        if not self.step or self.step.follows_calendar:
            return bool(self.step)
        return _repeats(self.time // self.step.ms, self.series) <= _repeats(self.time, self.series)


def arrange(sample: Sample, settings: MonitorSettings) -> Rows:
    index, time = _times(sample, settings)
    labels = sample.columns_of("stream", "location")
    keys = _further_keys(sample, index, time, labels)
    series = _series(sample, index, labels + keys)
    order = np.lexsort((time, series))
    index, time, series = index[order], time[order], series[order]
    step = step_of(stamps_by_series(time, series)) if len(time) else None
    shared = step is not None or len(np.unique(time)) < len(time) / 2
    return Rows(index, time, series, keys, step, shared, _is_tabulated(time, series, step, shared))


def _is_tabulated(time: Ints, series: Ints, step: Duration | None, shared: bool) -> bool:
    # Clocks repeat an hour and exports repeat a row, so a few repeats say nothing.
    if (repeats := _repeats(time, series)) > len(time) / 20:
        return False
    sparse_days = not repeats and step is not None and step.follows_calendar
    complete = repeats <= len(time) / 100 and _is_complete(time, series)
    return _keeps_pace(time, series) or (shared and (complete or sparse_days or _apart_by_design(time, series)))


def _is_complete(time: Ints, series: Ints) -> bool:
    return len(time) >= 0.5 * len(np.unique(time)) * len(np.unique(series))


def _times(sample: Sample, settings: MonitorSettings) -> tuple[Ints, Ints]:
    """Read as a replay will read them, with the order of day and month taken from the whole file."""
    source = TableReader(sample.table, settings)
    columns: list[Column] = []
    for chunk in sample.chunks:
        column = find_column(chunk, settings, "time")
        columns.append(([None] * len(chunk) if column is None else column)[: sample.length - sum(map(len, columns))])
    parts = list(map(source.reader.times.read, columns))
    if source.settle_doubts():
        parts = list(map(source.reader.times.read, columns))
    index = np.flatnonzero(np.concatenate([~np.isin(np.arange(len(time)), list(faults)) for time, faults in parts]))
    return index, np.concatenate([time for time, _ in parts])[index]


def _further_keys(sample: Sample, index: Ints, time: Ints, labels: list[str]) -> list[str]:
    if not _repeats(time, _series(sample, index, labels)):
        return []
    few = [name for name in sample.spare if 1 < len(sample.labels[name].names) <= len(index) / 3]
    texts = [name for name in few if not sample.is_numeric(name)][:_MOST_KEYS]
    keys = _needed(sample, index, time, labels, texts)
    if _apart_by_design(time, _series(sample, index, labels + keys)):
        return keys
    for code in [name for name in few if sample.is_numeric(name)][:_MOST_KEYS]:
        series = _series(sample, index, [*labels, *keys, code])
        # Counts can tell rows apart too, but unlike codes they do not each come back at every time.
        if _is_complete(time, series) and _apart_by_design(time, series):
            return _needed(sample, index, time, labels, [*keys, code])
    return []


def _needed(sample: Sample, index: Ints, time: Ints, labels: list[str], keys: list[str]) -> list[str]:
    """As few of `keys` as tell the rows apart no worse than all of them."""
    least = _repeats(time, _series(sample, index, labels + keys))
    for name in sorted(keys, key=lambda name: len(sample.labels[name].names))[::-1]:
        fewer = [key for key in keys if key != name]
        if _repeats(time, _series(sample, index, labels + fewer)) <= least:
            keys = fewer
    return keys


def _series(sample: Sample, index: Ints, names: Sequence[str]) -> Ints:
    return group_codes([sample.labels[name].codes[index] for name in names], len(index))


def _repeats(time: Ints, series: Ints) -> int:
    return len(time) - len(np.unique(group_codes([time, series], len(time))))


def _apart_by_design(time: Ints, series: Ints) -> bool:
    """Single events meet in a series and time as often as they would with their times shuffled. Totals never do."""
    by_chance = _repeats(np.random.default_rng(0).permutation(time), series)
    return by_chance >= 10 and _repeats(time, series) <= min(by_chance / 5, len(time) / 20)


def _keeps_pace(time: Ints, series: Ints) -> bool:
    """A sensor that is polled unevenly still keeps most gaps near the usual one. Random events keep a third so."""
    gaps = np.diff(time)[successions(series)]
    return len(gaps) >= 20 and bool(np.mean(np.abs(gaps - np.median(gaps)) <= np.median(gaps) / 2) >= 0.7)
