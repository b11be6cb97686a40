"""Novel outbreaks in free text.

Outbreaks are planted in synthetic emergency-department complaints (four hospitals, 75 visits a day, 6% of longer
words misspelt). Each strikes one hospital and brings 0.3 t cases on its day t, on average, for 14 days. A miss
counts as 14 days. Each method alarms above the score that it passed on one day in 30, over 600 quiet days, and
looks back up to 3 days.

The category scan is `subgroup` over the eight fixed categories and age, and is given each case's true category.
The keyword scan is an expectation-based Poisson scan of every word at every hospital and at all together, against
a 56-day average. Neill reports 5.3 days for the semantic scan against 10.9 for fixed categories, on real
complaints. The figures here depend on the invented vocabulary and outbreaks.
"""

import random
import runpy
from collections import Counter
from pathlib import Path

import numpy as np

from streamscan.config.units import DAY
from streamscan.scans.cases.foreground import surprise
from streamscan.scans.cases.words import words_of
from tests.feeds import MONDAY, batch_of, monitor_of

ED = runpy.run_path(str(Path(__file__).parents[1] / "replay_data" / "synthetic-ed-complaints" / "generate.py"))
WARMUP, QUIET_DAYS, OUTBREAK_DAYS, TRIALS = 60, 600, 14, 40
WINDOW, BASELINE = 3, 56
OUTBREAKS = {
    "Words never seen": [
        ("skin", "stinging welts, jellyfish sting, welts from swimming, stinging at beach"),
        ("respiratory", "chlorine fumes, pool fumes, pool chemical smell"),
        ("neurological", "drooping eyelids, double vision and drooping face, eyelids heavy"),
        ("digestive", "ate raw oysters, sick from oysters, raw shellfish"),
        ("constitutional", "metallic taste, hair falling out, metallic taste and hair loss"),
    ],
    "Known words, newly combined": [
        ("other", "green nose, nose green, green skin on nose"),
        ("respiratory", "coughing up blood, blood in mucus, cough with blood"),
        ("digestive", "black tongue, tongue swollen and black, black mouth"),
        ("skin", "blue blisters, blisters in mouth, blue skin with blisters"),
        ("neurological", "burning eyes, eyes burning and yellow vision, yellow vision"),
    ],
}


class Scan:
    """A detector's top score, day by day."""

    def __init__(self, detector, state=None):
        self.detector = detector
        self.monitor = monitor_of(detectors=[detector], calibration="history", baseline={"warmup": f"{BASELINE}d"})
        if state:
            self.monitor.restore(state)

    def fork(self):
        return Scan(self.detector, self.monitor.snapshot())

    def score(self, day, visits):
        fields = {name: [getattr(visit, name) for visit in visits] for name in ("location", "age", "category", "text")}
        self.monitor.add(batch_of(np.full(len(visits), MONDAY + day * DAY), **fields))
        self.monitor.close(MONDAY + (day + 1) * DAY)
        return self.monitor.runners[0].score or 0.0


class Keywords:
    def __init__(self, days=()):
        self.days = list(days)

    def fork(self):
        return Keywords(self.days)

    def score(self, day, visits):
        today = Counter((word, at) for visit in visits for word in words_of(visit.text) for at in (visit.location, ""))
        self.days = [*self.days[1 - WINDOW - BASELINE :], today]
        keys = list(set().union(*self.days[-WINDOW:]))
        counts = np.array([[past.get(key, 0) for key in keys] for past in reversed(self.days)])
        rate = (counts[WINDOW:].sum(axis=0) + 0.5) / BASELINE
        recent = np.cumsum(counts[:WINDOW], axis=0)
        return (surprise(recent, np.arange(1, len(recent) + 1)[:, None] * rate) * (recent > 1)).max()


def measure():
    rng = random.Random(0)
    days = [ED["ordinary_day"](day, rng) for day in range(WARMUP + QUIET_DAYS + OUTBREAK_DAYS)]
    starts = np.linspace(WARMUP, WARMUP + QUIET_DAYS - 1, TRIALS).astype(int).tolist()
    trials = {
        name: [_outbreak(days, start, kinds[trial % len(kinds)], rng) for trial, start in enumerate(starts)]
        for name, kinds in OUTBREAKS.items()
    }
    methods = {
        "`topic`": Scan({"kind": "topic", "attributes": ["age"]}),
        "Fixed categories": Scan({"kind": "subgroup", "attributes": ["category", "age"]}),
        "Keywords": Keywords(),
    }
    delays = {name: _delays(method, days, starts, trials) for name, method in methods.items()}
    return [_row(outbreaks, method, np.array(delays[method][outbreaks])) for outbreaks in trials for method in methods]


def _row(outbreaks, method, delays):
    days = np.minimum(delays, OUTBREAK_DAYS)
    return {
        "Outbreaks": outbreaks,
        "Method": method,
        "Days to detect ± standard error": f"{days.mean():.1f} ± {days.std() / len(days) ** 0.5:.1f}",
        "Detected": f"{np.mean(delays <= OUTBREAK_DAYS):.0%}",
    }


def _outbreak(days, start, kind, rng):
    outbreak = ED["Outbreak"](*kind, rng.choice(["Central", "Harbour", "Hillside"]))
    return [
        days[start + t] + ED["outbreak_day"](start + t, ED["poisson"](0.3 * (t + 1), rng), outbreak, rng)
        for t in range(OUTBREAK_DAYS)
    ]


def _delays(method, days, starts, trials):
    scores, forks = [], []
    for day, visits in enumerate(days[: WARMUP + QUIET_DAYS]):
        if day in starts:
            forks.append(method.fork())
        scores.append(method.score(day, visits))
    threshold = np.quantile(scores[WARMUP:], 1 - 1 / 30)

    def delay(fork, start, outbreak):
        alarms = (t + 1 for t, visits in enumerate(outbreak) if fork.score(start + t, visits) > threshold)
        return next(alarms, OUTBREAK_DAYS + 1)

    return {
        name: [
            delay(fork.fork(), start, outbreak) for fork, start, outbreak in zip(forks, starts, outbreaks, strict=True)
        ]
        for name, outbreaks in trials.items()
    }
