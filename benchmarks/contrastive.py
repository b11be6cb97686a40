"""The semantic scan as published (Maurya, Neill et al. 2016), for comparison with `topic`.

It has the background topics, the baseline and the MD-Scan of `topic`, and differs only in its foreground:

1. Latent Dirichlet allocation learns as many topics again from the window alone.
2. Both sets are refitted to the window together, with the background held fixed.
3. Every text of the window and of the history takes its main topic under that model.

The priors are α = 1 / topics and β = 1 / vocabulary.
"""

import math

import numpy as np

from streamscan.detectors.cases.topic import Topic
from streamscan.scans.cases.background import UNASSIGNED, WORD_PRIOR, label, resample, topic_counts

SWEEPS = 15
_FIXED = 1e9  # counts this many times larger are not moved by the window's


def contrastive_labels(texts, background, recent, rng):
    """Each text's foreground topic, or a negative number. `background` holds counts shaped (vocabulary, topics)."""
    topics, window = background.shape[1], np.flatnonzero(recent)
    sweeps, topic = np.tile(window, SWEEPS), np.full(len(texts.words), UNASSIGNED)

    def fit(counts):
        alpha = np.full(counts.shape[1], 1 / counts.shape[1])
        resample(texts, recent, topic, counts, alpha, sweeps, rng.random(np.diff(texts.first)[sweeps].sum()))
        return counts, alpha

    scale = WORD_PRIOR * texts.vocabulary  # the sampler's β is WORD_PRIOR, so the records weigh more instead
    recent = recent * scale
    own, _ = fit(topic_counts(texts, recent, topic, topics))
    counts, alpha = fit(np.hstack([own, _FIXED * background]))
    labels = label(texts, counts / counts.sum(axis=0), alpha)
    return np.where(labels < topics, labels, UNASSIGNED)


class PublishedTopic(Topic):
    def _new_topics(self, whole):
        rng = self.context.rng(self.slice.index, "foreground")
        labels = contrastive_labels(self._texts, self.corpus.counts(self._past), self._recent, rng)
        for topic in sorted(set(labels[self._recent > 0].tolist()) - {UNASSIGNED}):
            yield labels == topic, math.log(self.settings.topics)
