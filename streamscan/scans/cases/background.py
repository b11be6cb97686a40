"""The semantic scan's background topics: a Dirichlet multinomial mixture, in which a short text has one topic.

A past text is always explained with its own words left out of the model, so that it seems no more familiar than
a text of the window does.
"""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints, compiled

UNASSIGNED = -1

_TOPIC_SMOOTHING = 50.0  # words of the whole history that are mixed into each background topic
_STRAY_SHARE = 0.1  # of a text's words are unrelated to its background topic
_WORD_PRIOR = 0.05


class Texts(NamedTuple):
    """Distinct texts. Text t has the words from first[t] to first[t + 1], each once."""

    first: Ints
    words: Ints
    vocabulary: int


class Topics(NamedTuple):
    words: Floats
    """Shape (vocabulary, topics): how many records of a topic hold a word."""
    lengths: Floats
    records: Floats


@compiled
def background_of(texts: Texts, past: Floats, topic: Ints, topics: int) -> Topics:
    """`past` is how many records of the history have each text."""
    model = Topics(np.zeros((texts.vocabulary, topics)), np.zeros(topics), np.zeros(topics))
    for text in range(len(past)):
        if topic[text] != UNASSIGNED:
            _add(model, texts.words[texts.first[text] : texts.first[text + 1]], topic[text], past[text])
    return model


@compiled
def _add(model: Topics, words: Ints, topic: int, records: float) -> None:
    for word in words:
        model.words[word, topic] += records
    model.lengths[topic] += records * len(words)
    model.records[topic] += records


@compiled
def frequencies(texts: Texts, records: Floats) -> Floats:
    """How many of the records hold each word."""
    counts = np.zeros(texts.vocabulary)
    for text in range(len(records)):
        for at in range(texts.first[text], texts.first[text + 1]):
            counts[texts.words[at]] += records[text]
    return counts


@compiled
def _posterior(
    model: Topics, words: Ints, usual: Floats, own: float, mass: float, chances: Floats, belief: Floats
) -> None:
    """Fills chances[i, k], of word i under topic k, and belief[k], the topic's probability given all the words.

    `usual` holds the words' frequencies and `mass` their smoothed sum; `own` of each is the text's own.
    """
    scale = (1 - _STRAY_SHARE) / (model.lengths + _TOPIC_SMOOTHING)
    belief[:] = model.records + 1
    for position, word in enumerate(words):
        plain, total = (max(0.0, usual[word] - own) + _WORD_PRIOR) / mass, 0.0
        for k in range(len(belief)):
            chance = (model.words[word, k] + _TOPIC_SMOOTHING * plain) * scale[k] + _STRAY_SHARE * plain
            chances[position, k] = chance
            belief[k] *= chance
            total += belief[k]
        belief *= 1 / total
    belief *= 1 / belief.sum()


@compiled
def resample(texts: Texts, past: Floats, topic: Ints, topics: int, which: Ints, draws: Floats) -> None:
    """Gibbs steps: give each of the texts `which` a background topic afresh, in place."""
    model, usual = background_of(texts, past, topic, topics), frequencies(texts, past)
    mass = usual.sum() + _WORD_PRIOR * texts.vocabulary
    chances, belief = np.empty((longest(texts), topics)), np.empty(topics)
    for step, text in enumerate(which):
        words = texts.words[texts.first[text] : texts.first[text + 1]]
        if topic[text] != UNASSIGNED:
            _add(model, words, topic[text], -past[text])
        _posterior(model, words, usual, 0.0, mass, chances, belief)
        topic[text] = min(np.searchsorted(np.cumsum(belief), draws[step]), topics - 1)
        _add(model, words, topic[text], past[text])


@compiled
def explain(texts: Texts, past: Floats, topic: Ints, topics: int) -> tuple[Floats, Ints]:
    """Under the background: each word's probability given the rest of its text, and each text's likeliest topic."""
    model, usual = background_of(texts, past, topic, topics), frequencies(texts, past)
    mass = usual.sum() + _WORD_PRIOR * texts.vocabulary
    chances, belief = np.empty((longest(texts), topics)), np.empty(topics)
    probability, likeliest = np.empty(len(texts.words)), np.empty(len(past), dtype=np.int64)
    for text in range(len(past)):
        begin = texts.first[text]
        words, own = texts.words[begin : texts.first[text + 1]], min(1.0, past[text])
        if topic[text] != UNASSIGNED:
            _add(model, words, topic[text], -own)
        _posterior(model, words, usual, own, mass, chances, belief)
        likeliest[text] = belief.argmax() if len(words) else UNASSIGNED
        for position in range(len(words)):
            inverse = 0.0
            for k in range(topics):
                inverse += belief[k] / chances[position, k]
            probability[begin + position] = 1 / inverse
        if topic[text] != UNASSIGNED:
            _add(model, words, topic[text], own)
    return probability, likeliest


@compiled
def longest(texts: Texts) -> int:
    return np.diff(texts.first).max() if len(texts.first) > 1 else 0
