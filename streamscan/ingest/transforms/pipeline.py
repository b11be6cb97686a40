"""The transforms that depend on more than one record.

They run when a slice closes, on all its records at once. So the order in which records arrived, which differs from
run to run when a topic has several partitions, cannot change the result.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamscan.arrays import Bools, Ints
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.batch import FILTERED, RECORD_ID, REPEATED, SERIES_ID, Batch
from streamscan.ingest.transforms.adjustments import SENTENCES, Adjustment
from streamscan.ingest.transforms.corrections import netted, possible_codes
from streamscan.ingest.transforms.cumulative import RunningTotals
from streamscan.ingest.transforms.duplicates import RecentIds
from streamscan.ingest.transforms.fingerprints import fingerprints
from streamscan.ingest.transforms.repeated_hour import both_hours

_RECURRING = 3  # times that a value must occur before it is pointed out as a possible code


class Transforms:
    def __init__(self, settings: MonitorSettings, slice_of: Callable[[Ints], Ints]) -> None:
        """`slice_of` gives the number of the slice that holds each time."""
        self.settings = settings
        self._slice_of = slice_of
        # Each OTLP point says itself whether it is a running total, and of which series.
        self._by_record = settings.format.message == "otlp"
        has_totals = settings.cumulative or self._by_record
        self.numbers = (*([RECORD_ID] if settings.unique_by else []), *([SERIES_ID] if has_totals else []))
        """The number columns that a record must keep until its slice closes."""
        self.counts: Counter[str] = Counter()
        """How often each `Adjustment` has been made."""
        self._codes: Counter[str] = Counter()
        self._repeated_hours: list[list[int]] = []
        self._ids = RecentIds()
        # Where counts are a share of a total, both come from counters.
        running = [field for field in ("count", "total") if field in ("count", *settings.number_fields)]
        self._totals = {field: RunningTotals() for field in running if has_totals}

    def admit(self, batch: Batch) -> Batch:
        """As records arrive: those that count, with the columns of `numbers`."""
        if REPEATED in batch.numbers:
            batch = self._without_repeated_hours(batch)
        if FILTERED in batch.numbers:
            batch = self._without(batch, batch.numbers[FILTERED] == 1, Adjustment.FILTERED)
        if (negative := batch.count < 0).any():
            self._codes.update(possible_codes(batch.count[negative]))
            self._note(Adjustment.CORRECTION, negative & (not self.settings.cumulative))
        if SERIES_ID not in self.numbers or SERIES_ID in batch.numbers:
            return batch
        if not self.settings.cumulative:
            return replace(batch, numbers=batch.numbers | {SERIES_ID: batch.number(SERIES_ID)})
        labels = [batch.labels[field] for field in sorted(self.settings.label_fields) if field != "text"]
        series = fingerprints(labels, [batch.numbers[field] for field in ("lat", "lon") if field in batch.numbers])
        return replace(batch, numbers=batch.numbers | {SERIES_ID: series})

    def close(self, records: Batch, index: int) -> Batch:
        """The records of slice `index`, as detectors should count them."""
        records, missing = netted(self._counted(records, index))
        self._note(Adjustment.NEGATIVE_CELL, missing)
        return records

    def amend(self, late: Batch) -> Batch:
        """Records of closed slices. Their corrections stay negative, to be netted against what came before."""
        if not self.numbers or not len(late):
            return self._counted(late, 0)
        slices = self._slice_of(late.time)
        return Batch.concat([self._counted(late[slices == index], index) for index in np.unique(slices).tolist()])

    def in_repeated_hour(self, start: int, end: int) -> bool:
        """Whether records that may belong between these times were left out, since their clock time came twice."""
        return any(begin < end and start < finish for begin, finish in self._repeated_hours)

    def warnings(self) -> list[str]:
        found = [f"{sentence}: {self.counts[kind]:,}" for kind, sentence in SENTENCES.items() if self.counts[kind]]
        return found + self.suspicions()

    def suspicions(self) -> list[str]:
        return [
            f'the count {code} recurs like a code for "not known", but is subtracted like any correction; '
            "if it is a code, leave those counts empty"
            for code, times in sorted(self._codes.items())
            if times >= _RECURRING
        ]

    def state(self) -> dict[str, Any]:
        totals = {field: totals.state() for field, totals in self._totals.items()}
        return {
            "counts": dict(self.counts),
            "codes": dict(self._codes),
            "repeated_hours": self._repeated_hours,
            "ids": self._ids.state(),
            "totals": totals,
        }

    def load(self, state: dict[str, Any]) -> None:
        self.counts, self._codes = Counter(state["counts"]), Counter(state["codes"])
        self._repeated_hours = state["repeated_hours"]
        if self.settings.unique_by:
            self._ids.load(state["ids"])
        for field in self._totals.keys() & state["totals"].keys():
            self._totals[field].load(state["totals"][field])

    def _without_repeated_hours(self, batch: Batch) -> Batch:
        unsettled = batch.numbers[REPEATED] > 0
        doubtful = np.zeros(len(batch), dtype=bool)
        while unsettled.any():
            row = unsettled.argmax()
            span = both_hours(int(batch.time[row]), int(batch.numbers[REPEATED][row]), self.settings.timezone)
            rows = unsettled & (batch.time >= span[0]) & (batch.time < span[1])
            unsettled &= ~rows
            if np.ptp(self._slice_of(np.array([span[0], span[1] - 1]))):  # within one slice, the hour does not matter
                doubtful |= rows
                self._repeated_hours += [] if span in self._repeated_hours else [span]
        return self._without(batch, doubtful, Adjustment.REPEATED_HOUR)

    def _counted(self, records: Batch, index: int) -> Batch:
        if not self.numbers:
            return records
        if self.settings.unique_by and len(records):
            self._note(Adjustment.NO_ID, np.isnan(records.numbers[RECORD_ID]))
            records = self._without(records, self._ids.repeats(records), Adjustment.DUPLICATE)
        if self._totals and len(records):
            plain = np.isnan(records.numbers[SERIES_ID]) & self._by_record
            if not plain.all():
                records = Batch.concat([self._increases(records[~plain], index), records[plain]])
        return replace(records, numbers={k: v for k, v in records.numbers.items() if k not in self.numbers})

    def _increases(self, records: Batch, index: int) -> Batch:
        # Records held from before `cumulative` was set belong to no series.
        series = np.nan_to_num(records.numbers[SERIES_ID], nan=-1)
        order = np.lexsort([records.count, records.time, series])
        records, series = records[order], series[order]
        # Rows of one series and time are parts of one total, such as the age groups of a county.
        starts: Ints = np.flatnonzero((np.diff(series, prepend=-2) != 0) | (np.diff(records.time, prepend=0) != 0))
        sums = {k: np.add.reduceat(v, starts) for k, v in {"count": records.count, **records.numbers}.items()}
        records, found = records[starts], {}
        for field, totals in self._totals.items():
            total = np.where(sums[field] < 0, np.nan, sums[field])
            found[field] = totals.increases(series[starts], records.time, total, index)
        counts = found["count"]
        self._note(Adjustment.NEGATIVE_CELL, sums["count"] < 0)
        self._note(Adjustment.FIRST_TOTAL, counts.first)
        self._note(Adjustment.STALE_TOTAL, counts.stale)
        self._note(Adjustment.RESET, counts.reset)
        self._note(Adjustment.UNKNOWN_INCREASE, counts.unknown)
        self._note(Adjustment.CORRECTION, counts.counts < 0)
        columns = sums | {field: increases.counts for field, increases in found.items()}
        records = Batch(records.time, columns.pop("count"), records.labels, columns)
        # A series that joins must not make its whole stream missing. But when all are new, zero would be a lie.
        joins = counts.first & bool(np.isin(series[starts], series[starts][counts.first], invert=True).any())
        return records[~(counts.stale | joins)]

    def _without(self, records: Batch, rows: Bools, kind: Adjustment) -> Batch:
        self._note(kind, rows)
        return records[~rows] if rows.any() else records

    def _note(self, kind: Adjustment, rows: Bools) -> None:
        if count := int(rows.sum()):
            self.counts[kind.value] += count
