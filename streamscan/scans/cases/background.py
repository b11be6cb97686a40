"""The semantic scan's background topics: a Dirichlet multinomial mixture, in which a short text has one topic.

    P(topic k | text) ∝ P(k) × Π over the text's words of P(word | k)
    P(word | k) = (records of k with the word + s × P(word)) / (words of k + s)

The smoothing s mixes the whole history into each topic. The fit is by Gibbs sampling (Yin and Wang 2014). A past text
is always explained with its own words left out, so that it seems no more familiar than a text of the window does.
"""

from typing import NamedTuple

import numpy as np

from streamscan.arrays import Floats, Ints, compiled
from streamscan.scans.cases.words import MAX_WORDS

UNASSIGNED = -1

_TOPIC_SMOOTHING = 50.0  # words of the whole history that are mixed into each background topic
_STRAY_SHARE = 0.1  # of a text's words are unrelated to its background topic
_WORD_PRIOR = 0.05


class Texts(NamedTuple):
    """Distinct texts. Text t has the words from first[t] to first[t + 1], each once."""

    first: Ints
    words: Ints
    vocabulary: int


class TopicModel(NamedTuple):
    words: Floats
    """Shape (vocabulary, topics): how many records of a topic hold a word."""
    lengths: Floats
    records: Floats


@compiled
def frequencies(texts: Texts, records: Floats) -> Floats:
    """How many of the records hold each word. `records` is how many have each text."""
    counts = np.zeros(texts.vocabulary)
    for text in range(len(records)):
        for at in range(texts.first[text], texts.first[text + 1]):
            counts[texts.words[at]] += records[text]
    return counts


@compiled
def resample(texts: Texts, past: Floats, topic: Ints, topics: int, which: Ints, draws: Floats) -> None:
    """Gibbs steps: give each of the texts `which` a topic afresh, in place. `past` counts the history's records."""
    model, usual, mass = _fitted(texts, past, topic, topics)
    chances, belief = np.empty((MAX_WORDS, topics)), np.empty(topics)
    for step, text in enumerate(which):
        words = texts.words[texts.first[text] : texts.first[text + 1]]
        _add(model, words, topic[text], -past[text])
        _posterior(model, words, usual, 0.0, mass, chances, belief)
        k, left = 0, draws[step]
        while k < topics - 1 and left >= belief[k]:
            k, left = k + 1, left - belief[k]
        topic[text] = k
        _add(model, words, topic[text], past[text])


@compiled
def explain(texts: Texts, past: Floats, topic: Ints, topics: int) -> tuple[Floats, Ints]:
    """Each word's probability given the rest of its text, and each text's likeliest topic."""
    model, usual, mass = _fitted(texts, past, topic, topics)
    chances, belief = np.empty((MAX_WORDS, topics)), np.empty(topics)
    probability, likeliest = np.empty(len(texts.words)), np.empty(len(past), np.int64)
    for text in range(len(past)):
        begin = texts.first[text]
        words, own = texts.words[begin : texts.first[text + 1]], min(1.0, past[text])
        _add(model, words, topic[text], -own)
        _posterior(model, words, usual, own, mass, chances, belief)
        _add(model, words, topic[text], own)
        likeliest[text] = belief.argmax() if len(words) else UNASSIGNED
        for position in range(len(words)):
            inverse = 0.0
            for k in range(topics):
                inverse += belief[k] / chances[position, k]
            probability[begin + position] = 1 / inverse
    return probability, likeliest


@compiled
def _fitted(texts: Texts, past: Floats, topic: Ints, topics: int) -> tuple[TopicModel, Floats, float]:
    """The topics, each word's frequency, and the frequencies' smoothed sum."""
    model = TopicModel(np.zeros((texts.vocabulary, topics)), np.zeros(topics), np.zeros(topics))
    mass = _WORD_PRIOR * texts.vocabulary
    for text in range(len(past)):
        words = texts.words[texts.first[text] : texts.first[text + 1]]
        _add(model, words, topic[text], past[text])
        mass += past[text] * len(words)
    return model, frequencies(texts, past), mass


@compiled
def _add(model: TopicModel, words: Ints, topic: int, records: float) -> None:
    if topic != UNASSIGNED:
        for word in words:
            model.words[word, topic] += records
        model.lengths[topic] += records * len(words)
        model.records[topic] += records


@compiled
def _posterior(
    model: TopicModel, words: Ints, usual: Floats, own: float, mass: float, chances: Floats, belief: Floats
) -> None:
    """Fills chances[i, k], of word i under topic k, and belief[k], the topic's probability given all the words.

    `own` of each word's `usual` frequency is the text's own.
    """
    counts, lengths, total = model.words, model.lengths, float(len(belief))
    belief[:] = 1.0  # topics are equally likely beforehand; otherwise the first large one swallows every text
    for position, word in enumerate(words):
        plain, scale, total = (max(0.0, usual[word] - own) + _WORD_PRIOR) / mass, 1 / total, 0.0
        for k in range(len(belief)):
            within = (max(0.0, counts[word, k]) + _TOPIC_SMOOTHING * plain) / (lengths[k] + _TOPIC_SMOOTHING)
            chances[position, k] = (1 - _STRAY_SHARE) * within + _STRAY_SHARE * plain
            belief[k] *= scale * chances[position, k]
            total += belief[k]
    for k in range(len(belief)):
        belief[k] /= total
