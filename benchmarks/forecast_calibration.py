"""Calibration of forecasts.

A forecast gives each place a probability of at least one event. Here those of the back-tests above are put in bands,
and each band's mean is compared with the share of its place-weeks that had an event. The standard error is that of the
difference, with the years as independent.
"""

import numpy as np

from benchmarks.backtests import by_year, dengue, ratio, simulated
from streamscan.studies.forecast.backtest import BANDS


def measure():
    rows = []
    for feed, runs in (("Simulated", simulated()), ("Dengue", dengue())):
        years = np.array([test.bands for run in runs for test in by_year(run.counts, *run.forecasts)])
        for low, high, (count, forecast, observed) in zip((0, *BANDS[:-1]), BANDS, years.T, strict=True):
            if count.sum():
                rows.append(
                    {
                        "Feed": feed,
                        "Band": f"{low:.0%} to {high:.0%}",
                        "Place-weeks": f"{count.sum():,.0f}",
                        "Forecast": f"{forecast.sum() / count.sum():.2%}",
                        "Observed": f"{observed.sum() / count.sum():.2%}",
                        "Standard error": f"{ratio(observed - forecast, count)[1]:.2%}",
                    }
                )
    return rows
