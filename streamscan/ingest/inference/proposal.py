"""Puts the guesses together as a monitor's settings, each with its reason."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from streamscan.arrays import Floats
from streamscan.config.load import load_config
from streamscan.config.monitor import MonitorSettings
from streamscan.config.reading import FormatSettings
from streamscan.config.units import DAY
from streamscan.errors import InputError
from streamscan.ingest.feed import Feed
from streamscan.ingest.files.opening import open_table
from streamscan.ingest.files.table import Table
from streamscan.ingest.inference import fields, pace
from streamscan.ingest.inference.fields import Sample
from streamscan.ingest.inference.pace import Outline
from streamscan.ingest.locations import read_geography
from streamscan.ingest.names import listed
from streamscan.ingest.records import find_column
from streamscan.ingest.values.times import TimeReader
from streamscan.ingest.wide import find_wide

_HEADER_NAMES = ("time", "date", "timestamp", "datetime", "count", "location", "stream")
_GRID_SIDES_KM = (0.25, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000)
_MOST_CELLS = 300
_KM_PER_DEGREE = 111.2


@dataclass(frozen=True)
class Choice:
    value: Any
    reason: str


Choices = dict[str, Choice]


@dataclass(frozen=True)
class Proposal:
    choices: Choices
    table: Table

    @property
    def settings(self) -> MonitorSettings:
        return _settings(self.choices)

    def sentences(self) -> list[str]:
        shown = {key: choice for key, choice in self.choices.items() if key not in ("name", "file")}
        return [f"{key}: {_flow(choice.value)}  # {choice.reason}" for key, choice in shown.items()]

    def to_yaml(self) -> str:
        lines = []
        for key, choice in self.choices.items():
            lines.append(f"# {choice.reason[0].upper()}{choice.reason[1:]}.")
            listing = isinstance(choice.value, list)
            lines += (
                [f"{key}:", *(f"  - {_flow(v)}" for v in choice.value)]
                if listing
                else [f"{key}: {_flow(choice.value)}"]
            )
        body = "".join(
            f"{'  - ' if index == 1 else '    ' if index else '  '}{line}\n" for index, line in enumerate(lines)
        )
        return f"# Proposed by `streamscan init`. Try it with `streamscan replay -c THIS_FILE`.\nmonitors:\n{body}"


def propose(source: Any, format_: dict[str, Any] | None = None) -> Proposal:
    """`source` is a path, a data frame or mappings. `format_` holds what the user has said of its form."""
    format_ = dict(format_ or {})
    table = open_table(source, _HEADER_NAMES, FormatSettings(**format_))
    path = Path(source).resolve() if isinstance(source, str | os.PathLike) and Path(source).is_file() else None
    choices = {"name": Choice("feed", "names the monitor in alerts and metrics")}
    if isinstance(source, str | os.PathLike):
        choices["file"] = Choice(str(path or "-"), "read by `replay`; give a `topic` too, for `run` on Kafka")
    sample = Sample(table.head, table.name)
    choices |= _reading(sample, table, format_)
    shape = pace.outline(Feed(table, _settings(choices | {"slice": Choice("1d", "")})))
    choices = _without_unusable_grid(choices, shape) | _places(path, shape, choices)
    choices |= _timing(sample, shape, choices)
    choices["detectors"] = _detectors(sample, shape, choices)
    return Proposal(choices, table)


def _reading(sample: Sample, table: Table, format_: dict[str, Any]) -> Choices:
    fields.find_time(sample)
    fields.find_labels(sample)
    trial = _settings({"slice": Choice("1d", ""), "fields": Choice(sample.fields, ""), "format": Choice(format_, "")})
    choices = {}
    if wide := find_wide(table.head, trial):
        format_ = format_ | {"wide": wide.field} | ({"blank": "zero"} if wide.blank_is_zero else {})
        choices["format"] = Choice(format_, f"a column of counts for each {wide.field}")
        sample.spare = []
    else:
        if (column := find_column(table.head, trial, "time")) is None:
            raise InputError(f"{table.name}: no column of times among {listed(sample.texts)}")
        times, faults = TimeReader("UTC").read(column[: sample.rows])
        stamps = np.unique(np.delete(times, list(faults)))
        regular = len(faults) > sample.rows / 3 or len(stamps) < sample.rows / 2 or bool(pace.step_of([stamps]))
        fields.find_measure(sample, regular)
        if format_:
            choices["format"] = Choice(format_, "as given on the command line")
    if "value" in sample.fields:
        choices["measure"] = Choice("value", "the numbers are measurements, not counts")
    elif prose := [name for name in sample.likely("text") if fields.is_prose(sample, name)]:
        sample.assign("text", prose[:1])
    if {"lat", "lon"} <= sample.fields.keys() and "location" not in sample.fields:
        choices["grid"] = Choice("1km", "")
    else:
        sample.spare += [sample.fields.pop(axis) for axis in ("lat", "lon") if axis in sample.fields]
    meaning = "the columns" if wide or {"count", "value"} & sample.fields.keys() else "each row is one event"
    unused = [name for name in sample.spare if name not in fields.find_traits(sample)]
    reason = meaning + (f"; not used: {listed(unused, 6)}" if unused else "")
    return {"fields": Choice(sample.fields, reason)} | choices


def _without_unusable_grid(choices: Choices, shape: Outline) -> Choices:
    return {key: choice for key, choice in choices.items() if key != "grid" or len(shape.points)}


def _places(path: Path | None, shape: Outline, choices: Choices) -> Choices:
    if len(shape.points):
        side = next((s for s in _GRID_SIDES_KM if _cells(shape.points, s) <= _MOST_CELLS), _GRID_SIDES_KM[-1])
        return {"grid": Choice(f"{side}km" if side >= 1 else f"{side * 1000:.0f}m", "bins the coordinates into places")}
    found: Choices = {}
    for key in ("locations", "edges") if path and shape.places else ():
        for candidate in sorted(path.parent.glob(f"{key}.*"))[:5]:  # type: ignore[union-attr]
            choice = Choice(str(candidate), "found beside the feed, and it names the feed's places")
            with suppress(InputError):
                geography = read_geography(_settings(choices | found | {key: choice, "slice": Choice("1d", "")}))
                if len(shape.places.intersection(geography.names)) > len(shape.places) / 2:
                    found[key] = choice
                    break
    return found


def _cells(points: Floats, side_km: float) -> int:
    """About how many cells hold a point."""
    km = points * _KM_PER_DEGREE * np.column_stack([np.ones(len(points)), np.cos(np.radians(points[:, 0]))])
    return len(np.unique((km // side_km) @ [1, 1e6]))


def _timing(sample: Sample, shape: Outline, choices: Choices) -> Choices:
    totals = bool({"count", "value"} & sample.fields.keys()) or bool(
        _settings(choices | {"slice": Choice("1d", "")}).format.wide
    )
    slice_, reason = pace.choose_slice(shape, totals, spatial=bool({"grid", "locations"} & choices.keys()))
    if totals and pace.looks_cumulative(shape):
        reason += "; the counts only ever rise, so make sure that they are not running totals"
    if "expected" in sample.fields:
        baseline = Choice({"kind": "given"}, "the feed says what is expected")
    else:
        seasons = pace.choose_seasons(shape, slice_)
        warmup = pace.choose_warmup(shape, slice_, seasons)
        learning = {"season": seasons, "warmup": str(warmup)}
        baseline = Choice(
            learning, f"no alert can come in the first {warmup} of the feed's {_length(shape.span + slice_.ms)}"
        )
    return {
        "timezone": Choice("UTC", "name the local zone if days and hours of the day follow a local clock"),
        "slice": Choice(str(slice_), reason),
        "baseline": baseline,
    }


def _length(span: int) -> str:
    units = (("years", 365.25 * DAY), ("days", DAY), ("hours", DAY / 24), ("minutes", 60_000), ("seconds", 1000))
    name, size = next((unit for unit in units if span >= 3 * unit[1]), units[-1])
    return f"{span / size:,.0f} {name}"


def _detectors(sample: Sample, shape: Outline, choices: Choices) -> Choice:
    if "value" in sample.fields:
        return Choice([{"kind": "gpss", "direction": "both"}], "readings that are unusually high or low")
    chosen: dict[str, dict[str, Any]] = {"rises in a stream": {"kind": "burst"}}
    if {"grid", "locations"} & choices.keys():
        chosen["clusters of nearby places"] = {"kind": "subset"}
    elif "edges" in choices:
        chosen["clusters of connected places"] = {"kind": "graph"}
    elif len(shape.places) > 1:
        chosen["rises in one place (add `locations` to find clusters)"] = {
            "kind": "burst",
            "by": ["stream", "location"],
        }
    if "expected" not in sample.fields:
        chosen["silences"] = {"kind": "gap"}
    if traits := fields.find_traits(sample):
        chosen["rises in part of the population"] = {"kind": "subgroup", "attributes": traits}
    if "text" in sample.fields:
        chosen["new words"] = {"kind": "topic"}
    return Choice(list(chosen.values()), ", ".join(chosen))


def _settings(choices: Choices) -> MonitorSettings:
    keys = {key: choice.value for key, choice in choices.items()}
    return load_config({"monitors": [{"name": "feed", **keys}]}).monitors[0]


def _flow(value: Any) -> str:
    text = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=1 << 20)
    return text.strip()[1:-1]
