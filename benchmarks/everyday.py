"""False alarms and power on everyday feeds.

`burst` watches 12 streams with default settings and three seeds. Daily feeds last five years, are judged after the
first two, and allow a false alarm every 30 days. Five-minute feeds last four weeks, are judged after 15 days, and
allow one every 12 hours. Counts have means of 50 to 300 a day with a dispersion of 0.003, or 500 to 5,000 in five
minutes with a dispersion of 0.001, and a weekly pattern, unless the row says otherwise. A planted rise adds two
standard deviations for four slices. The oracle knows the true mean and variance, scans sums of 1, 2, 4 and 8 slices,
and has its threshold set afterwards to give exactly the false alarms allowed. Chance alone moves a ratio of false
alarms by 0.1.
"""

import numpy as np

from benchmarks.trials import totals, trial
from streamscan.config.holidays import HolidayCalendar
from streamscan.config.units import DAY, MINUTE
from tests.feeds import MONDAY, monitor_of, panel_batch

STREAMS, LENGTH, SEEDS = 12, 4, (1, 2, 3)
DAYS = np.arange(5 * 365)[:, None]
DATES = np.datetime64(MONDAY, "ms").astype("M8[D]") + DAYS
MINUTES = 5 * np.arange(28 * 288)[:, None]


def closed_on_holidays(_):
    calendar = HolidayCalendar(("US",))
    closed = np.array(
        [calendar.name(date) in ("Memorial Day", "Labor Day", "Thanksgiving Day") for date in DATES[:, 0].tolist()]
    )
    return np.where(closed, 0.35, np.where(np.roll(closed, 1), 1.6, 1))[:, None]


def winter(rng):
    return np.exp(rng.uniform(0.4, 0.9, STREAMS) * np.cos(2 * np.pi * (DAYS - rng.uniform(0, 60, STREAMS)) / 365.25))


DAILY = {
    "Steady": lambda _: 1,
    "Growing 50 to 150% a year": lambda rng: 0.3 * np.exp(rng.uniform(0.4, 0.9, STREAMS) * DAYS / 365.25),
    "Shrinking 30 to 50% a year": lambda rng: 10 * np.exp(-rng.uniform(0.4, 0.7, STREAMS) * DAYS / 365.25),
    "A winter season": winter,
    "A winter season, 1 to 6 a day": lambda rng: 0.02 * winter(rng),
    "A winter season, a million a day": lambda rng: 6000 * winter(rng),
    "Holidays, with `holidays: US`": closed_on_holidays,
    "Twice as many at month ends": lambda _: np.where(DATES.astype("M8[M]") != (DATES + 2).astype("M8[M]"), 2, 1),
}
BUSY = {"Five-minute slices": 1, "The same, with a job on the hour": 2}


def best_sums(counts, mean, variance):
    excess, spread = (np.cumsum(np.pad(x, ((8, 0), (0, 0))), axis=0) for x in (counts - mean, variance))
    return np.max(
        [(excess[8:] - excess[8 - w : -w]) / np.sqrt(spread[8:] - spread[8 - w : -w]) for w in (1, 2, 4, 8)], 0
    )


def oracle_threshold(scores, allowed):
    def onsets(above):
        return (above[2:] & ~above[1:-1] & ~above[:-2]).sum()

    return next(level for level in np.arange(2, 9, 0.01) if onsets(scores > level) <= allowed)


def run(name, seed):
    rng = np.random.default_rng(seed)
    if name in DAILY:
        mean = np.array([1.2, 1.1, 1, 1, 1.1, 0.8, 0.7])[DAYS % 7] * rng.uniform(50, 300, STREAMS) * DAILY[name](rng)
        keys = {"false_alarm_every": "30d", "holidays": "US" if "holidays" in name else []}
        step, dispersion, skip, spacing = DAY, 0.003, 730, 11
    else:
        shape = np.exp(0.8 * np.cos(2 * np.pi * MINUTES / 1440)) * np.where(MINUTES // 1440 % 7 > 4, 0.6, 1)
        mean = shape * np.where(MINUTES % 60, 1, BUSY[name]) * rng.uniform(500, 5000, STREAMS)
        keys = {"false_alarm_every": "12h", "slice": "5m"}
        step, dispersion, skip, spacing = 5 * MINUTE, 0.001, 15 * 288, 53
    quiet, variance = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape)), mean + dispersion * mean**2
    counts, plants = quiet.copy(), [(t, n % STREAMS) for n, t in enumerate(range(skip, len(mean) - LENGTH, spacing))]
    for t, stream in plants:
        counts[t : t + LENGTH, stream] += rng.poisson(2 * np.sqrt(variance[t : t + LENGTH, stream]))
    feeds = (panel_batch(cells[:, :, None], step) for cells in (quiet, counts))
    named = [(t, [f"s{stream}"]) for t, stream in plants]
    outcome = trial(lambda: monitor_of(detectors=[{"kind": "burst"}], **keys), *feeds, named, LENGTH, skip, step)
    above = best_sums(counts, mean, variance) > oracle_threshold(
        best_sums(quiet, mean, variance)[skip:], outcome.allowed
    )
    return outcome._replace(found_by_oracle=sum(above[t : t + LENGTH, stream].any() for t, stream in plants))


def measure():
    return [
        {
            "Feed": name,
            "False alarms over those allowed": f"{outcome.false_alarms / outcome.allowed:.2f}",
            "Power": f"{outcome.found / outcome.planted:.0%}",
            "The oracle's": f"{outcome.found_by_oracle / outcome.planted:.0%}",
            "Ratio (aim 0.9)": f"{outcome.found / outcome.found_by_oracle:.2f}",
        }
        for name, outcome in totals(run, [*DAILY, *BUSY], SEEDS).items()
    ]
