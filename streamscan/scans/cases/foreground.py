"""The semantic scan's foreground topics: the sets of terms that set a region's recent records apart from the past.

A record belongs to a topic W if it holds any of W's terms. In a region where C recent records do, and B are expected,

    score(W) = C ln(C / B) + B - C - Σ over W of cost(term),    B = expected records × Σ over W of share(term)

W grows by the best term at each step. A term of a record that already belongs costs only the log of how many such
terms there are, so one complaint is followed through its wordings. This takes the place of the contrastive topic model
of Maurya, Neill et al. (2016), which the benchmarks find slower to detect.
"""

import math
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.cases.table import BORROWED_CASES
from streamscan.scans.cases.texts import Texts
from streamscan.scans.scores import deviance

_MOST_TERMS = 8
_UNSEEN = 0.5  # past records that are taken to have had a term, besides those that did (Jeffreys' prior)
_WELL_KNOWN = 500.0  # past records by which a place has shown its own words; more doubt than that delays detection


class Foreground(NamedTuple):
    terms: tuple[int, ...]
    cost: float


class CellRecords(NamedTuple):
    """Rows of records, sorted by cell. Cell c has those from first[c] to first[c + 1]."""

    first: Ints
    text: Ints
    past: Floats
    """Each row's records in the history."""
    recent: Floats
    """Shape (durations, rows), with the longest duration last."""
    expected: Floats
    """Shape (durations, cells)."""


def overall_share(holders: Floats, records: float) -> Floats:
    """The share of past records that hold a term, which is never zero."""
    return (holders + _UNSEEN) / (records + 2 * _UNSEEN)


def local_share(holders: Floats, records: Floats | float, wider: Floats) -> Floats:
    """The same within part of the feed: near the `wider` share until the part has had enough holders to differ.

    It is never much below what the part's own records would say alone. A place has words that no other uses, such as
    the names of its towns, and a few past records cannot show that a word is not one of them.
    """
    pooled = (holders + BORROWED_CASES) / (records + BORROWED_CASES / wider)
    doubt = _UNSEEN * np.maximum(0.0, 1 - records / _WELL_KNOWN)
    return np.maximum(pooled, (holders + doubt) / (records + BORROWED_CASES))


def surprise(count: Floats, expected: Floats) -> Floats:
    """The Poisson log-likelihood ratio of each excess, and zero for a shortfall."""
    count = np.maximum(count, expected)
    return count * np.log(count / expected) + expected - count


def foreground(terms: Texts, cost: Floats, records: CellRecords, regions: Texts, most: int) -> list[Foreground]:
    """The best topic of each region and duration: at most `most` distinct ones, best first.

    `regions` lists the cells of each region, as `terms` lists the terms of each text.
    """
    past = np.bincount(records.text, records.past, len(terms.first) - 1).astype(np.float64)
    usual = overall_share(terms.frequencies(past), past.sum())
    scores, paid, chosen = _grow_all(terms, cost, usual, records, regions)
    topics: dict[tuple[int, ...], Foreground] = {}
    for at in np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()].tolist():
        key = tuple(sorted(term for term in chosen[at].tolist() if term >= 0))
        topics.setdefault(key, Foreground(key, float(paid[at])))
        if len(topics) == most:
            break
    return list(topics.values())


_local_share = compiled(local_share)


@compiled
def _grow_all(
    terms: Texts, cost: Floats, usual: Floats, records: CellRecords, regions: Texts
) -> tuple[Floats, Floats, Ints]:
    """By region and then duration: the score, the cost, and the terms, padded with -1."""
    durations, count = len(records.recent), len(regions.first) - 1
    scores, paid = np.zeros(count * durations), np.zeros(count * durations)
    chosen, rows = np.zeros((len(scores), _MOST_TERMS), np.int64), np.zeros(len(records.text), np.int64)
    holders, share, work = np.zeros(len(cost)), np.zeros(len(cost)), np.zeros((2, len(cost)))
    for region in range(count):
        cells, size, past = regions.words[regions.first[region] : regions.first[region + 1]], 0, 0.0
        for cell in cells:
            for row in range(records.first[cell], records.first[cell + 1]):
                past += records.past[row]
                if records.recent[-1, row] > 0:
                    rows[size], size = row, size + 1
                    for term in _terms(terms, records.text[row]):
                        holders[term] = 0
        for cell in cells:  # only the terms that were just cleared are read
            for row in range(records.first[cell], records.first[cell + 1] if size else 0):
                for term in _terms(terms, records.text[row]):
                    holders[term] += records.past[row]
        for row in rows[:size]:
            for term in _terms(terms, records.text[row]):
                share[term] = _local_share(holders[term], past, usual[term])
        for w in range(durations):
            expected, at = 0.0, region * durations + w
            for cell in cells:
                expected += records.expected[w, cell]
            scores[at], paid[at] = _grow(
                terms, cost, share, expected, rows[:size], records.text, records.recent[w], work, chosen[at]
            )
    return scores, paid, chosen


@compiled
def _grow(
    terms: Texts,
    cost: Floats,
    share: Floats,
    expected: float,
    rows: Ints,
    text: Ints,
    recent: Floats,
    work: Floats,
    chosen: Ints,
) -> tuple[float, float]:
    """One topic's score and cost. Its terms are left in `chosen`. The score is -inf if no shared term has risen."""
    outside, linked, waiting = work[0], work[1], np.zeros(len(rows))
    for row in rows:
        for term in _terms(terms, text[row]):
            outside[term] = linked[term] = 0
    for at, row in enumerate(rows):
        waiting[at] = recent[row]
        for term in _terms(terms, text[row]):
            outside[term] += recent[row]
    count, mean, paid, links = 0.0, 0.0, 0.0, 0.0
    best, best_paid, size = -math.inf, 0.0, 0
    for step in range(_MOST_TERMS):
        top, pick, price = -math.inf, -1, 0.0
        for at, row in enumerate(rows):
            for term in _terms(terms, text[row]):
                more, due = count + outside[term], mean + expected * share[term]
                if waiting[at] > 0 and more > max(1.0, due):
                    asked = min(cost[term], math.log(2 * links)) if linked[term] else cost[term]
                    value = deviance(more, due) - paid - asked
                    if value > top:
                        top, pick, price = value, term, asked
        if pick < 0:
            break
        count, mean, paid, chosen[step] = count + outside[pick], mean + expected * share[pick], paid + price, pick
        if top > best:
            best, best_paid, size = top, paid, step + 1
        elif step > size:  # one step may lose, since it can open the way to another
            break
        for at, row in enumerate(rows):
            own, holds = _terms(terms, text[row]), False
            for term in own:
                holds |= term == pick
            if holds and waiting[at] > 0:
                for term in own:
                    outside[term] -= waiting[at]
                    links, linked[term] = links + 1 - linked[term], 1
                waiting[at] = 0
    chosen[size:] = -1
    return best, best_paid


@compiled
def _terms(terms: Texts, text: int) -> Ints:
    return terms.words[terms.first[text] : terms.first[text + 1]]
