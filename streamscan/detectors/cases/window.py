"""Joins the case history to the count baseline's expectations, for each duration that is scanned."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, distinct_rows
from streamscan.baselines.spatial import Expectation
from streamscan.detectors.cases.history import CaseHistory
from streamscan.ingest.batch import Batch, Labels
from streamscan.scans.cases.foreground import local_share, overall_share
from streamscan.scans.cases.shuffle import deal, stocked
from streamscan.scans.cases.table import BORROWED_CASES, PLACE, STREAM, CaseTable, pooled, weigh
from streamscan.timeline.cells import Cells

MOST_VALUES = 200  # of one attribute
OTHER = "(other)"
_TRACE = 1e-9


def durations(window: int) -> list[int]:
    """1, 2, 3, 5, 8, 12, ... slices, and the window itself."""
    lengths = [1]
    while lengths[-1] < window:
        lengths.append(min(window, max(lengths[-1] + 1, round(1.5 * lengths[-1] + 0.1))))
    return lengths


class CaseWindow(NamedTuple):
    table: CaseTable
    row: Ints
    """The table's row for each row of `cases`, or -1."""
    shortest: Ints
    """For each row of `cases`, the position of the shortest duration that holds it; past the last if none does."""
    recent: Floats
    """Shape (durations, rows): the cases of the newest slices, scaled down where a cell's rise was corrected."""
    observed: Floats
    """The same, as they were observed."""
    expected: Floats
    """Shape (durations, places, streams)."""
    dispersion: Floats
    """The same shape: the variance of a cell's sum is expected + dispersion × expected²."""

    def without(self, places: Bools) -> "CaseWindow":
        kept = ~places[self.table.codes[:, PLACE]]
        return self._replace(
            recent=self.recent * kept, observed=self.observed * kept, expected=self.expected * ~places[:, None]
        )

    def inside(self, masks: Sequence[Bools], lowest: int = PLACE) -> Bools:
        """The table's rows that have one of the masked values in each dimension from `lowest` on."""
        admitted = [mask[codes] for mask, codes in zip(masks, self.table.codes.T, strict=True)]
        return np.logical_and.reduce(admitted[lowest:])

    def sums(self, masks: Sequence[Bools], inside: Bools, w: int) -> tuple[Floats, Floats]:
        """A subgroup's observed and expected cases, each shaped (places, streams)."""
        table, shape = self.table, self.expected.shape[1:]
        weights = weigh(table, self.observed[w], self.expected[w], np.zeros(shape), 0.0)
        cell = table.codes[:, PLACE] * shape[1] + table.codes[:, STREAM]
        observed, own = (np.bincount(cell, each * inside, shape[0] * shape[1]).reshape(shape) for each in weights[:2])
        lent = table.pool_share * self.inside(masks, lowest=STREAM)[table.pool]
        share = np.bincount(table.codes[table.pool, STREAM], lent, shape[1])
        return observed.astype(np.float64), own + weights.borrowed * share * masks[PLACE][:, None]

    def narrowed(self, cases: CaseHistory, chosen: Bools) -> "CaseWindow":
        """The window of only these rows of `cases`, such as a topic's. Each cell expects its usual share of them."""
        table, (lengths, *shape) = self.table, self.expected.shape
        rows, stream, known = len(table.total), table.codes[:, STREAM], self.row >= 0
        old, new = known & (cases.age >= cases.window), known & chosen & (self.shortest < lengths)
        past, everyone = (np.bincount(self.row[these], cases.count[these], rows) for these in (old & chosen, old))
        cell = table.codes[:, PLACE] * shape[1] + stream
        sums = [np.bincount(cell, each, shape[0] * shape[1]) for each in (past, everyone)]
        held, had = np.array(sums, dtype=np.float64).reshape(2, *shape)
        share = local_share(held, had, local_share(held.sum(0), had.sum(0), overall_share(held.sum(), had.sum())))
        recent = _by_shortest(self.shortest[new], self.row[new], cases.count[new], (lengths, rows))
        # With little past of their own, the chosen cases are expected to have everybody's mix of attributes.
        mix = past + BORROWED_CASES * table.total / np.bincount(stream, table.total)[stream]
        table, total = pooled(table.codes, table.kind, mix, table.sizes), past + recent[-1]
        kept = total > 0
        kept[table.pool] = True
        number, recent = np.cumsum(kept) - 1, np.ascontiguousarray(recent[:, kept])
        table = table._replace(
            codes=table.codes[kept], kind=table.kind[kept], total=total[kept], pool=number[table.pool]
        )
        row = np.where(new | (old & chosen), number[self.row], -1)
        return CaseWindow(table, row, self.shortest, recent, recent, self.expected * share, self.dispersion)

    def quiet_run(self, expectation: Expectation, length: int, rng: np.random.Generator) -> Iterator["CaseWindow"]:
        """The windows that end with each of `length` consecutive quiet slices."""
        window = len(expectation.expected)
        counts, means = (a.swapaxes(-1, -2) for a in expectation.draw(rng, 1, length + window - 1))
        wanted = np.ascontiguousarray(counts[0])
        in_window = np.cumsum(wanted, axis=0)
        in_window[window:] -= in_window[:-window].copy()
        table, lengths = stocked(self.table, in_window.max(axis=0), rng), durations(window)
        recent, dealt = np.zeros((len(lengths), len(table.total))), deque[Floats](maxlen=window)
        for step in range(len(wanted)):
            for w, duration in enumerate(lengths):
                if duration <= len(dealt):
                    recent[w] -= dealt[-duration]
            dealt.append(deal(table.codes, table.total - recent[-1], wanted[step], rng))
            recent += dealt[-1]
            if step >= window - 1:
                sums = _by_duration(means[step + 1 - window : step + 1], expectation)
                yield CaseWindow(table, self.row, self.shortest, recent, recent, *sums)


def case_window(cases: CaseHistory, cells: Cells, expectation: Expectation, attributes: Sequence[str]) -> CaseWindow:
    cell = cells.locate(Batch(cases.age, cases.count, {f: cases.labels(f) for f in ("stream", "location")}))
    table, row = _tabulate(cases, cell, cells.shape, attributes)
    lengths, means = durations(cases.window), expectation.expected
    new = np.flatnonzero((row >= 0) & (cases.age < cases.window))
    new = new[means.reshape(len(means), -1)[-1 - cases.age[new], cell[new]] > 0]  # not missing, muted or too new
    shortest = np.full(len(cases), len(lengths))
    shortest[new] = np.searchsorted(lengths, cases.age[new], side="right")
    kept = np.minimum(expectation.counts / np.maximum(expectation.observed, 1e-300), 1).reshape(len(means), -1)
    recent, observed = (
        _by_shortest(shortest[new], row[new], counts, (len(lengths), len(table.total)))
        for counts in (cases.count[new] * kept[-1 - cases.age[new], cell[new]], cases.count[new])
    )
    return CaseWindow(table, row, shortest, recent, observed, *_by_duration(means.swapaxes(1, 2), expectation))


def _by_shortest(shortest: Ints, row: Ints, counts: Floats, shape: tuple[int, int]) -> Floats:
    """Shape (durations, rows): each count is added to its shortest duration and to all longer ones."""
    added = np.bincount(shortest * shape[1] + row, counts, shape[0] * shape[1]).reshape(shape)
    return np.cumsum(added, axis=0, dtype=np.float64)


def _tabulate(
    cases: CaseHistory, cell: Ints, shape: tuple[int, int], attributes: Sequence[str]
) -> tuple[CaseTable, Ints]:
    """The table, and its row for each row of `cases`."""
    (streams, places), known = shape, np.flatnonzero(cell >= 0)
    values = [attribute_values(cases, attribute) for attribute in attributes]
    columns = np.array([cell % places, cell // places, *(labels.codes for labels in values)])[:, known]
    # A stream without cases gets a trace of one, so that its cells have a mix to borrow.
    bare = np.flatnonzero(np.bincount(columns[STREAM], minlength=streams) == 0)
    traces = np.zeros((len(columns), len(bare)), dtype=np.int64)
    traces[STREAM] = bare
    columns = np.ascontiguousarray(np.hstack([columns, traces]))
    count = np.concatenate([cases.count[known], np.full(len(bare), _TRACE)])
    first, distinct = distinct_rows(list(columns), len(count))
    codes = columns[:, first]
    kind = distinct_rows(list(codes[STREAM:]), len(first))[1]
    sizes = np.array([places, streams, *(max(1, len(labels.names)) for labels in values)])
    row = np.full(len(cases), -1)
    row[known] = distinct[: len(known)]
    return pooled(np.ascontiguousarray(codes.T), kind, np.bincount(distinct, count).astype(np.float64), sizes), row


def attribute_values(cases: CaseHistory, attribute: str) -> Labels:
    """An attribute's column, with the rarest values as one if there are too many."""
    labels = cases.labels(attribute)
    if len(labels.names) <= MOST_VALUES:
        return labels
    common = np.argsort(-np.bincount(labels.codes, cases.count, len(labels.names)), kind="stable")[: MOST_VALUES - 1]
    recode = np.full(len(labels.names), len(common))
    recode[common] = np.arange(len(common))
    return Labels(recode[labels.codes], [*(labels.names[code] for code in common.tolist()), OTHER])


def _by_duration(means: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
    """From means (window, places, streams), oldest first: those of the newest slices' sums, and their dispersions."""
    last = np.array(durations(len(means))) - 1
    sums, squares = (np.cumsum(powers[::-1], axis=0)[last] for powers in (means, means**2))
    dispersion = expectation.dispersion.T * squares / np.maximum(sums**2, 1e-300) + expectation.drift.T
    return np.ascontiguousarray(sums), np.ascontiguousarray(dispersion)
