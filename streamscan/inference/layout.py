"""Settles `fields`, `format` and `measure`: which columns are read, and as what."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from streamscan.inference import fields
from streamscan.inference.choices import Choice, Choices, as_settings
from streamscan.inference.evidence import ColumnEvidence, examine
from streamscan.inference.measure import Interpretation, choose_reading
from streamscan.inference.rows import arrange
from streamscan.inference.sample import Sample
from streamscan.ingest.transforms.wide import find_wide

_LABELS = ("time", "stream", "location")


@dataclass
class FeedLayout:
    choices: Choices
    watched: list[str]
    """The columns of counts or measurements. With none, each row is one event."""
    keys: list[str] = field(default_factory=list)
    """The columns, besides stream and location, that tell series apart."""
    evidence: dict[str, ColumnEvidence] = field(default_factory=dict)


def find_layout(sample: Sample, given: Mapping[str, Any]) -> FeedLayout:
    """`given` holds the keys that the user has set."""
    fields.find_time(sample)
    fields.find_labels(sample)
    format_ = dict(given.get("format", {}))
    if "time" not in sample.fields:
        return _wide(sample, {"wide": "time"} | format_, given.get("measure", "count"), FeedLayout({}, []))
    rows = arrange(
        sample, as_settings({}, fields=sample.only(*_LABELS), format=format_ | {"wide": "none", "columns": None})
    )
    fields.name_the_series(sample, rows.keys)
    layout = FeedLayout({}, [], [key for key in rows.keys if key in sample.spare], examine(sample, rows))
    if format_.get("wide") not in (None, "none") or "columns" in format_:
        whole = all(layout.evidence[n].whole for n in format_.get("columns", layout.evidence) if n in layout.evidence)
        return _wide(sample, {"wide": "stream"} | format_, given.get("measure", "count" if whole else "value"), layout)
    if not rows.tabulated or not layout.evidence.keys() - {*fields.coordinate_columns(sample).values()}:
        fields.find_coordinates(sample)
    sample.take("expected", ())
    layout.evidence.pop(sample.fields.get("expected", ""), None)
    reading = _given_reading(sample, given.get("measure")) or choose_reading(sample, rows, layout.evidence, given)
    if reading.wide:
        return _wide(sample, _members(sample, format_, reading, layout), reading.measure, layout)
    fields.find_coordinates(sample)
    return _long(sample, format_, reading, layout)


def _given_reading(sample: Sample, measure: str | None) -> Interpretation | None:
    if sample.given.get("value"):
        return Interpretation("value", [sample.fields["value"]])
    if "count" not in sample.given or sample.given.get("total") or measure == "proportion":
        return None
    return Interpretation("count", sample.columns_of("count"))


def _long(sample: Sample, format_: dict[str, Any], reading: Interpretation, layout: FeedLayout) -> FeedLayout:
    for name, column in zip(
        ("value",) if reading.measure == "value" else ("count", "total"), reading.columns, strict=False
    ):
        sample.assign(name, [column])
    fields.find_text(sample)
    layout.watched = reading.columns
    layout.choices = {"fields": Choice(sample.fields, "the columns" if reading.columns else "each row is one event")}
    if (
        not reading.columns
        and "lat" not in sample.fields
        and find_wide(sample.table.head, as_settings({}, fields=sample.only(*_LABELS), format=format_))
    ):
        layout.choices["format"] = Choice(format_ | {"wide": "none"}, "no column of numbers holds counts")
    _name_the_measure(layout, reading.measure)
    return layout


def _members(sample: Sample, format_: dict[str, Any], reading: Interpretation, layout: FeedLayout) -> dict[str, Any]:
    """The columns are listed only if a reader would otherwise take others."""
    format_ = format_ | {"wide": reading.wide}
    head = sample.table.head
    wide = find_wide(head, as_settings({}, fields=sample.only(*_LABELS), format=format_, measure=reading.measure))
    usual = wide.headings(head) if wide else []
    empty = [name for name in usual if name not in sample.spare]  # so far
    chosen = [name for name in sample.labels if name in reading.columns or name in empty]
    return format_ if usual == chosen else format_ | {"columns": chosen}


def _wide(sample: Sample, format_: dict[str, Any], measure: str, layout: FeedLayout) -> FeedLayout:
    head = sample.table.head
    if format_["wide"] in sample.fields:
        layout.keys += sample.columns_of(format_["wide"])
        del sample.fields[format_["wide"]]
    wide = find_wide(head, as_settings({}, fields=sample.only(*_LABELS), format=format_, measure=measure))
    layout.watched = wide.headings(head) if wide else []
    sample.spare = [name for name in sample.spare if name not in layout.watched]
    blank = {"blank": "zero"} if wide and wide.blank_is_zero else {}
    what = "counts" if measure == "count" else "measurements"
    layout.choices = {
        "fields": Choice(sample.fields, "the columns"),
        "format": Choice(format_ | blank, f"a column of {what} for each {format_['wide']}"),
    }
    _name_the_measure(layout, measure)
    return layout


def _name_the_measure(layout: FeedLayout, measure: str) -> None:
    if measure == "value":
        layout.choices["measure"] = Choice(measure, "the numbers are measurements, not counts")
    elif measure == "proportion":
        layout.choices["measure"] = Choice(measure, "the count is part of the total, so their ratio is watched")
