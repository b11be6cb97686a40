"""Puts the guesses together as the settings of a monitor."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamscan.config.monitor import MonitorSettings
from streamscan.config.reading import FormatSettings
from streamscan.config.units import DAY, HOUR, MINUTE, SECOND, YEAR
from streamscan.inference import fields, slicing
from streamscan.inference.choices import Choice, Choices, as_sentences, as_settings, as_yaml
from streamscan.inference.fields import Sample
from streamscan.inference.places import choose_grid, find_map_files
from streamscan.inference.slicing import Timing
from streamscan.ingest.decoding.opening import open_table
from streamscan.ingest.decoding.table import Table
from streamscan.ingest.feed import Feed
from streamscan.ingest.names import listed
from streamscan.ingest.records import find_column
from streamscan.ingest.transforms.wide import find_wide
from streamscan.ingest.values.times import TimeReader

_HEADER_NAMES = ("time", "date", "timestamp", "datetime", "count", "location", "stream")


@dataclass(frozen=True)
class Proposal:
    choices: Choices
    table: Table
    """The feed, already open."""

    @property
    def settings(self) -> MonitorSettings:
        return as_settings(self.choices)

    def sentences(self) -> list[str]:
        return as_sentences({key: choice for key, choice in self.choices.items() if key != "file"})

    def to_yaml(self) -> str:
        return as_yaml(self.choices)


def propose(source: Any, format_: dict[str, Any] | None = None) -> Proposal:
    """`source` is a path, a data frame or mappings. `format_` holds what the user has said of its form."""
    format_ = format_ or {}
    table = open_table(source, _HEADER_NAMES, FormatSettings(**format_))
    path = Path(source).absolute() if isinstance(source, str | os.PathLike) else None
    choices = {}
    if path:
        choices["file"] = Choice(str(path) if path.is_file() else "-", "read by `replay`; for Kafka, add a `topic`")
    sample = Sample(table.head, table.name)
    choices |= _columns(sample, table, format_)
    trial = as_settings(choices, grid="1km" if "lat" in sample.fields else None)
    shape = slicing.outline(Feed(table, trial))
    if len(shape.points):
        choices |= choose_grid(shape.points)
    elif path and shape.places:
        choices |= find_map_files(path, shape.places, choices)
    totals = bool(trial.format.wide not in (None, "none") or {"count", "value"} & sample.fields.keys())
    choices |= _timing(shape, totals, spatial=bool({"grid", "locations"} & choices.keys()))
    if zone := _evident_zone(table, trial, shape):
        choices["timezone"] = Choice(zone, "the feed's times are midnights there")
    if "expected" in sample.fields:
        choices["baseline"] = Choice({"kind": "given"}, "the feed says what is expected")
    choices["detectors"] = _detectors(sample, shape, choices)
    if unused := fields.unused(sample, as_map=bool(path) and as_settings(choices).locations == path):
        choices["fields"] = Choice(sample.fields, f"{choices['fields'].reason}; not used: {listed(unused, 6)}")
    return Proposal(choices, table)


def _columns(sample: Sample, table: Table, format_: dict[str, Any]) -> Choices:
    fields.find_time(sample)
    fields.find_labels(sample)
    choices = {"format": Choice(format_, "as given on the command line")} if format_ else {}
    trial = as_settings(choices, fields=sample.fields)
    if wide := find_wide(table.head, trial):
        layout = {"wide": wide.field} | ({"blank": "zero"} if wide.blank_is_zero else {})
        choices["format"] = Choice(format_ | layout, f"a column of counts for each {wide.field}")
        headings = {table.head.names[index] for index in wide.columns}
        sample.spare = [name for name in sample.spare if name not in headings]
    else:
        fields.find_coordinates(sample)
        fields.find_measure(sample, _is_regular(table, trial, sample.rows))
        fields.find_text(sample)
    if "value" in sample.fields:
        choices["measure"] = Choice("value", "the numbers are measurements, not counts")
    reason = "the columns" if wide or {"count", "value"} & sample.fields.keys() else "each row is one event"
    return {"fields": Choice(sample.fields, reason)} | choices


def _is_regular(table: Table, trial: MonitorSettings, rows: int) -> bool:
    """Whether the first rows come at even steps, or share their times, as totals and readings do."""
    if (column := find_column(table.head, trial, "time")) is None:
        return False
    times, faults = TimeReader("UTC", trial.format.date_order or "dmy").read(column[:rows])
    stamps = np.unique(np.delete(times, list(faults)))
    return len(stamps) < rows / 2 or slicing.step_of([stamps]) is not None


def _evident_zone(table: Table, trial: MonitorSettings, shape: Timing) -> str | None:
    """Only for times that fix an instant: those without an offset would move with the zone."""
    stamps = np.unique(np.concatenate(shape.stamps))
    column = find_column(table.head, trial, "time")
    if column is None or len(stamps) < 10 or not (stamps % DAY).any():
        return None
    order = trial.format.date_order or "dmy"
    here, there = (TimeReader(zone, order).read(column[:20])[0] for zone in ("UTC", "Asia/Tokyo"))
    return slicing.zone_of_midnights(stamps) if np.array_equal(here, there) else None


def _timing(shape: Timing, totals: bool, spatial: bool) -> Choices:
    slice_, reason = slicing.choose_slice(shape, totals, spatial)
    if totals and slicing.looks_cumulative(shape):
        reason += "; the counts only ever rise, so make sure that they are not running totals"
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


def _detectors(sample: Sample, shape: Timing, choices: Choices) -> Choice:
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
