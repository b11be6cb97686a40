"""A cluster of records in new words: the semantic scan (Maurya, Neill et al. 2016)."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamscan.alerts.detection import Detection
from streamscan.alerts.wording import amount
from streamscan.arrays import Bools, Floats, Ints
from streamscan.baselines.spatial import Expectation
from streamscan.detectors.base import Context
from streamscan.detectors.cases.corpus import Corpus
from streamscan.detectors.cases.detector import CaseDetector, SubgroupSearch
from streamscan.detectors.cases.settings import TopicSettings
from streamscan.detectors.cases.window import CaseWindow
from streamscan.errors import printable
from streamscan.scans.cases.background import UNASSIGNED
from streamscan.scans.cases.foreground import CellRecords, foreground, overall_share, surprise
from streamscan.scans.cases.table import PLACE, STREAM
from streamscan.scans.cases.texts import Texts, terms_of, texts_of

_TERMS = 8
_KEY_TERMS = 2  # clusters that share one of their first words are one incident
_QUOTED_CHARACTERS = 200


class Topic(CaseDetector):
    Settings = TopicSettings
    saved = ("corpus",)
    scores_from = 0.5  # so that there are past scores to calibrate against when the warm-up ends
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

    def top_score(self, expectation: Expectation, index: int, rises_only: bool = False) -> float:
        self._past = self._records(self.cases.age >= self.window)
        self._recent = self._records(self.cases.age < self.window)
        self._texts = self.corpus.respelt(self._past, self._recent)
        self._background = self.corpus.labels(self._past, self._recent)
        return super().top_score(expectation, index, rises_only)

    def detections(self, threshold: float, limit: int | None = None) -> list[Detection]:
        return super().detections(threshold, limit) if self.baseline.ready else []

    def null(self) -> None:
        """Topics are fitted to the window that they are tested on, which only past scores allow for."""

    def _divided(self, whole: SubgroupSearch) -> list[SubgroupSearch]:
        """A search within each topic. A rise is sought in the window's own topics, and a drop in the usual ones."""
        text = self.cases.labels("text").codes
        # One word is free, so that scores on a sparse feed stay high enough for past ones to rank them.
        word = math.log(max(1, self._texts.vocabulary))
        return [
            replace(whole, window=whole.window.narrowed(self.cases, belongs[text]), cost=cost - word)
            for belongs, cost in (self._new_topics(whole) if whole.rule.sign > 0 else self._usual_topics())
        ]

    def _usual_topics(self) -> Iterator[tuple[Bools, float]]:
        """The texts of each topic, and the cost of naming it."""
        for topic in sorted(set(self._background[self._past > 0].tolist()) - {UNASSIGNED}):
            yield self._background == topic, math.log(self.settings.topics)

    def _new_topics(self, whole: SubgroupSearch) -> Iterator[tuple[Bools, float]]:
        topics, stems = self.settings.topics, self.corpus.stems().codes
        terms, cost = terms_of(self._texts, stems, self._background, topics, self._recent)
        records, regions = self._by_cell(whole.window), _regions(whole.members, *whole.window.expected.shape[1:])
        owners = terms.owners()
        for topic in foreground(terms, cost, records, regions, topics):
            wanted = np.bincount(topic.terms, minlength=terms.vocabulary) > 0
            yield np.bincount(owners[wanted[terms.words]], minlength=len(self._past)) > 0, topic.cost

    def _by_cell(self, window: CaseWindow) -> CellRecords:
        durations, places, streams = window.expected.shape
        rows = np.argsort(window.row, kind="stable")[np.count_nonzero(window.row < 0) :]  # the table is sorted by cell
        codes, count = window.table.codes[window.row[rows]], self.cases.count[rows]
        return CellRecords(
            first=np.searchsorted(codes[:, PLACE] * streams + codes[:, STREAM], np.arange(places * streams + 1)),
            text=self.cases.labels("text").codes[rows],
            past=count * (self.cases.age[rows] >= self.window),
            recent=count * (window.shortest[rows] <= np.arange(durations)[:, None]),
            expected=window.expected.reshape(durations, -1),
        )

    def _explain(self, detection: Detection, rows: Bools, duration: int) -> Detection:
        rise = detection.sign > 0
        records = self._records(rows & (self.cases.age < duration) if rise else rows)
        names, texts = self._words_and_stems(records)
        count, usual = texts.frequencies(records), overall_share(texts.frequencies(self._past), self._past.sum())
        # A word of one record alone describes no cluster, and might identify somebody.
        weight = surprise(count, usual * max(1.0, records.sum())) + 1e-6 * count
        top = [word for word in np.argsort(-weight * (count > 1), kind="stable")[:_TERMS].tolist() if count[word] > 1]
        terms = tuple(names[word] for word in top)
        notes = []
        if rise and terms:
            notes.append(", ".join(f"{term} ×{amount(count[word])}" for term, word in zip(terms, top, strict=True)))
        if rise and self.settings.quote:
            notes.append(self._quotes(texts, records, top))
        keys = tuple(f"\x1f{term}" for term in terms[:_KEY_TERMS])
        return replace(detection, terms=terms, members=detection.members + keys, note="; ".join(notes))

    def _words_and_stems(self, records: Floats) -> tuple[list[str], Texts]:
        """The texts as an alert reads them: where these records share a stem but no word of it, the stem stands in."""
        texts, stems = self._texts, self.corpus.stems()
        shown = np.bincount(stems.codes, texts.frequencies(records) > 1) > 0
        reading = np.where(shown[stems.codes], np.arange(texts.vocabulary), texts.vocabulary + stems.codes)
        names = [*self.corpus.vocabulary.names, *(f"{stem}…" for stem in stems.names)]
        return names, texts_of(texts.owners(), reading[texts.words], len(records), len(names))

    def _quotes(self, texts: Texts, records: Floats, terms: list[int]) -> str:
        """The texts that hold most of the terms."""
        first, words, _ = texts
        names = self.cases.labels("text").names
        held = {t: np.isin(words[first[t] : first[t + 1]], terms).sum() for t in np.flatnonzero(records).tolist()}
        best = sorted(held, key=lambda text: (-held[text], -records[text], names[text]))[: self.settings.quote]
        return ", ".join(f"“{printable(names[text][:_QUOTED_CHARACTERS])}”" for text in best)


def _regions(members: Ints, places: int, streams: int) -> Texts:
    """The cells of the regions in which topics are grown: each cell alone, and all those of each neighbourhood."""
    cells, around = places * streams, (members[:, :, None] * streams + np.arange(streams)).reshape(len(members), -1)
    first = np.concatenate([np.arange(cells), cells + around.shape[1] * np.arange(len(around) + 1)])
    return Texts(first, np.concatenate([np.arange(cells), around.ravel()]), cells)
