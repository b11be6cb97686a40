"""Proposes a monitor from a sample of a topic: the messages' format first, and then the rest as for any feed."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamscan.config.units import MINUTE, SECOND, Duration
from streamscan.errors import InputError
from streamscan.inference import fields
from streamscan.inference.choices import Choice, Choices, as_settings
from streamscan.inference.proposal import Proposal, propose
from streamscan.inference.sample import Sample
from streamscan.ingest.batch import SERIES_ID, Batch
from streamscan.ingest.decoding.chunk import Chunk
from streamscan.ingest.decoding.table import Table
from streamscan.ingest.feed import Feed
from streamscan.ingest.payloads.history import TopicHistory, TopicTable
from streamscan.ingest.payloads.likely import FRAMED, NAMES, likely_format
from streamscan.ingest.payloads.reader import PayloadReader
from streamscan.ingest.transforms.fingerprints import fingerprints
from streamscan.ingest.values.column import Column, timestamps

_EXPORT_SLICES = ("1m", "5m", "15m", "1h")
_VOTERS = 200  # messages
_QUORUM = 0.25  # of them; any bytes may begin like a framed message by chance
_HOSTS = ("resource.attributes.host.name", "resource.attributes.k8s.pod.name")
_SERVICE = "resource.attributes.service.name"


def propose_for_topic(history: TopicHistory, given: Mapping[str, Any]) -> Proposal:
    """`given` holds the keys that the user has set, which stand."""
    format_ = _format(history, dict(given.get("format", {})))
    topic = TopicTable(history, as_settings({}, format=format_))
    known = _known_shape(topic.head.names, format_["message"])
    keys = {key: choice.value for key, choice in known.items()} | dict(given) | {"format": format_}
    keys["fields"] = (known["fields"].value if "fields" in known else {}) | given.get("fields", {})
    keys |= {"cumulative": False} if format_["message"] == "otlp" else {}  # each point says so itself
    named = [name for name in keys["fields"].values() if name.startswith("$") or name in topic.head.names]
    guessable = [name for name in topic.head.names if "where" not in known or "after." in name]
    is_stamped = "time" not in keys["fields"] and not _has_time(topic)
    names = list(dict.fromkeys([*["time"] * is_stamped, *guessable, *named]))
    if "metric.name" in names and format_["message"] == "otlp" and "slice" not in given:
        known["slice"] = Choice(_export_slice(topic, keys["fields"]), "each slice holds an export of every series")
        keys["slice"] = known["slice"].value
    choices = propose(sampled := _Sampled(topic, names, is_stamped), keys).choices
    if "slice" not in keys and Duration.parse(choices["slice"].value).ms < MINUTE:
        known["slice"] = Choice("1m", "live records are often a few seconds late, so a shorter slice seldom helps")
        choices = propose(sampled, keys | {"slice": "1m"}).choices

    choices |= {key: choice for key, choice in known.items() if key not in ("fields", *given)}
    if is_stamped:
        mapping, reason = choices["fields"]
        untimed = {field: name for field, name in mapping.items() if field != "time"}
        choices["fields"] = Choice(untimed, f"the messages' timestamps give the time; {reason}")
    if not history.is_whole and "baseline" not in given and "warmup" in choices["baseline"].value:
        del choices["baseline"]  # it was cut to fit the sample
    if format_["message"] == "otlp":
        del choices["cumulative"]
    kind = NAMES[format_["message"]] + " that hold arrays of records" * ("records" in format_)
    first = {
        "name": choices.get("name", Choice(history.topic[:100], "")),
        "topic": Choice(history.topic, "read by `run`, and by `replay` and `evaluate` as far back as it is retained"),
        "format": Choice(choices.pop("format").value, f"messages in {kind}"),
    }
    return Proposal(first | choices, topic)


def _format(history: TopicHistory, given: dict[str, Any]) -> dict[str, Any]:
    _, block = next(history.blocks())
    values = block.values[:: 1 + len(block.values) // _VOTERS]
    votes = Counter(likely_format(value, history.schemas) for value in values)
    likely = (name for name, number in votes.most_common() if name in NAMES and number >= _QUORUM * len(values))
    # What is nothing else is tried as JSON, whose reader says why it is not.
    message = given.get("message") or next(likely, "json")
    if message in FRAMED and not history.schemas:
        raise InputError(
            f"topic {history.topic}: its messages look like {NAMES[message]} in a schema registry's framing; "
            "name the registry with --registry URL, or under `kafka.schema_registry` in the file of -c"
        )
    if message == FRAMED:
        raise InputError(f"topic {history.topic}: {next(iter(history.schemas.values())).fault}")
    format_ = {"message": message} | given
    reader = PayloadReader(as_settings({}, format=format_), history.schemas)
    next(reader.chunks(block.values, block.envelopes))
    return format_ | ({"records": reader.overlooked} if reader.overlooked else {})


def _known_shape(names: list[str], message: str | None) -> Choices:
    """OTLP and Debezium's change events say what their fields mean."""
    if message == "otlp":
        own = {"stream": "metric.name", "count": "count"} if "metric.name" in names else {"stream": "severity"}
        place = next((name for name in (_SERVICE, *_HOSTS) if name in names), "")
        return {"fields": Choice({"time": "time", "count": "", "location": place} | own, "")}
    for root in ("", "payload."):
        if {f"{root}op", f"{root}source.ts_ms"} <= set(names):
            inserts = Choice({f"{root}op": "c"}, "of Debezium's change events, only new rows are counted")
            return {"fields": Choice({"time": f"{root}source.ts_ms"}, ""), "where": inserts}
    return {}


def _export_slice(topic: TopicTable, mapping: dict[str, str]) -> str:
    """Services export on their own clocks, so the times of all together show no step."""
    settings = as_settings({}, format={"message": "otlp"}, fields={key: name for key, name in mapping.items() if name})
    points = Batch.concat(list(Feed(topic, settings).batches()))
    series = fingerprints(points.labels.values(), [points.number(SERIES_ID)])
    order = np.lexsort([points.time, series])
    pauses = np.diff(points.time[order])[np.diff(series[order]) == 0]
    interval = np.median(pauses[pauses > SECOND]) if (pauses > SECOND).any() else 0
    return next((length for length in _EXPORT_SLICES if Duration.parse(length).ms >= 0.95 * interval), "1d")


def _has_time(table: TopicTable) -> bool:
    sample = Sample(table, {}, None)
    try:
        fields.find_time(sample)
    except InputError:
        return False
    return "time" in sample.fields


class _Sampled(Table):
    """The topic, showing only the columns that are worth guessing among."""

    def __init__(self, topic: TopicTable, names: list[str], is_stamped: bool) -> None:
        """If it `is_stamped`, the messages' timestamps pose as the column `time`."""
        super().__init__(topic.name)
        self.topic, self.names, self.is_stamped = topic, names, is_stamped

    def chunks(self) -> Iterator[Chunk]:
        for chunk in self.topic.chunks():
            yield _SampledRows(chunk, self, positions=chunk.positions, rejections=chunk.rejections)

    def place(self, position: int) -> str:
        return self.topic.place(position)


@dataclass
class _SampledRows(Chunk):
    rows: Chunk
    table: _Sampled

    @property
    def names(self) -> list[str]:
        return self.table.names

    def column(self, name: str, absent: Any = None) -> "Column | None":
        if name == "time" and self.table.is_stamped and (stamps := self.rows.timestamps()) is not None:
            return timestamps(stamps.astype("int64"))
        return self.rows.column(name, absent)
