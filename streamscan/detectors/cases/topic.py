"""A cluster of records in new words: the semantic scan (Maurya, Neill et al. 2016)."""

from dataclasses import replace

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.alerts.wording import amount
from streamscan.arrays import Bools, Floats, Ints
from streamscan.detectors.base import Context
from streamscan.detectors.cases.corpus import Corpus
from streamscan.detectors.cases.detector import CaseDetector
from streamscan.detectors.cases.settings import TopicSettings
from streamscan.errors import printable
from streamscan.scans.cases.background import explain, frequencies
from streamscan.scans.cases.foreground import contrast, seed, surprise

_TERMS = 8
_KEY_TERMS = 2  # clusters that share one of their first words are one incident
_QUOTED_CHARACTERS = 200
_WORD_PRIOR = 0.5  # records that are taken to have had a word, besides those that did


class Topic(CaseDetector):
    Settings = TopicSettings
    saved = ("corpus",)
    heed = 0.2  # a new topic is meant to be absent from the history
    corrects_tails = False  # past scores calibrate it
    settings: TopicSettings

    def __init__(self, settings: TopicSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.corpus = Corpus(settings.topics)

    def _follow(self, kept: dict[str, Bools]) -> None:
        if "text" in kept:
            self.corpus.keep(kept["text"])
        self.corpus.read(self.cases.labels("text").names)
        self.corpus.learn(self._records(self.cases.age >= self.window), self.context.rng(self.slice.index, "topics"))

    def _records(self, rows: Bools) -> Floats:
        """How many records of these rows of the case history have each text."""
        texts = self.cases.labels("text")
        return np.bincount(texts.codes, self.cases.count * rows, len(texts.names)).astype(np.float64)

    def scan(self) -> float | None:
        """Scores begin half-way through the warm-up, so that there are some to calibrate against at its end."""
        if self.baseline.progress < 0.5:
            return None
        self._past = self._records(self.cases.age >= self.window)
        self._recent = self._records(self.cases.age < self.window)
        self._texts = self.corpus.respelt(self._past, self._recent)
        self._usual = (frequencies(self._texts, self._past) + _WORD_PRIOR) / (self._past.sum() + 1)
        return self._top_score()

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        return super().detections(threshold, limit) if self.baseline.ready else []

    def null(self) -> None:
        """Topics are fitted to the window that they are tested on, which only past scores allow for."""

    def _topics(self, sign: int) -> Ints:
        """A rise is sought in the window's new topics, and a drop in the usual ones."""
        if not len(self.cases):
            return np.zeros(0, dtype=np.int64)
        probability, topics = explain(self._texts, self._past, self.corpus.topic, self.settings.topics)
        if sign > 0:
            start = seed(self._texts, self._recent, self._usual, self.settings.topics)
            topics = contrast(self._texts, probability, self._recent, start)
        return topics[self.cases.labels("text").codes]

    def _explain(self, detection: Detection, rows: Bools, duration: int) -> Detection:
        rise = detection.sign > 0
        records = self._records(rows & (self.cases.age < duration) if rise else rows)
        count = frequencies(self._texts, records)
        # A word of one record alone describes no cluster, and might identify somebody.
        weight = surprise(count, self._usual * max(1.0, records.sum())) + 1e-6 * count
        top = [word for word in np.argsort(-weight * (count > 1), kind="stable")[:_TERMS].tolist() if count[word] > 1]
        terms = tuple(self.corpus.vocabulary.names[word] for word in top)
        notes = []
        if rise and terms:
            notes.append(", ".join(f"{term} ×{amount(count[word])}" for term, word in zip(terms, top, strict=True)))
        if rise and self.settings.quote:
            notes.append(self._quotes(records, top))
        keys = tuple(f"\x1f{term}" for term in terms[:_KEY_TERMS])
        return replace(detection, terms=terms, members=detection.members + keys, note="; ".join(notes))

    def _quotes(self, records: Floats, terms: list[int]) -> str:
        """The texts that hold most of the terms."""
        first, words, _ = self._texts
        names = self.cases.labels("text").names
        held = {t: np.isin(words[first[t] : first[t + 1]], terms).sum() for t in np.flatnonzero(records).tolist()}
        best = sorted(held, key=lambda text: (-held[text], -records[text], names[text]))[: self.settings.quote]
        return ", ".join(f"“{printable(names[text][:_QUOTED_CHARACTERS])}”" for text in best)
