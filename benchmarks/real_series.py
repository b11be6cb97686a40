"""Real series with labelled incidents, beside a simple rule.

These are 54 series from production services, adverts, road sensors and social media, at steps from a minute to an hour.
Microsoft and Numenta [labelled their incidents](../benchmarks/data/labelled-incidents/README.md). Each file is replayed
with no configuration, and judged after its first third, or after 14 days if that is sooner. An incident is found if an
`open` or `update` alert falls in its window. A stray is an incident that opens outside every window, or an update there
that comes more than 12 slices after the last alert. F1 is twice the incidents found, over the sum of those found, those
labelled and the strays. The labels are incomplete, so many strays are real changes, such as public holidays.

The rule alerts when the mean of 1 or 4 slices is half as far again from the series' median as the ninth decile of the
peaks of past half-days. Its two constants were chosen on these series and as many others. streamscan's three factors
for [usual peaks](explanation/false-alarms.md#where-the-model-does-not-fit) were chosen on these series, so expect a
somewhat lower F1 on others.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from streamscan.errors import InputError
from streamscan.inference.proposal import propose
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.replay import Replay

FOLDER = Path(__file__).parent / "data" / "labelled-incidents"
KINDS = ("counts", "measurements")
PAUSE = 12  # slices


def paths(kind):
    return sorted((FOLDER / kind).glob("*.csv.gz"))


@cache
def values(path):
    return pd.read_csv(path, parse_dates=["time"], index_col="time")["value"].dropna()


@cache
def windows(path):
    labels = pd.read_csv(FOLDER / "incidents.csv", parse_dates=["start", "end"])
    return labels[labels["series"] == path.name.removesuffix(".csv.gz")][["start", "end"]].to_numpy("M8[ns]")


@cache
def inferred(path):
    """The settings and the records. Where inference asks what the column holds, it is told: measurements."""
    try:
        proposal = propose(path)
    except InputError:
        proposal = propose(path, {"measure": "value", "fields": {"value": "value"}})
    return proposal.settings, list(Replay(proposal.settings, proposal.table).feed.batches())


def streamscan(path):
    """The times of its alerts, and which of them open an incident."""
    settings, batches = inferred(path)
    alerts = [alert for alert in MonitorCore(settings).run(batches) if alert.status != "close"]
    return np.array([a.time[:-1] for a in alerts], "M8[ns]"), np.array([a.status == "open" for a in alerts], bool)


def rule(path):
    step = values(path).index.to_series().diff().median()
    series = values(path).resample(step).mean()
    departure, block = series - series.shift().expanding().median(), max(pd.Timedelta(hours=12) // step, 1)
    alarming = np.zeros(len(series), bool)
    for signed in (departure, -departure):
        for slices in (1, 4):
            mean = signed.rolling(slices, min_periods=1).mean()
            earlier = mean.shift(slices)
            peaks = earlier.rolling(block, min_periods=1).max()[::block]
            usual = peaks.expanding().quantile(0.9).reindex(series.index).ffill()
            alarming |= mean > 1.5 * np.maximum(usual, earlier.abs().expanding().mean() + 1e-9)
    slices = np.flatnonzero(alarming)
    onsets = slices[np.diff(slices, prepend=-2 * PAUSE) > PAUSE]
    return (series.index[onsets] + step).to_numpy("M8[ns]"), np.ones(len(onsets), bool)


def tally(path, method=streamscan):
    """Incidents found, incidents labelled, and strays."""
    (times, opens), index = method(path), values(path).index.to_numpy("M8[ns]")
    judged_from = index[0] + min((index[-1] - index[0]) / 3, np.timedelta64(14, "D"))
    starts, ends = windows(path).T
    inside = (starts < times[:, None]) & (times[:, None] <= ends)
    judged, strays, last = starts + (ends - starts) / 2 > judged_from, 0, index[0]
    for time, is_open, labelled in zip(times, opens, inside.any(axis=1), strict=True):
        if is_open or time - last > PAUSE * np.median(np.diff(index)):
            strays, last = strays + (time > judged_from and not labelled), time
    return np.array([(inside.any(axis=0) & judged).sum(), judged.sum(), strays])


def f1(tallied):
    return 2 * tallied[0] / tallied.sum()


def measure():
    rows = {name: {"Series": name} for name in ("16 of counts", "38 of measurements", "All")}
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for name, method in (("streamscan", streamscan), ("The rule", rule)):
            totals = [sum(pool.map(tally, paths(kind), [method] * 99)) for kind in KINDS]
            for row, total in zip(rows.values(), [*totals, sum(totals)], strict=True):
                row |= {"Labelled": total[1], f"{name}: found, strays": f"{total[0]}, {total[2]}"}
                row[f"{name}: F1"] = f"{f1(total):.2f}"
    return list(rows.values())
