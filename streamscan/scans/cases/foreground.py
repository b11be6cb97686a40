"""The semantic scan's foreground topics: fitted to the window, for what the fixed background explains badly.

A text of topic k draws each word from the topic or from the background. It is judged with its own words left
out of the topic, so no topic can simply memorise a text.
"""

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.scans.cases.background import UNASSIGNED, Texts, Topics, longest

_NEW_WORDS = 4.0  # a text spends about this many words on a new topic, and at most half
_ROUNDS = 6
_MOST_FITTED = 4_000  # texts; any more are only labelled


def surprise(count: Floats, expected: Floats) -> Floats:
    """The Poisson log-likelihood ratio of each excess, and zero for a shortfall."""
    count = np.maximum(count, expected)
    return count * np.log(count / expected) + expected - count


@compiled
def seed(texts: Texts, recent: Floats, candidates: Ints, topics: int) -> Ints:
    """A first topic for the window's texts: one per candidate word, unless earlier words took most of its texts.

    `recent` is how many records of the window have each text.
    """
    labels, window, found = np.full(len(recent), UNASSIGNED), np.flatnonzero(recent), 0
    for word in candidates:
        holds = np.zeros(len(window), dtype=np.bool_)
        for position, text in enumerate(window):
            for at in range(texts.first[text], texts.first[text + 1]):
                holds[position] |= texts.words[at] == word
        free = window[holds & (labels[window] == UNASSIGNED)]
        if recent[free].sum() > max(1.0, recent[window[holds]].sum() / 2):
            labels[free] = found
            found += 1
            if found == topics:
                break
    return labels


@compiled
def contrast(texts: Texts, probability: Floats, recent: Floats, start: Ints) -> Ints:
    """Every text's foreground topic, or UNASSIGNED, by incremental EM from the labels `start`.

    `probability` is that of each word under the background.
    """
    labels = np.full(len(recent), UNASSIGNED)
    topics, window = start.max() + 1, np.flatnonzero(recent)
    if not topics:
        return labels
    fitted = window[np.argsort(start[window] == UNASSIGNED, kind="mergesort")][:_MOST_FITTED]
    model = Topics(np.zeros((texts.vocabulary, topics)), np.zeros(topics), np.zeros(topics))
    # Per text: row 0 is how far it belongs to each topic, and row 1 + i how far its word i does.
    shares = [np.zeros((1 + texts.first[text + 1] - texts.first[text], topics)) for text in fitted]
    for position, text in enumerate(fitted):
        if start[text] != UNASSIGNED:
            shares[position][:, start[text]] = 1
            _teach(model, texts, text, shares[position], recent[text])
    everyone, judged = recent.sum(), np.empty((1 + longest(texts), topics))
    for _ in range(_ROUNDS):
        for position, text in enumerate(fitted):
            share, own = shares[position], min(1.0, recent[text])
            _teach(model, texts, text, share, -own)
            labels[text] = _judge(model, texts, text, probability, everyone, judged)
            if recent[text] > own:
                _teach(model, texts, text, share, own - recent[text])
            _weigh(judged, share)
            _teach(model, texts, text, share, recent[text])
    others = np.ones(len(recent), dtype=np.bool_)
    others[fitted] = False
    for text in np.flatnonzero(others):
        labels[text] = _judge(model, texts, text, probability, everyone, judged)
    return labels


@compiled
def _teach(model: Topics, texts: Texts, text: int, share: Floats, records: float) -> None:
    words, lengths = model.words, model.lengths
    for k in range(share.shape[1]):
        model.records[k] += records * share[0, k]
    for row in range(1, len(share)):
        word = texts.words[texts.first[text] + row - 1]
        for k in range(share.shape[1]):
            words[word, k] += records * share[row, k]
            lengths[k] += records * share[row, k]


@compiled
def _judge(model: Topics, texts: Texts, text: int, probability: Floats, everyone: float, odds: Floats) -> int:
    """The text's likeliest topic. Fills odds[0, k], that it belongs to k, and odds[1 + i, k], that word i then does."""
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
    return best if odds[0, best] > 1 else UNASSIGNED


@compiled
def _weigh(odds: Floats, share: Floats) -> None:
    total = 1 + odds[0].sum()
    for k in range(share.shape[1]):
        share[0, k] = odds[0, k] / total
    for row in range(1, len(share)):
        for k in range(share.shape[1]):
            share[row, k] = share[0, k] * odds[row, k] / (1 + odds[row, k])
