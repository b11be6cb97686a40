"""Joins the case history to the count baseline's expectations, for each duration that is scanned."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints, distinct_rows
from streamscan.baselines.spatial import Expectation
from streamscan.detectors.cases.history import CaseHistory
from streamscan.ingest.batch import Batch, Labels
from streamscan.scans.cases.shuffle import deal, stocked
from streamscan.scans.cases.table import PLACE, STREAM, UNSCANNED, CaseTable, pooled, weigh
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

    def inside(self, masks: Sequence[Bools], topic: int, lowest: int = PLACE) -> Bools:
        """The table's rows that have the topic and one of the masked values in each dimension from `lowest` on."""
        admitted = [mask[codes] for mask, codes in zip(masks, self.table.codes.T, strict=True)]
        return np.logical_and.reduce([self.table.topic == topic, *admitted[lowest:]])

    def sums(self, masks: Sequence[Bools], inside: Bools, topic: int, w: int) -> tuple[Floats, Floats]:
        """A subgroup's observed and expected cases, each shaped (places, streams)."""
        table, shape = self.table, self.expected.shape[1:]
        weights = weigh(table, self.observed[w], self.expected[w], np.zeros(shape), 0.0)
        cell = table.codes[:, PLACE] * shape[1] + table.codes[:, STREAM]
        observed, own = (np.bincount(cell, each * inside, shape[0] * shape[1]).reshape(shape) for each in weights[:2])
        lent = table.pool_share * self.inside(masks, topic, lowest=STREAM)[table.pool]
        share = np.bincount(table.codes[table.pool, STREAM], lent, shape[1])
        return observed.astype(np.float64), own + weights.borrowed * share * masks[PLACE][:, None]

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
                yield CaseWindow(
                    table, self.row, recent, recent, *_by_duration(means[step + 1 - window : step + 1], expectation)
                )


def case_window(
    cases: CaseHistory, cells: Cells, expectation: Expectation, attributes: Sequence[str], topic: Ints
) -> CaseWindow:
    """`topic` is that of each row of `cases`."""
    cell = cells.locate(Batch(cases.age, cases.count, {f: cases.labels(f) for f in ("stream", "location")}))
    table, row = _tabulate(cases, cell, cells.shape, attributes, topic)
    lengths, means, rows = durations(cases.window), expectation.expected, len(table.total)
    new = np.flatnonzero((row >= 0) & (cases.age < cases.window))
    new = new[means.reshape(len(means), -1)[-1 - cases.age[new], cell[new]] > 0]  # not missing, muted or too new
    w = np.searchsorted(lengths, cases.age[new], side="right")
    kept = np.minimum(expectation.counts / np.maximum(expectation.observed, 1e-300), 1).reshape(len(means), -1)

    def by_duration(counts: Floats) -> Floats:
        added = np.bincount(w * rows + row[new], counts, len(lengths) * rows).reshape(len(lengths), rows)
        return np.cumsum(added, axis=0, dtype=np.float64)

    recent, observed = (
        by_duration(cases.count[new] * kept[-1 - cases.age[new], cell[new]]),
        by_duration(cases.count[new]),
    )
    return CaseWindow(table, row, recent, observed, *_by_duration(means.swapaxes(1, 2), expectation))


def _tabulate(
    cases: CaseHistory, cell: Ints, shape: tuple[int, int], attributes: Sequence[str], topic: Ints
) -> tuple[CaseTable, Ints]:
    """The table, and its row for each row of `cases`."""
    (streams, places), known = shape, np.flatnonzero(cell >= 0)
    values = [attribute_values(cases, attribute) for attribute in attributes]
    scanned = topic != UNSCANNED
    columns = np.array([cell % places, cell // places, *(v.codes * scanned for v in values), topic])[:, known]
    # A stream without cases gets a trace of one, so that its cells have a mix to borrow.
    bare = np.flatnonzero(np.bincount(columns[STREAM], minlength=streams) == 0)
    traces = np.zeros((len(columns), len(bare)), dtype=np.int64)
    traces[STREAM] = bare
    columns = np.ascontiguousarray(np.hstack([columns, traces]))
    count = np.concatenate([cases.count[known], np.full(len(bare), _TRACE)])
    first, distinct = distinct_rows([*columns[:-1], columns[-1] - UNSCANNED], len(count))
    codes, topics = columns[:-1, first], columns[-1, first]
    kinds = distinct_rows([*codes[STREAM:], topics - UNSCANNED], len(first))[1]
    sizes = np.array([places, streams, *(max(1, len(labels.names)) for labels in values)])
    row = np.full(len(cases), -1)
    row[known] = distinct[: len(known)]
    return pooled(
        kinds, np.ascontiguousarray(codes.T), topics, np.bincount(distinct, count).astype(np.float64), sizes
    ), row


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
