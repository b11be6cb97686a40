"""From format 1, whose baseline had a level and binned seasons, to format 2. Expectations carry on as they were."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.base import Baseline
from streamscan.baselines.counts import CountBaseline
from streamscan.baselines.mean.link import NEVER
from streamscan.baselines.mean.model import MeanModel
from streamscan.baselines.mean.profile import Profile
from streamscan.baselines.measurements import AT_ORIGIN
from streamscan.baselines.rates import Given
from streamscan.config.baseline import SEASON_LENGTH, Season
from streamscan.config.units import DAY, MINUTE, WEEK, YEAR
from streamscan.detectors.temporal.gap import Gap
from streamscan.monitor.migrations.format_2 import choose_units, resume_measurements
from streamscan.monitor.runner import DetectorRunner
from streamscan.timeline.calendar import Calendar

State = dict[str, Any]
_MONDAY = datetime(2001, 1, 1)
_NEW_NAMES = {"atlas": "process", "ledger": "cases", "rosters": "keys", "lessons": "learn", "teaches": "learn"}


def runner(old: State, fresh: DetectorRunner, next_slice: int) -> State:
    detector = dict(old["detector"])
    seasons = fresh.context.monitor.baseline.season
    detector["baseline"] = baseline(detector["baseline"], fresh.detector.baseline, seasons, next_slice)
    if isinstance(fresh.detector, Gap):
        silences = detector["silences"]
        silences |= {
            "expected": silences["exposure"] * silences["rate"],
            "onsets": np.zeros((3, len(silences["rate"]))),
        }
        detector["places"] = fresh.detector.places.state()
    if fresh.settings.kind in ("gpss", "gpns"):
        detector["refits"]["outlook"] = None  # so a fit under way brings only its models
    for incident in old["incidents"]["live"]:
        if incident["peak"] and incident["peak"]["expected"] is not None:
            incident["peak"]["baseline"] = {"level": incident["peak"]["expected"]}
    new = old | {"detector": _renamed(detector)}
    if fresh.settings.kind == "topic":
        _topic(new, fresh)
    return new


def _topic(state: State, fresh: DetectorRunner) -> None:
    """Each word starts in the topic that its whole text had. The past scores were those of another model."""
    from streamscan.monitor.migrations.rescoring import rescored  # heavy, and few monitors have a `topic`

    corpus = state["detector"]["corpus"]
    corpus["topic"] = np.repeat(corpus["topic"], corpus["lengths"])
    fresh.load(state)
    state["history"] = rescored(fresh).state()


def forecast(old: State, fresh: Baseline, empty_backtest: State) -> State:
    """The model is dropped, and so is fitted to the kept periods when the next one ends."""
    return old | {
        "baseline": baseline(old["baseline"], fresh, None, old["slicer"]["next"] or 0),
        "backtest": empty_backtest | old["backtest"],
        "model": None,
    }


def _renamed(state: State) -> State:
    return {
        _NEW_NAMES.get(name, name): _renamed(part) if isinstance(part, dict) else part for name, part in state.items()
    }


def baseline(old: State, fresh: Baseline, seasons: Sequence[Season] | None, next_slice: int) -> State:
    """`seasons` are those that the settings name, if they do."""
    if not isinstance(fresh, CountBaseline):
        return old
    (_values if fresh.measurements else _counts)(old, fresh, seasons, next_slice)
    return fresh.state()


def _counts(old: State, new: CountBaseline, seasons: Sequence[Season] | None, next_slice: int) -> None:
    new.layout.load(old["layout"])
    new.start_afresh()
    calendar, level, window, noise = new.calendar, old["level"], old["window"], old["dispersion"]
    new.age, new.seen, new.silent, new.laws.unbroken = old["age"], old["seen"], old["silent"], old["unbroken"]
    new.idle = old["silent"].copy()
    new.learned, new.first_of_stream = old["taught"], old["pioneer"]
    new.heard = (level["counts"].sum(axis=0) > 0) | (window["count_sums"][-1] > 0) | (old["silent"] < old["seen"])
    first = next_slice - len(old["untaught"])
    for index, past in enumerate(old["untaught"], first):
        arrival = new.arrival
        arrival.start, arrival.end = calendar.start(index), calendar.start(index + 1)
        arrival.learn, arrival.muted = past["learn"], past["muted"]
        new.pending.append(arrival, (arrival.end - arrival.start) / calendar.ms, 0)
        new.pending.note_common(0, np.array(past["common"]))
    new.window.head = window["head"]
    new.window.ring = np.stack([window["counts"], window["counts"], window["exposure"], 0 * window["exposure"]])
    new.window.resum()
    new.tail.trust_the_model(old["age"], old["taught"])
    new.guard.beyond = noise["strain"][-1]
    new.rates.rate, new.rates.uncertainty = level["rate"], level["uncertainty"]
    if new.common:
        new.common.load(old["common"])

    means = level["rate"] * (new.window.lengths[:, None] if new.learner else window["exposure_sums"])
    weights, worth = noise["weights"], np.clip(0.4 * noise["lessons"], 1, 2 * new.dispersion.memory)
    poisson = weights / np.maximum(means, 1e-3)
    new.dispersion.sums = np.stack([weights, weights**2 / worth, poisson, noise["errors"], noise["seen_noise"]])
    new.dispersion.value, new.dispersion.errors = noise["value"], noise["lessons"]

    if isinstance(new.rates, Given):
        new.rates.given = old["given"]
    if new.learner:
        model = new.learner.model
        model.updates = model.level.updates = level["lessons"]
        model.time = _middle(calendar, first - 1) if model.updates else NEVER
        tables = [(np.log(profile["factor"].astype(np.float64)), profile["lessons"]) for profile in old["profiles"]]
        shift = np.exp(_seasons(model, _names(seasons, tables), tables, level["rate"], noise["value"][0]))
        _level(model, level["counts"], level["exposure"] / shift, level["squared"] / shift)
        model.estimate_level(new.layout.group, noise["value"][0])
        if new.age or new.pending.count:
            new.learner.time = _middle(calendar, next_slice - 1)
            new.learner.growth = shift * np.exp(model.trend_effect(new.learner.time, model.time))


def _values(old: State, new: CountBaseline, seasons: Sequence[Season] | None, next_slice: int) -> None:
    new.layout.load(old["cells"])
    new.start_afresh()
    new.tail.trust_the_model(old["age"], old["taught"])
    first, inverse = next_slice - new.window.size, choose_units(new, old["level"], old["scale"])[1]
    pending = [
        {"learn": past["learn"], "planned": False, "time": _middle(new.calendar, index)}
        for index, past in enumerate(old["lessons"], first)
    ]
    if new.learner:
        model, level = new.learner.model, np.full(len(inverse), AT_ORIGIN)
        model.updates = model.level.updates = int(old["taught"].max(initial=0))
        model.time = _middle(model.calendar, first - 1)
        tables = [(season["offset"] * inverse, season["lessons"]) for season in old["seasons"]]
        level *= np.exp(_seasons(model, _names(seasons, tables), tables, level, (old["scale"]["value"] * inverse) ** 2))
        model.level.restart(np.ones(len(level), dtype=bool), level * old["weight"], old["weight"])
        _level(model, model.level.totals, model.level.exposure, model.level.squared)
    resume_measurements(old | {"pending": pending, "learned": old["taught"], "beyond": old["strain"]}, new)


def _middle(calendar: Calendar, index: int) -> int:
    return (calendar.start(index) + calendar.start(index + 1)) // 2


def _now(model: MeanModel) -> int:
    return 0 if model.time == NEVER else model.time


def _names(seasons: Sequence[Season] | None, tables: Sequence[object]) -> list[Season]:
    """The defaults were day and week for short slices, week for days, and otherwise none."""
    defaults: list[Season] = ["day", "week"]
    return sorted(set(seasons)) if seasons is not None else defaults[2 - len(tables) :]


def _level(model: MeanModel, totals: Floats, exposure: Floats, squared: Floats) -> None:
    """Where one kernel has become several candidates, each starts as that one."""
    level, now = model.level, _now(model)
    rows = np.ones((len(level.totals), 1))
    level.totals, level.exposure, level.squared = rows * totals, rows * exposure, rows * squared
    span = min(level.bandwidth, model.updates // 2) * model.calendar.ms
    level.moments = level.exposure[:, None] * (model.trend.features(now) - model.trend.features(now - span))[:, None]


def _bin(season: Season, bins: int, local: datetime) -> int:
    seconds = local.hour * 3600 + local.minute * 60 + local.second
    if season == "day":
        return seconds * bins // 86_400
    if season == "week":
        return (local.weekday() * 86_400 + seconds) * bins // (7 * 86_400)
    return (local.month - 1) * bins // 12 if bins <= 12 else (local.timetuple().tm_yday - 1) * bins // 366


def _seasons(
    model: MeanModel, names: list[Season], tables: list[tuple[Floats, int]], rate: Floats, noise: Floats
) -> Floats:
    """Fill the model's tables from the old effects by bin. Returns the effect that the level has to take over."""
    ms, shift = model.calendar.ms, np.zeros(len(rate))
    old = {name: table for name, (table, _) in zip(names, tables, strict=True)}
    cycles: dict[str, int] = {
        name: slices * ms // SEASON_LENGTH[name] for name, (_, slices) in zip(names, tables, strict=True)
    }

    def effect(local: datetime, seasons: Sequence[Season]) -> Floats:
        return sum((old[s][_bin(s, len(old[s]), local)] for s in seasons if s in old), np.zeros(len(rate)))

    step = min(max(ms, 5 * MINUTE), DAY)
    week = [_MONDAY + timedelta(milliseconds=time + step // 2) for time in range(0, WEEK, step)]
    year = [_MONDAY + timedelta(days=day + 0.5) for day in range(365)]
    for table in model.profiles:
        cycle = table.cycle
        if cycle.name == "year" and cycles.get("year"):
            smooth = _harmonics(
                model, np.array([effect(local, ["year"]) for local in year]), year, cycles["year"], rate, noise
            )
            rest = _fill(table, year, lambda t, s=smooth: effect(t, ["year"]) - s(t))  # type: ignore[misc]
            shift += smooth(model.calendar.local(_now(model)).replace(tzinfo=None)) + rest
            _weigh(table, cycles["year"], YEAR / ms * rate, noise)
        elif cycle.name in ("day", "week") and (seen := cycles.get("day" if cycle.shared_as == "day" else cycle.name)):
            rest = _fill(table, week, lambda t: effect(t, ["day", "week"]))
            weekly = cycle.name == "week"
            shift += rest * (cycle.block == cycle.cells and (weekly or "week" not in names))
            _weigh(
                table,
                max(1, seen // 7) if cycle.shared_as == "day" else seen,
                (WEEK if weekly else DAY) / ms * rate,
                noise,
            )
    return shift


def _harmonics(
    model: MeanModel, effects: Floats, year: list[datetime], years: int, rate: Floats, noise: Floats
) -> Callable[[datetime], Floats]:
    """Give the trend the smooth part of the year's effects, shaped (days, series). Returns that part as a function."""
    trend = model.trend

    def features(local: datetime) -> Floats:
        return trend.features((local - datetime(1970, 1, 1)) // timedelta(milliseconds=1))[1:]

    waves = np.array([features(local) for local in year])
    trend.coefficients[1:] = 2 * np.einsum("df,ds->fs", waves, effects) / len(year)
    information = years * YEAR / model.calendar.ms / 4 / np.maximum(1 / rate + noise, 1e-100)
    for feature in range(1, trend.size):
        trend.information[feature, feature], trend.pull[feature] = (
            information,
            information * trend.coefficients[feature],
        )
    return lambda local: np.einsum("f,fs->s", features(local), trend.coefficients[1:])


def _fill(table: Profile, times: list[datetime], effect: Callable[[datetime], Floats]) -> Floats:
    """Set each cell to its mean effect, as a share of its block. Returns the mean effect that was taken out."""
    cycle = table.cycle
    sums, samples = np.zeros(table.effect.shape), np.zeros((cycle.cells, 1))
    for local in times:
        cell = cycle.locate(local)[1]
        sums[cell] += np.exp(effect(local))
        samples[cell] += 1
    means = np.where(samples > 0, sums / np.maximum(samples, 1), sums.sum(axis=0) / len(times))
    blocks = means.reshape(cycle.cells // cycle.block, cycle.block, -1 if means.size else 0)
    level = blocks.mean(axis=1, keepdims=True) if cycle.centred else np.ones((1, 1, means.shape[1]))
    table.effect[:] = np.log(blocks / level).reshape(means.shape)
    return np.log(level.mean(axis=(0, 1)))


def _weigh(table: Profile, visits: int, per_cycle: Floats, noise: Floats) -> None:
    """Give a table the evidence that its effects rest on. `per_cycle` is a cycle's exposure."""
    cycle = table.cycle
    table.visits[:] = min(visits, cycle.memory // 2)
    table.exposure[:] = table.visits * per_cycle / cycle.cells
    table.totals[:] = table.exposure * np.exp(table.effect)
    table.blocks, table.weights[:], table.errors[:] = visits, 1.0, noise
