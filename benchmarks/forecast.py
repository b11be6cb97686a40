"""Forecasts from leading indicators.

Each row is a rolling back-test of weekly forecasts. The first three figures are the share of the target's events that
fell in the top 1%, 5% and 10% of places, as ranked before the week began. A place is newly affected if it has an event
after four weeks without one, and that column gives the share of those that were in the top 5% of such quiet places.
The log score is that of the probability of any event, in nats for 100 place-weeks, and lower is better. Brackets give
the difference from the forecast, with a standard error that takes the years as independent. Three epidemics hold
nearly all the dengue cases, so its errors for the top places are themselves rough.

The simulations pool five cities of 300 places over 156 weeks. In each, one stream's hot spots come two weeks before
the target's, and three decoys have hot spots of their own and share the target's map, its calendar, or both. The dengue
rows forecast local cases in `taiwan-dengue-daily` with the shipped configuration, in which imported cases are the only
candidate. The model was chosen on the years before 2018 and on other simulated cities. The first weeks of a season are
the six that follow a week of five or more cases, when the eight weeks before it each had fewer.

The standard endemic-epidemic model is in `benchmarks/hhh.py`, and is refitted to all the past every 13 weeks. The
long-run map's probability is the share of past weeks in which the place had an event. That of the last period's map
is the share of past place-weeks with an event, among those that followed the same count. Hindsight ranks places by the
week's own counts, which no forecast can beat. The target is to be no worse than the better simple map, and to catch
15% more of the newly affected places.
"""

from collections import Counter

import numpy as np

from benchmarks.backtests import by_year, dengue, ratio, simulated
from benchmarks.hhh import standard_forecasts
from streamscan.studies.forecast.cityscan import WARMUP, CityScan

FIRST_OF_2018 = 418
# What a back-test adds up for each column, and what that is divided by.
COLUMNS = {
    "Top 1%": lambda test: (test.caught[0, 0], test.events),
    "Top 5%": lambda test: (test.caught[1, 0], test.events),
    "Top 10%": lambda test: (test.caught[2, 0], test.events),
    "Newly affected": lambda test: (test.newly_caught[0], test.newly_affected),
    "Log score": lambda test: (test.log_scores[0], test.bands[0].sum()),
}


class Credulous(CityScan):
    """Uses every candidate as an indicator, untested."""

    def _review(self, index):
        before, self.indicators = self.indicators, sorted(set(self.cells.stream_names) - {self.settings.target})
        return self.indicators != before


def rivals(run):
    """For each, the risk by which it ranks and its probability of any event."""
    counts, last = run.counts, np.roll(run.counts, 1, axis=0)
    affected, like = counts > 0, np.minimum(last, 5).astype(int)[:, :, None] == np.arange(6)
    after_like = (_before((like & affected[:, :, None]).sum(axis=1)) + 0.5) / (_before(like.sum(axis=1)) + 1)
    return {
        "Standard endemic-epidemic": standard_forecasts(counts, run.points, WARMUP),
        "Long-run map": (_before(counts), (_before(affected) + 0.5) / (_before(np.ones(counts.shape)) + 1)),
        "Last period's map": (last, (like * after_like[:, None]).sum(axis=2)),
        "Hindsight": (counts, affected.astype(float)),
    }


def _before(weekly):
    return np.cumsum(weekly, axis=0) - weekly


def first_weeks(counts):
    busy = counts.sum(axis=1) >= 5
    onsets = [week for week in range(WARMUP, len(busy) - 6) if busy[week] and not busy[week - 8 : week].any()]
    return [week + later for week in onsets for later in range(1, 7)]


def compared(feed, runs, rankings, weeks=None):
    """`rankings` has those of each run, with the forecast first."""
    rows, ours = [], {}
    for name in rankings[0]:
        years = [t for run, of in zip(runs, rankings, strict=True) for t in by_year(run.counts, *of[name], weeks)]
        rows.append({"Feed": feed, "Ranking": name})
        for column, sums in COLUMNS.items():
            above, below = np.transpose([sums(test) for test in years]) * [[100], [1]]
            (value, error), form = ratio(above, below), ".2f" if column == "Log score" else ".1f"
            change, doubt = ratio(above - ours.setdefault(column, above), below)
            shown = f"{value:{form}}" + "%" * (column != "Log score")
            shown += f" ({change:+{form}} ± {doubt:{form}})" if len(rows) > 1 else f" ± {error:{form}}"
            rows[-1][column] = shown if name != "Hindsight" or column.startswith("Top") else ""
    return rows


def _in_use(runs):
    weeks = [indicators for run in runs for indicators in run.indicators]
    used = Counter(name for indicators in weeks for name in indicators).most_common()
    return ", ".join(f"`{name}` in {count / len(weeks):.1%} of weeks" for name, count in used) or "no indicator"


def _rankings(runs, other_name, others):
    return [
        {f"Forecast, with {_in_use(runs)}": run.forecasts, other_name: other.forecasts, **rivals(run)}
        for run, other in zip(runs, others, strict=True)
    ]


def measure():
    cities, island = simulated(), dengue()
    rows = compared("Simulated", cities, _rankings(cities, "Without indicators", simulated(indicators=())))
    (rankings,), counts = _rankings(island, "With `imported` always", dengue(Credulous)), island[0].counts
    rows += compared("Dengue", island, [rankings])
    fewer = {"Forecast": island[0].forecasts} | {name: rankings[name] for name in list(rankings)[2:-1]}
    rows += compared("Dengue from 2018", island, [fewer], range(FIRST_OF_2018, len(counts)))
    return rows + compared("Dengue, first weeks of a season", island, [fewer], first_weeks(counts))
