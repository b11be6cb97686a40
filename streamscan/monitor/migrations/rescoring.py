"""Calibrates `topic` afresh from its case history, when its past scores came from another model."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from streamscan.detectors.cases.topic import Topic
from streamscan.ingest.batch import Batch
from streamscan.monitor.runner import DetectorRunner
from streamscan.significance.history import History

_MOST_WINDOWS = 100  # each costs a scan, and a restart waits for them


def rescored(runner: DetectorRunner) -> History:
    """A history of the present model's scores, which is ready if the old one was. Load the runner again afterwards."""
    detector, old = runner.detector, runner.history
    assert isinstance(detector, Topic)
    new, scores = History(old.rate, old.patience), list(islice(_scores(detector), min(old.scans, _MOST_WINDOWS)))
    for score in cycle(scores):  # a rare budget asks for more scores than there are
        if new.scans >= len(scores) and (new.ready or not old.ready):
            break
        new.learn(score, new.ready and score > new.threshold(new.rate))
    return new


def _scores(detector: Topic) -> Iterator[float]:
    """Of each window of the history, newest first, with all the rest of the history as its past."""
    cases, cells, window = detector.cases, detector.baseline.cells, detector.window
    cell = cells.locate(Batch(cases.age, cases.count, {f: cases.labels(f) for f in ("stream", "location")}))
    past = (cases.age >= window) & (cell >= 0)
    if not past.any():
        yield 0.0
        return
    cases.codes, cases.count, cell = cases.codes[past], cases.count[past], cell[past]
    age = cases.age[past] - cases.age[past].min()
    span, shape = max(int(age.max()) + 1, 2 * window), (window, *cells.shape)
    share = np.bincount(cell, cases.count, len(cells)) / cases.count.sum()
    present = detector.baseline.expectation()
    for shift in range(span):
        cases.age = (age - shift) % span
        rows = cases.age < window
        counts = np.zeros((window, len(cells)))
        np.add.at(counts, (window - 1 - cases.age[rows], cell[rows]), cases.count[rows])
        # What the baseline expected then is not kept. The slice's own total stands in for its level and season.
        expected, counts = np.outer(counts.sum(axis=1), share).reshape(shape), counts.reshape(shape)
        yield detector.top_score(replace(present, observed=counts, counts=counts, expected=expected), shift)
