"""The words of the cases' texts, and the background topics that the past ones form."""

from collections.abc import Sequence

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.detectors.cases.history import UNLIMITED
from streamscan.ingest.batch import Labels
from streamscan.scans.cases.background import UNASSIGNED, label, resample, topic_counts
from streamscan.scans.cases.texts import Texts
from streamscan.scans.cases.words import STEM_LETTERS, respell, words_of
from streamscan.state import Stateful
from streamscan.timeline.keys import KeyIndex

_REVISITED = 2_000  # past texts whose words are given topics afresh with each slice


class Corpus(Stateful):
    """The distinct texts, in the case history's order. One Gibbs chain runs on from slice to slice."""

    saved = ("vocabulary", "lengths", "words", "topic")

    def __init__(self, topics: int) -> None:
        self.alpha = np.full(topics, 1 / topics)
        self.vocabulary = KeyIndex(UNLIMITED)
        self.lengths, self.words, self.topic = (np.zeros(0, dtype=np.int64) for _ in range(3))

    def texts(self) -> Texts:
        return Texts(np.concatenate([[0], np.cumsum(self.lengths)]), self.words, len(self.vocabulary))

    def keep(self, kept: Bools) -> None:
        """Forget the other texts, and the words that only they had."""
        entries = np.repeat(kept, self.lengths)
        words = self.words[entries]
        used = np.bincount(words, minlength=len(self.vocabulary)) > 0
        self.vocabulary.keep(used)
        self.lengths, self.words, self.topic = self.lengths[kept], (np.cumsum(used) - 1)[words], self.topic[entries]

    def read(self, texts: Sequence[str]) -> None:
        """Take in those at the end of the list that are new."""
        split = [words_of(text) for text in texts[len(self.lengths) :]]
        words = Labels.of(word for text in split for word in text)
        self.vocabulary.admit(words)
        self.words = np.concatenate([self.words, self.vocabulary.find(words)])
        self.lengths = np.concatenate([self.lengths, np.array([len(text) for text in split], dtype=np.int64)])
        self.topic = np.concatenate([self.topic, np.full(len(words.codes), UNASSIGNED)])

    def learn(self, past: Floats, rng: np.random.Generator) -> None:
        """`past` is how many records of the history have each text."""
        texts, known = self.texts(), rng.permutation(np.flatnonzero(past * self.lengths))
        fresh = self.topic[texts.first[known]] == UNASSIGNED
        which = np.concatenate([known[fresh], known[~fresh][:_REVISITED]])
        resample(texts, past, self.topic, self.counts(past), self.alpha, which, rng.random(self.lengths[which].sum()))

    def counts(self, past: Floats) -> Floats:
        """Shape (vocabulary, topics)."""
        return topic_counts(self.texts(), past, self.topic, len(self.alpha))

    def labels(self, past: Floats, recent: Floats) -> Ints:
        """Each text's main background topic, or UNASSIGNED."""
        texts, counts = self.texts(), self.counts(past)
        before, now = texts.frequencies(past), texts.frequencies(recent)
        # A past text has placed its own lone words in a topic. Using them would label more of the history than of now.
        shared = (before > 0) & (before + now > 1)
        return label(texts, counts / counts.sum(axis=0) * shared[:, None], self.alpha)

    def stems(self) -> Labels:
        return Labels.of(name[:STEM_LETTERS] for name in self.vocabulary.names)

    def respelt(self, past: Floats, recent: Floats) -> Texts:
        """The texts, with each word that only one record has ever had read as a like word of the window."""
        texts = self.texts()
        before, now = texts.frequencies(past), texts.frequencies(recent)
        present = np.flatnonzero(now)
        present = present[np.argsort(-(now + before)[present], kind="stable")]
        names = self.vocabulary.names
        reading: Ints = np.arange(texts.vocabulary)
        alike = respell([names[word] for word in present.tolist()], ((now + before)[present] <= 1).tolist())
        reading[present] = present[alike]
        return texts._replace(words=reading[texts.words])
