"""The semantic scan's background topics: latent Dirichlet allocation (Blei, Ng and Jordan 2003).

Each word of a past text has a topic, which collapsed Gibbs sampling draws afresh (Griffiths and Steyvers 2004):

    P(topic k | all else) ∝ (words of this text in k + α_k) × φ[word, k]
    φ[word, k] = (records with the word in k + β) / Σ over the vocabulary of the same

A text's own mix θ follows by EM with φ held fixed, and the text is labelled with its largest part:

    θ_k ∝ α_k + Σ over its words of θ_k φ[word, k] / Σ_j θ_j φ[word, j]

`counts` and φ have shape (vocabulary, topics), α has (topics,), and `topic` has an entry for each word of each text.
"""

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.cases.texts import Texts

UNASSIGNED = -1
WORD_PRIOR = 0.1  # β: with less, words seldom change topic, and the chain stays where its first texts left it

_EM_ROUNDS = 5


def topic_counts(texts: Texts, records: Floats, topic: Ints, topics: int) -> Floats:
    """How many records have each word in each topic, plus β. `records` is how many have each text."""
    assigned = topic != UNASSIGNED
    cell, weight = (texts.words * topics + topic)[assigned], records[texts.owners()[assigned]]
    counts = np.bincount(cell, weight, texts.vocabulary * topics).astype(np.float64)
    return counts.reshape(-1, topics) + WORD_PRIOR


@compiled
def resample(
    texts: Texts, records: Floats, topic: Ints, counts: Floats, alpha: Floats, which: Ints, draws: Floats
) -> None:
    """Gibbs steps for the words of the texts `which`, in place, with a uniform draw for each.

    The records that share a text move together.
    """
    topics, step = len(alpha), 0
    sizes, mix, cumulative = np.zeros(topics), np.empty(topics), np.empty(topics)
    for word in range(len(counts)):
        for k in range(topics):
            sizes[k] += counts[word, k]
    for text in which:
        begin, end, weight = texts.first[text], texts.first[text + 1], records[text]
        for k in range(topics):
            mix[k] = alpha[k]
        for at in range(begin, end):
            if topic[at] != UNASSIGNED:
                mix[topic[at]] += 1
        for at in range(begin, end):
            word, k, total = texts.words[at], topic[at], 0.0
            if k != UNASSIGNED:  # the floors are for rounding, when one text has a huge count
                counts[word, k] = max(counts[word, k] - weight, WORD_PRIOR)
                sizes[k] = max(sizes[k] - weight, WORD_PRIOR)
                mix[k] -= 1
            for k in range(topics):
                total += mix[k] * counts[word, k] / sizes[k]
                cumulative[k] = total
            k = 0
            while k < topics - 1 and cumulative[k] <= draws[step] * total:
                k += 1
            counts[word, k] += weight
            sizes[k] += weight
            mix[k] += 1
            topic[at], step = k, step + 1


@compiled
def label(texts: Texts, phi: Floats, alpha: Floats) -> Ints:
    """Each text's main topic. Words whose row of φ is zero are passed over; a text of only those is UNASSIGNED."""
    topics, labels = len(alpha), np.empty(len(texts.first) - 1, np.int64)
    theta, shares = np.empty(topics), np.empty(topics)
    for text in range(len(labels)):
        labels[text] = UNASSIGNED
        theta[:] = 1.0
        for _ in range(_EM_ROUNDS):
            shares[:] = 0.0
            for at in range(texts.first[text], texts.first[text + 1]):
                word, total = texts.words[at], 0.0
                for k in range(topics):
                    total += theta[k] * phi[word, k]
                if total > 0:
                    for k in range(topics):
                        shares[k] += phi[word, k] / total
            most = 0.0
            for k in range(topics):
                own = theta[k] * shares[k]
                theta[k] = alpha[k] + own
                if own > most:
                    labels[text], most = k, own
    return labels
