"""Puts the guesses together as the settings of a monitor."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamscan.config.monitor import DEFAULT_BURST, MonitorSettings
from streamscan.config.reading import FormatSettings
from streamscan.config.units import DAY, HOUR, MINUTE, SECOND, YEAR, Duration
from streamscan.inference import fields, slicing
from streamscan.inference.choices import Choice, Choices, as_sentences, as_settings, as_yaml
from streamscan.inference.layout import FeedLayout, find_layout
from streamscan.inference.places import choose_grid, find_map_files
from streamscan.inference.sample import Sample
from streamscan.inference.slicing import Timing
from streamscan.inference.totals import are_running_totals, find_summing_rows
from streamscan.ingest.decoding.chunk import matches
from streamscan.ingest.decoding.opening import open_table
from streamscan.ingest.decoding.table import Table
from streamscan.ingest.feed import Feed
from streamscan.ingest.names import listed, says
from streamscan.ingest.records import find_column
from streamscan.ingest.values.times import TimeReader

_HEADER_NAMES = ("time", "date", "timestamp", "datetime", "count", "location", "stream")
_READING_KEYS = ("format", "measure", "where", "timezone", "slice")
_KEPT_KEYS = (
    *_READING_KEYS,
    "fields",
    "grid",
    "baseline",
    "cumulative",
    "reporting_delay",
    "detectors",
    "streams",
    "holidays",
)
_MOST_SHOWN = 6


@dataclass(frozen=True)
class Proposal:
    choices: Choices
    table: Table
    """The feed, already open."""

    @property
    def settings(self) -> MonitorSettings:
        return as_settings(self.choices)

    @property
    def keys(self) -> dict[str, Any]:
        """Those that a later run must keep. Files may move, and a flag that only says what to report may be dropped."""
        return {key: choice.value for key, choice in self.choices.items() if key in _KEPT_KEYS}

    def sentences(self) -> list[str]:
        return as_sentences({key: choice for key, choice in self.choices.items() if key != "file"})

    def to_yaml(self) -> str:
        return as_yaml(self.choices)


def propose(source: Any, given: Mapping[str, Any] | None = None, kept: Mapping[str, Any] | None = None) -> Proposal:
    """`source` is a path, a data frame or mappings. `given` holds the keys that the user has set, which stand.
    So do the `kept` ones, of a saved state.

    Raises Question if the feed can be read in several ways.
    """
    if kept:
        given = given or {}
        merged = {k: kept[k] | v if isinstance(v, dict) and k in kept else v for k, v in given.items()}
        proposal = propose(source, {**kept, **merged})
        for key in kept.keys() - given.keys():
            if kept[key] in ({}, False, "count") and proposal.choices.get(key, Choice(None, "")).value == kept[key]:
                del proposal.choices[key]
            elif key in proposal.choices:
                proposal.choices[key] = proposal.choices[key]._replace(reason="as when the state was saved")
        return proposal
    given = given or {}
    format_ = FormatSettings(**given.get("format", {}))
    table = open_table(source, [*_HEADER_NAMES, *filter(None, given.get("fields", {}).values())], format_)
    path = Path(source).absolute() if isinstance(source, str | os.PathLike) else None
    choices = {}
    if path:
        choices["file"] = Choice(str(path) if path.is_file() else "-", "read by `replay`; for Kafka, add a `topic`")
    by_name = {"lat": "", "lon": ""} if {"locations", "edges"} & given.keys() else {}  # a map rules out a grid
    sample = Sample(table, by_name | given.get("fields", {}), format_.decimal)
    layout = find_layout(sample, given)
    choices = _overruled(choices | layout.choices, given)
    trial, labels = _trial(sample, layout, choices)
    shape = slicing.outline(Feed(table, trial))
    if "location" not in sample.fields and trial.format.wide != "location":
        shape = replace(shape, places=set())
    if layout.watched and trial.measure != "value":
        shape = _without_totals(shape, labels, choices, given, table.name)
    if len(shape.points):
        choices |= choose_grid(shape.points)
    elif path and shape.places and not {"locations", "edges"} & given.keys():
        choices |= find_map_files(path, shape.places, choices)
    spatial = bool({"grid", "locations"} & choices.keys())
    choices |= _timing(shape, trial.slice if "slice" in given else None, bool(layout.watched), spatial, trial.measure)
    if layout.watched and trial.measure != "value" and not {"cumulative", "reporting_delay"} & given.keys():
        named = all(says(name, "running") for name in layout.watched)
        slice_ = Duration.parse(choices["slice"].value)
        if are_running_totals(shape.records, slice_, named, labels.get("stream"), table.name):
            choices["cumulative"] = Choice(True, "the counts are running totals, so their increases are watched")
    if zone := _evident_zone(table, trial, shape):
        choices["timezone"] = Choice(zone, "the feed's times are midnights there")
    if "expected" in sample.fields:
        choices["baseline"] = Choice({"kind": "given"}, "the feed says what is expected")
    choices["detectors"] = _detectors(sample, shape, choices, trial.measure)
    choices = _overruled(choices, given)
    if unused := fields.unused(sample, as_map=bool(path) and as_settings(choices).locations == path):
        choices["fields"] = Choice(sample.fields, f"{choices['fields'].reason}; not used: {_explained(unused, layout)}")
    return Proposal(choices, table)


def _overruled(choices: Choices, given: Mapping[str, Any]) -> Choices:
    """A group of keys that was guessed in part keeps that part."""
    choices = dict(choices)
    for key, value in given.items():
        if key in ("format", "where", "baseline") and key in choices:
            choices[key] = Choice(choices[key].value | value, choices[key].reason)
        elif key != "fields":
            choices[key] = Choice(value, "as given on the command line")
    return choices


def _trial(sample: Sample, layout: FeedLayout, choices: Choices) -> tuple[MonitorSettings, dict[str, str]]:
    """Settings that read every label in which a total may hide, and the column of each of those labels."""
    labels = {
        field: sample.fields[field] for field in ("stream", "location") if sample.fields.get(field) in sample.labels
    }
    read = sample.only("time", "stream", "location", "count", "total", "value", "lat", "lon")
    keys: dict[str, Any] = {"fields": read, "grid": "1km" if "lat" in sample.fields else None}
    if layout.watched and not ("measure" in choices and choices["measure"].value == "value"):
        levels = [
            name for name in sample.spare if 1 < len(sample.labels[name].names) <= 5 and not sample.is_numeric(name)
        ]
        more = {f"key {n}": name for n, name in enumerate(dict.fromkeys(layout.keys + levels[:3]))}
        keys |= {"fields": read | more, "detectors": [{"kind": "burst", "by": ["stream", *more]}]}
        labels |= more
    reading = {key: choice for key, choice in choices.items() if key in _READING_KEYS}
    return as_settings(reading, **keys), labels


def _without_totals(
    shape: Timing, labels: dict[str, str], choices: Choices, given: Mapping[str, Any], source: str
) -> Timing:
    if (stated := given.get("where")) == {}:  # the user wants every row
        return shape
    untested = {field: column for field, column in labels.items() if not matches(column, list(stated or ()))}
    where, records = find_summing_rows(shape.records, untested, stated or {}, source)
    if len(records) == len(shape.records):
        return shape
    choices["where"] = Choice(where, "these rows add up the others, and would count everything twice")
    places = records.labels["location"]
    left_out = set(shape.records.labels["location"].values()) - set(places.values())
    return replace(shape, records=records, places=shape.places - left_out)


def _explained(unused: list[str], layout: FeedLayout) -> str:
    kinds = {name: f" ({column.kind})" for name, column in layout.evidence.items() if column.kind != "count"}
    more = f" and {len(unused) - _MOST_SHOWN:,} more" if len(unused) > _MOST_SHOWN else ""
    return ", ".join(listed([name]) + kinds.get(name, "") for name in unused[:_MOST_SHOWN]) + more


def _evident_zone(table: Table, trial: MonitorSettings, shape: Timing) -> str | None:
    """Only for times that fix an instant: those without an offset would move with the zone."""
    stamps = np.unique(np.concatenate(shape.stamps))
    column = find_column(table.head, trial, "time")
    if column is None or len(stamps) < 10 or not (stamps % DAY).any():
        return None
    order = trial.format.date_order or "dmy"
    here, there = (TimeReader(zone, order).read(column[:20])[0] for zone in ("UTC", "Asia/Tokyo"))
    return slicing.zone_of_midnights(stamps) if np.array_equal(here, there) else None


def _timing(shape: Timing, stated: Duration | None, totals: bool, spatial: bool, measure: str) -> Choices:
    slice_, reason = (stated, "") if stated else slicing.choose_slice(shape, totals, spatial, measure == "value")
    warmup = slicing.choose_warmup(shape, slice_)
    return {
        "timezone": Choice("UTC", "name the local zone if days and hours of the day follow a local clock"),
        "slice": Choice(str(slice_), reason),
        "baseline": Choice(
            {"warmup": str(warmup)},
            f"no alert can come in the first {warmup} of the feed's {_length(shape.span + slice_.ms)}",
        ),
    }


def _length(span: int) -> str:
    units = (("years", YEAR), ("days", DAY), ("hours", HOUR), ("minutes", MINUTE), ("seconds", SECOND))
    name, size = next((unit for unit in units if span >= 3 * unit[1]), units[-1])
    return f"{span / size:,.0f} {name}"


def _detectors(sample: Sample, shape: Timing, choices: Choices, measure: str) -> Choice:
    if measure == "value":
        detector: dict[str, Any] = {"kind": "gpss" if {"grid", "locations"} & choices.keys() else "burst"}
        if detector["kind"] == "burst" and shape.places:
            detector["by"] = ["stream", "location"]
        return Choice([detector | {"direction": "both"}], "readings that are unusually high or low")
    chosen: dict[str, dict[str, Any]] = {"rises and large drops in a stream": DEFAULT_BURST}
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
    if measure == "count" and (traits := fields.find_traits(sample)):
        chosen["rises in part of the population"] = {"kind": "subgroup", "attributes": traits}
    if measure == "count" and "text" in sample.fields:
        chosen["new words"] = {"kind": "topic"}
    return Choice(list(chosen.values()), ", ".join(chosen))
