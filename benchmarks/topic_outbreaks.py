"""Novel outbreaks in free text.

Outbreaks are planted in synthetic emergency-department complaints (four hospitals, 75 visits a day, 6% of longer
words misspelt). Each strikes one hospital and brings 0.3 t cases on its day t, on average, for 14 days. A miss
counts as 14 days. Each method alarms above the score that it passed on one day in 30, over 1,200 quiet days, and
looks back up to 3 days. A cell gives the mean days to detect 100 outbreaks, with its standard error. The last column
compares the same outbreaks in pairs. The errors take each threshold as known. The four seeds played no part in
choosing the model.

The closed vocabulary has about 200 words. In the open one, two visits in five also have a word from a long tail of
20,000, and no visit is about the skin until those are planted as the category left out. In "many words and spellings",
a case takes one of about 60 wordings, and a quarter of its longer words are misspelt.

The keyword scan is an expectation-based Poisson scan of every word at every hospital and at all together, against a
56-day average, and it corrects no spelling. The published semantic scan is `topic` with the contrastive topic model of
`benchmarks/contrastive.py` as its foreground. The category scan is `subgroup` over the eight fixed categories and age,
and is given each case's true category. The target for `topic` is to be 20% sooner than keywords where wording varies,
and never more than 5% later. The figures depend on the invented vocabulary and outbreaks.
"""

from collections import Counter
from functools import partial

import numpy as np

from benchmarks.complaints import OUTBREAK_DAYS, Department
from benchmarks.contrastive import PublishedTopic
from streamscan.config.units import DAY
from streamscan.scans.cases.foreground import surprise
from streamscan.scans.cases.words import words_of
from tests.feeds import MONDAY, batch_of, monitor_of

WARMUP, QUIET_DAYS, TRIALS, SEEDS = 60, 300, 25, (31, 32, 33, 34)
WINDOW, BASELINE = 3, 56


class Scan:
    """A detector's top score, day by day. `variant` is a subclass to use in its place."""

    def __init__(self, detector, variant=None, state=None):
        self.detector, self.variant = detector, variant
        self.monitor = monitor_of(detectors=[detector], calibration="history", baseline={"warmup": f"{BASELINE}d"})
        (self.runner,) = self.monitor.runners
        if variant:
            self.runner.detector = variant(self.runner.settings, self.runner.context)
        if state:
            self.monitor.restore(state)

    def saved(self):
        return partial(Scan, self.detector, self.variant, self.monitor.snapshot())

    def score(self, day, visits):
        fields = {name: [getattr(visit, name) for visit in visits] for name in ("location", "age", "category", "text")}
        self.monitor.add(batch_of(np.full(len(visits), MONDAY + day * DAY), **fields))
        self.monitor.close(MONDAY + (day + 1) * DAY)
        return self.runner.score or 0.0


class Keywords:
    def __init__(self, days=()):
        self.days = list(days)
        self.past = Counter()
        for counts in self.days[:-WINDOW]:
            self.past.update(counts)

    def saved(self):
        return partial(Keywords, list(self.days))

    def score(self, day, visits):
        self.days.append(
            Counter((w, at) for visit in visits for w in words_of(visit.text) for at in (visit.location, ""))
        )
        if len(self.days) > WINDOW:
            self.past.update(self.days[-1 - WINDOW])
        if len(self.days) > WINDOW + BASELINE:
            self.past.subtract(self.days.pop(0))
        keys = list(set().union(*self.days[-WINDOW:]))
        recent = np.cumsum([[counts[key] for key in keys] for counts in self.days[: -1 - WINDOW : -1]], axis=0)
        rate = (np.array([self.past[key] for key in keys]) + 0.5) / BASELINE
        return (surprise(recent, np.arange(1, len(recent) + 1)[:, None] * rate) * (recent > 1)).max(initial=0)


METHODS = {
    "`topic`": partial(Scan, {"kind": "topic", "attributes": ["age"]}),
    "Keywords": Keywords,
    "Published semantic scan": partial(Scan, {"kind": "topic", "attributes": ["age"]}, PublishedTopic),
    "Fixed categories": partial(Scan, {"kind": "subgroup", "attributes": ["category", "age"]}),
}


def measure():
    rows, starts = [], np.linspace(WARMUP, WARMUP + QUIET_DAYS - 1, TRIALS).astype(int).tolist()
    for vocabulary in ("Closed", "Open"):
        departments = [Department(WARMUP + QUIET_DAYS + OUTBREAK_DAYS, seed, vocabulary == "Open") for seed in SEEDS]
        feeds = [(department.days, department.outbreaks(starts)) for department in departments]
        delays = {name: days_to_detect(method, feeds, starts) for name, method in METHODS.items()}
        for kind in feeds[0][1]:
            days = {name: np.array(delays[name][kind]) for name in METHODS}
            ours, keywords = days["`topic`"], days["Keywords"]
            ratio = ours.mean() / keywords.mean()
            change = f"{ratio - 1:+.0%} ± {_error(ours - ratio * keywords) / keywords.mean():.0%}"
            cells = {name: f"{each.mean():.1f} ± {_error(each):.1f}" for name, each in days.items()}
            rows.append({"Vocabulary": vocabulary, "Outbreaks": kind, **cells, "`topic` against keywords": change})
    return rows


def _error(values):
    return values.std(ddof=1) / len(values) ** 0.5


def quiet_run(method, days, starts):
    """The score of each day, and for each start a function that gives the method as it was on the eve."""
    scores, eves = [], []
    for day, visits in enumerate(days):
        if day in starts:
            eves.append(method.saved())
        scores.append(method.score(day, visits))
    return scores, eves


def days_to_detect(new_method, feeds, starts):
    runs = [quiet_run(new_method(), days[: WARMUP + QUIET_DAYS], starts) for days, _ in feeds]
    threshold, delays = np.quantile([scores[WARMUP:] for scores, _ in runs], 1 - 1 / 30), {}
    for (days, outbreaks), (_, eves) in zip(feeds, runs, strict=True):
        for kind, trials in outbreaks.items():
            for eve, start, outbreak in zip(eves, starts, trials, strict=True):
                method = eve()
                scores = (method.score(day, days[day] + cases) for day, cases in enumerate(outbreak, start))
                alarms = (t for t, score in enumerate(scores, 1) if score > threshold)
                delays.setdefault(kind, []).append(next(alarms, OUTBREAK_DAYS))
    return delays
