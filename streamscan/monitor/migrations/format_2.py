"""From format 2, in which measurements had a baseline of their own, to format 3. Expectations carry on as they were.

What format 2 did not keep starts empty: the short-term state, each series' usual peaks and its highest value.
"""

from typing import Any

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.base import Baseline
from streamscan.baselines.counts import CountBaseline
from streamscan.baselines.measurements import AT_ORIGIN, CHANGES_IN_A_UNIT
from streamscan.detectors.base import Detector
from streamscan.detectors.temporal.gap import Gap
from streamscan.monitor.runner import DetectorRunner

State = dict[str, Any]
_WEIGHT = 25.0  # of one error in a dispersion's sums, where counts are large
_ALIKE = 100.0


def runner(old: State, fresh: DetectorRunner, _: int) -> State:
    new = _detector(old["detector"], fresh.detector)
    if isinstance(fresh.detector, Gap):
        new["places"] = _detector(old["detector"]["places"], fresh.detector.places)
    return old | {"detector": new}


def _detector(old: State, fresh: Detector) -> State:
    upgraded = baseline(old["baseline"], fresh.baseline)  # which also gives the detector's own parts their size
    if "silences" in old and upgraded["rates"].get("model"):  # they were frozen in another unit
        old["silences"]["rate"] = upgraded["rates"]["model"]["level"]["rate"].copy()
    return fresh.state() | old | {"baseline": upgraded}


def baseline(old: State, fresh: Baseline) -> State:
    if not isinstance(fresh, CountBaseline):
        return old
    fresh.layout.load(old["cells"] if "cells" in old else old["layout"])
    fresh.start_afresh()
    if "cells" in old:
        return _values(old, fresh)
    added = {"idle": old["silent"].copy(), "laws": {"unbroken": old.get("unbroken")}}  # format 1 has given them already
    return _over(fresh.state(), added | old)


def _over(fresh: Any, old: Any) -> Any:
    """The old parts that still exist, and fresh ones for the rest."""
    if isinstance(fresh, dict) and isinstance(old, dict):
        parts = {name: _over(part, old[name]) if name in old else part for name, part in fresh.items()}
        if "closures" in fresh and "closures" not in old:  # a table of holidays has grown
            parts["closures"] = np.zeros_like(old["run"])
        return parts
    if isinstance(fresh, list) and fresh and isinstance(fresh[0], dict):
        return [_over(*pair) for pair in zip(fresh, old, strict=True)]
    return old


def _values(old: State, new: CountBaseline) -> State:
    model = old["model"]
    origin, inverse = choose_units(new, model["level"]["own"], old["scale"])
    level, trend, unit = model["level"], model["trend"], 1 / np.where(inverse > 0, inverse, np.inf)
    level["totals"] = _as_counts(level["totals"], level["exposure"], origin, inverse)
    for name, factor in (("coefficients", inverse), ("doubt", inverse**2), ("information", unit**2), ("pull", unit)):
        trend[name] = trend[name] * factor
    if new.learner:
        tables = *new.learner.model.profiles, new.learner.model.holidays
        for table, fresh in zip((*model["profiles"], model["holidays"]), tables, strict=True):
            _table(table, origin * fresh.cycle.centred, inverse, fresh.cycle.centred)
        new.learner.model.load(_over(new.learner.model.state(), model))
    new.tail.load(old["tail"] | {"bins": new.tail.bins})
    new.residuals.load(old["residuals"])
    return resume_measurements(old, new)


def _as_counts(totals: Floats, number: Floats, origin: Floats | float, inverse: Floats) -> Floats:
    return AT_ORIGIN * (number + (totals - origin * number) * inverse)


def _table(table: State, origin: Floats, inverse: Floats, centred: bool) -> None:
    """The block that is being gathered still holds the level, if the table is centred."""
    table["totals"] = _as_counts(table["totals"], table["exposure"], 0.0, inverse)
    table["new_totals"] = _as_counts(table["new_totals"], table["new_exposure"], origin, inverse)
    factors: State = {"exposure": AT_ORIGIN, "new_exposure": 1 if centred else AT_ORIGIN, "weights": _WEIGHT}
    factors |= dict.fromkeys(("effect", "nearest", "growth"), inverse)
    for name, factor in (factors | {"variance": inverse**2, "errors": _WEIGHT * inverse**2}).items():
        table[name] = table[name] * factor


def choose_units(new: CountBaseline, level: Floats, scale: State) -> tuple[Floats, Floats]:
    """From each series' level and noise. Returns its origin, and one over its unit: zero if it has never moved."""
    assert new.measurements
    unit = CHANGES_IN_A_UNIT * scale["value"] * (scale["value"] > 1e-8 * np.abs(level) + 1e-40) * (scale["weight"] > 0)
    for stream in np.unique(new.group[unit > 0]):
        own = unit[members := new.group == stream]
        shared = np.median(own[own > 0])
        unit[members] = np.where((own / _ALIKE < shared) & (shared < own * _ALIKE), shared, own)
    new.measurements.origin, new.measurements.unit = np.where(scale["weight"] + np.abs(level) > 0, level, np.nan), unit
    return level, 1 / np.where(unit > 0, unit, np.inf)


def resume_measurements(old: State, new: CountBaseline) -> State:
    """Once the mean is in place: the noise, and the slices of the window."""
    measurements, learner, window, noise = new.measurements, new.learner, new.window, new.dispersion
    assert measurements
    new.age, new.learned, new.silent, new.idle = old["age"], old["learned"], old["silent"], old["silent"].copy()
    new.seen, new.heard = np.full(len(new.group), old["age"]), old["learned"] > 0
    new.guard.beyond, number = old["beyond"], old["scale"]["weight"] * np.ones((len(window.lengths), 1))
    deviation = old["scale"]["value"] / np.where(measurements.unit > 0, measurements.unit, np.inf)
    noise.value = deviation**2 / window.lengths[:, None]
    parts = 1, _WEIGHT, 1 / AT_ORIGIN, noise.value, 2 * _WEIGHT * noise.value**2
    noise.sums, noise.errors = (
        np.stack([_WEIGHT * number * part for part in parts]),
        old["learned"] * (measurements.unit > 0),
    )
    known = [(row, past) for row, past in enumerate(old["pending"]) if past["time"] is not None]
    if learner and known:
        new.estimate_level()
        learner.time = known[-1][1]["time"]
        learner.rate = learner.model.level.rate * np.exp(learner.model.trend_effect(learner.time, learner.model.time))
    for row, past in known:
        slot, arrival = window.slot(-1), new.arrival
        measurements.sums[slot], measurements.records[slot] = old["sums"][0, row], old["records"][0, row]
        means = old["sums"][:, row] / np.where(old["records"][:, row] > 0, old["records"][:, row], np.nan)
        counts, exposure = (measurements.as_counts(mean, new.group) for mean in means)
        arrival.start, arrival.end, arrival.learn = past["time"], past["time"], past["learn"]
        if learner:
            arrival.positions[:] = learner.model.positions(past["time"])
            exposure = learner.exposure_at(past["time"], arrival.positions, np.zeros(len(counts)))[0]
        present = np.isfinite(counts + exposure)
        counts, exposure = np.where(present, counts, 0), np.where(present, exposure, 0)
        new.pending.append(arrival, 1.0, 0)
        window.push(counts, counts, exposure, 0 * exposure)
        new.planned = (new.planned + 1) * past["planned"]
    return new.state()
