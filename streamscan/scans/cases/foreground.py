"""The semantic scan's foreground topics: fitted to the window, for what the fixed background explains badly.

A text of topic k draws each word from the topic or from the background. It is judged with its own words left
out of the topic, so no topic can simply memorise a text.

This is the contrastive step of Maurya, Neill et al. (2016). Arrays have an entry for each text or each of its words.
"""

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.scans.cases.background import UNASSIGNED, Texts, TopicModel, frequencies
from streamscan.scans.cases.words import MAX_WORDS

_NEW_WORDS = 4.0  # a text spends about this many words on a new topic, and at most half
_CLEAR_ODDS = 100.0  # chance pairings of ordinary words make topics too, but seldom at such odds
_TELLING_RISE = 10.0  # a word this much commoner than usual brings all its texts into its topic
_ROUNDS = 6
_MOST_FITTED = 4_000  # texts; any more are only labelled


def surprise(count: Floats, expected: Floats) -> Floats:
    """The Poisson log-likelihood ratio of each excess, and zero for a shortfall."""
    count = np.maximum(count, expected)
    return count * np.log(count / expected) + expected - count


def seed(texts: Texts, recent: Floats, usual: Floats, topics: int) -> Ints:
    """A first topic for the window's texts: one for each of the words that have risen most.

    `recent` is how many records of the window have each text, and `usual` the share of past ones with each word.
    """
    count, expected = frequencies(texts, recent), usual * max(1.0, recent.sum())
    rise = surprise(count, expected) * (count > 1)
    owner = np.repeat(np.arange(len(recent)), np.diff(texts.first))
    owner, words = owner[recent[owner] > 0], texts.words[recent[owner] > 0]
    labels, found = np.full(len(recent), UNASSIGNED), 0
    for word in np.argsort(-rise, kind="stable")[: min(np.count_nonzero(rise), 4 * topics)].tolist():
        holders = owner[words == word]
        free = holders[labels[holders] == UNASSIGNED]
        taken = np.bincount(labels[holders] - UNASSIGNED, recent[holders], 2)[1:]
        if 2 * taken.max() >= recent[holders].sum():  # the word belongs to an earlier topic
            if count[word] > _TELLING_RISE * expected[word]:
                labels[free] = taken.argmax()
        elif found < topics and recent[free].sum() > max(1.0, taken.sum()):
            labels[free] = found
            found += 1
    return labels


def contrast(texts: Texts, probability: Floats, recent: Floats, start: Ints) -> Ints:
    """Every text's foreground topic, or UNASSIGNED, by incremental EM from the labels `start`.

    `probability` is that of each word under the background.
    """
    topics, window = int(start.max(initial=UNASSIGNED)) + 1, np.flatnonzero(recent)
    if not topics:
        return start
    fitted = window[np.argsort(start[window] == UNASSIGNED, kind="stable")][:_MOST_FITTED]
    # Per fitted text: one row for how far it belongs to each topic, and one for how far each of its words does.
    rows = 1 + np.diff(texts.first)[fitted]
    shares = (np.repeat(start[fitted], rows)[:, None] == np.arange(topics)).astype(np.float64)
    first_row = np.concatenate([[0], np.cumsum(rows)])
    model = TopicModel(np.zeros((texts.vocabulary, topics)), np.zeros(topics), np.zeros(topics))
    labels, others = start.copy(), np.ones(len(recent), dtype=bool)
    _fit(model, texts, probability, recent, fitted, shares, first_row, labels)
    others[fitted] = False
    _label(model, texts, probability, recent.sum(), np.flatnonzero(others), labels)
    return labels


@compiled
def _fit(
    model: TopicModel,
    texts: Texts,
    probability: Floats,
    recent: Floats,
    fitted: Ints,
    shares: Floats,
    first_row: Ints,
    labels: Ints,
) -> None:
    everyone, odds = recent.sum(), np.empty((1 + MAX_WORDS, shares.shape[1]))
    for round_ in range(1 + _ROUNDS):
        for position, text in enumerate(fitted):
            share, own = shares[first_row[position] : first_row[position + 1]], min(1.0, recent[text])
            if round_:
                _update(model, texts, text, share, -own)
                labels[text] = _judge(model, texts, text, probability, everyone, odds)
                if recent[text] > own:
                    _update(model, texts, text, share, own - recent[text])
                _weigh(odds, share)
            _update(model, texts, text, share, recent[text])


@compiled
def _label(model: TopicModel, texts: Texts, probability: Floats, everyone: float, which: Ints, labels: Ints) -> None:
    odds = np.empty((1 + MAX_WORDS, len(model.records)))
    for text in which:
        labels[text] = _judge(model, texts, text, probability, everyone, odds)


@compiled
def _update(model: TopicModel, texts: Texts, text: int, share: Floats, records: float) -> None:
    words, lengths = model.words, model.lengths
    for k in range(share.shape[1]):
        model.records[k] += records * share[0, k]
    for row in range(1, len(share)):
        word = texts.words[texts.first[text] + row - 1]
        for k in range(share.shape[1]):
            words[word, k] += records * share[row, k]
            lengths[k] += records * share[row, k]


@compiled
def _judge(model: TopicModel, texts: Texts, text: int, probability: Floats, everyone: float, odds: Floats) -> int:
    """The text's topic, if it clearly has one.

    Fills odds[0, k], that the text belongs to topic k, and odds[1 + i, k], that its word i then does.
    """
    begin, length = texts.first[text], texts.first[text + 1] - texts.first[text]
    novel, words, lengths = min(0.5, _NEW_WORDS / max(1, length)), model.words, model.lengths
    for k in range(odds.shape[1]):
        odds[0, k] = max(0.0, model.records[k]) / everyone
    for position in range(length):
        word, lift = texts.words[begin + position], novel / (1 - novel) / probability[begin + position]
        for k in range(odds.shape[1]):
            odds[1 + position, k] = lift * max(0.0, words[word, k]) / (max(0.0, lengths[k]) + 1)
            odds[0, k] = min(odds[0, k] * (1 - novel) * (1 + odds[1 + position, k]), 1e250)
    best = odds[0].argmax()
    return best if odds[0, best] > _CLEAR_ODDS else UNASSIGNED


@compiled
def _weigh(odds: Floats, share: Floats) -> None:
    total = 1 + odds[0].sum()
    for k in range(share.shape[1]):
        share[0, k] = odds[0, k] / total
    for row in range(1, len(share)):
        for k in range(share.shape[1]):
            share[row, k] = share[0, k] * odds[row, k] / (1 + odds[row, k])
