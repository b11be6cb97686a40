"""Texts as lists of numbered words, and the terms by which records can be alike."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints

_PAIRS_PER_WORD = 10  # a corpus of short texts has about this many times more pairs than words


class Texts(NamedTuple):
    """Distinct texts. Text t has the words, or the terms, from first[t] to first[t + 1]."""

    first: Ints
    words: Ints
    vocabulary: int

    def owners(self) -> Ints:
        """The text of each entry of `words`."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def frequencies(self, records: Floats) -> Floats:
        """How many of the records hold each word. `records` is how many have each text."""
        return np.bincount(self.words, records[self.owners()], self.vocabulary).astype(np.float64)


def texts_of(owners: Ints, words: Ints, texts: int, vocabulary: int) -> Texts:
    """From pairs of a text and a word, in any order and with repeats."""
    keys = np.sort(owners * vocabulary + words)
    owners, words = np.divmod(keys[np.diff(keys, prepend=-1) > 0], max(1, vocabulary))
    return Texts(np.searchsorted(owners, np.arange(texts + 1)), words, vocabulary)


def terms_of(texts: Texts, stem: Ints, topic: Ints, topics: int, recent: Floats) -> tuple[Texts, Floats]:
    """Each text's terms, of those that the window has, and the nats that it costs to name each term.

    A term is a word, a stem, two stems side by side in either order, or a background topic. Its cost is the log of
    how many of its kind there are. `stem` has an entry for each word; `topic`, which is negative where there is
    none, and `recent` have one for each text.
    """
    owners, stems, words = texts.owners(), stem[texts.words], max(1, texts.vocabulary)
    beside, labelled = np.flatnonzero(owners[1:] == owners[:-1]), np.flatnonzero(topic >= 0)
    left, right = stems[beside], stems[beside + 1]
    inflected = np.bincount(stem)[stems] > 1  # the stem of one word alone says nothing that the word does not
    kinds = [
        (owners, texts.words, words),
        (owners[inflected], stems[inflected], words),
        (owners[beside], np.minimum(left, right) * words + np.maximum(left, right), _PAIRS_PER_WORD * words),
        (labelled, topic[labelled], topics),
    ]
    return _numbered(kinds, recent)


def _numbered(kinds: Sequence[tuple[Ints, Ints, int]], recent: Floats) -> tuple[Texts, Floats]:
    holders, terms, cost = [], [], np.zeros(0)
    for owners, keys, alternatives in kinds:
        present = np.unique(keys[recent[owners] > 0])
        position = np.searchsorted(present, keys)
        kept = np.append(present, -1)[position] == keys
        holders.append(owners[kept])
        terms.append(len(cost) + position[kept])
        cost = np.append(cost, np.full(len(present), math.log(alternatives)))
    return texts_of(np.concatenate(holders), np.concatenate(terms), len(recent), len(cost)), cost
