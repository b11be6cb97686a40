"""False alarms and power at the default budget.

The default is one false alarm a year, which lies far out in the tail. Each cell gives the false alarms over those
allowed, and then the power, on 20 places with means around 6. A mature feed is judged for 10 years after its first two,
with four seeds. A young one is judged from its first scan to day 180, with 60 seeds. So 40 and 25 false alarms are
allowed, and chance alone moves a figure by 0.16 and 0.2. A planted rise adds three standard deviations to one place for
four days. Autocorrelated noise is log-normal with a correlation of 0.8 from day to day, so that rises of this size are
part of it. Student's t noise has four degrees of freedom, on means of 1,200. The last two rows are one series of
Poisson counts that starts at 100 a day, so that it has no others to learn its trend from.
"""

from itertools import product

import numpy as np

from benchmarks.trials import cell, totals, trial
from tests.feeds import monitor_of, panel_batch, scattered

PLACES, LENGTH = 20, 4


def autocorrelated(rng, shape):
    z = rng.standard_normal(shape)
    for day in range(1, len(z)):
        z[day] = 0.8 * z[day - 1] + 0.6 * z[day]
    return np.exp(0.3 * z)


NOISE = {
    "Poisson": lambda _, shape: np.ones(shape),
    "Negative binomial, dispersion 0.5": lambda rng, shape: rng.gamma(2, 0.5, shape),
    "Log-normal, σ = 0.5": lambda rng, shape: rng.lognormal(0, 0.5, shape),
    "Autocorrelated, σ = 0.3": autocorrelated,
    "15% of slices empty": lambda rng, shape: 5.0 * (rng.random(shape) > 0.15),
    "Student's t, 5% wide": lambda rng, shape: 200 * np.exp(0.05 * rng.standard_t(4, shape)),
}
MOVING = {
    "One series that grows 50% a year": lambda _, years: 100 * 1.5**years,
    "One series with a winter season": lambda rng, years: 100 * np.exp(np.cos(2 * np.pi * (years + rng.random())) / 2),
}
DETECTORS = {"burst": {"kind": "burst", "by": ["location"]}, "circle": {"kind": "circle"}}


def run(case, seed):
    (noise, kind, young), rng = case, np.random.default_rng(seed)
    days, skip = (180, 0) if young else (12 * 365, 730)
    quiet = rng.poisson((rng.gamma(2, 3, PLACES) + 0.3) * NOISE[noise](rng, (days, PLACES)))
    counts = quiet[: skip + 900].copy()
    plants = [(day, n % PLACES) for n, day in enumerate(range(skip + 45, len(counts) - LENGTH, 30))]
    for day, place in plants:
        counts[day : day + LENGTH, place] += rng.poisson(3 * quiet[:, place].std(), LENGTH)
    named = [(day, [f"p{place}"]) for day, place in plants]
    geography = scattered(PLACES, seed)
    feeds = panel_batch(quiet), panel_batch(counts)
    return trial(lambda: monitor_of(geography, detectors=[DETECTORS[kind]]), *feeds, named, LENGTH, skip)


def run_young_and_moving(name, seed):
    rng = np.random.default_rng(seed)
    mean = MOVING[name](rng, np.arange(180)[:, None] / 365)
    quiet, plants = rng.poisson(mean), [(day, ["p0"]) for day in range(45, 180 - LENGTH, 30)]
    counts = quiet.copy()
    for day, _ in plants:
        counts[day : day + LENGTH] += rng.poisson(3 * np.sqrt(mean[day : day + LENGTH]))
    feeds = panel_batch(quiet), panel_batch(counts)
    return trial(lambda: monitor_of(detectors=[DETECTORS["burst"]]), *feeds, plants, LENGTH)


def measure():
    mature = totals(run, list(product(NOISE, DETECTORS, [False])), range(4))
    young = totals(run, list(product(NOISE, ["burst"], [True])), range(60))
    return [
        {"Noise": noise, "`burst`, young": cell(young[noise, "burst", True])}
        | {f"`{kind}`, mature": cell(mature[noise, kind, False]) for kind in DETECTORS}
        for noise in NOISE
    ] + [
        {"Noise": name, "`burst`, young": cell(outcome)} | {f"`{kind}`, mature": "" for kind in DETECTORS}
        for name, outcome in totals(run_young_and_moving, list(MOVING), range(60)).items()
    ]
