"""Follows detections from slice to slice, and turns them into open, update and close alerts."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Sequence
from statistics import fmean
from typing import Any

import msgspec

from streamscan.alerts.alert import Alert, Status
from streamscan.alerts.detection import Detection
from streamscan.alerts.wording import describe
from streamscan.config.monitor import MonitorSettings
from streamscan.state import Stateful
from streamscan.timeline.calendar import iso
from streamscan.timeline.slice import Slice

MARKED_GROWTH = 2.0
_NEW_EXCESS = 1.15
_STRAGGLER_SLICES = 2
_EXPLAINED = 10  # of an incident's detections: the largest stand for the rest


class Incident(msgspec.Struct):
    id: str
    sign: int
    opened: int
    members: dict[str, int]
    """The slice in which each member was last detected."""
    reported: str = ""
    """A digest of the members in the last alert."""
    reported_excess: float = 0.0
    reported_score: float = 0.0
    """The largest departure from expectation, and the highest score, that an alert has told of."""
    peak: dict[str, Any] = {}
    """The fields of the strongest detection, which the closing alert repeats."""
    start: int = 0
    end: int = 0
    latest_start: int = 0
    latest_excess: float = 0.0
    """Of the detection that last moved `end`."""


class Incidents(Stateful):
    """The live incidents of one detector."""

    def __init__(self, settings: MonitorSettings, kind: str, name: str, patience: int, together: bool) -> None:
        """An incident closes after `patience` slices without a detection.

        With `together`, detections that begin at once are one incident, as when a whole rack of hosts fails.
        """
        self.settings = settings
        self.kind = kind
        self.name = name
        self.patience = patience
        self.together = together
        self.live: list[Incident] = []

    def update(
        self,
        slice_: Slice,
        found: Sequence[Detection],
        p_value: Callable[[float], float],
        unrecovered: Callable[[dict[str, int]], Collection[str]] = lambda _: (),
    ) -> list[Alert]:
        """`unrecovered` is told for how many slices each leaving member has gone undetected. Those it names stay."""
        alerts = []
        for incident, parts in self._assign(slice_, found):
            incident.members.update((member, slice_.index) for part in parts for member in part.members)
            alike = [part for part in parts if part.sign == parts[0].sign]
            merged = _merge(alike, average=self.settings.measure == "value")
            fields = describe(merged, self.settings, self.kind, slice_.end, p_value(merged.score))
            if status := self._absorb(incident, merged, fields, slice_):
                alerts.append(_alert(incident, status, fields))
        stale = slice_.index - self.patience
        leaving = {m: slice_.index - seen for i in self.live for m, seen in i.members.items() if seen <= stale}
        staying = unrecovered(leaving) if leaving else ()
        for incident in self.live:
            incident.members = {m: seen for m, seen in incident.members.items() if seen > stale or m in staying}
        alerts += [_closing(incident, slice_.end) for incident in self.live if not incident.members]
        self.live = [incident for incident in self.live if incident.members]
        return alerts

    def _assign(self, slice_: Slice, found: Sequence[Detection]) -> Iterable[tuple[Incident, list[Detection]]]:
        owners = {member: i for i in reversed(self.live) for member in i.members} if found else {}
        groups: dict[str, tuple[Incident, list[Detection]]] = {}
        for detection in sorted(found, key=lambda d: (-d.score, d.members)):
            keys = detection.members
            incident = _oldest(owners, keys) or _oldest(owners, detection.related)
            incident = incident or self._young(detection.sign, slice_) or self._open(detection, slice_)
            owners.update({key: incident for key in keys if key not in owners})
            groups.setdefault(incident.id, (incident, []))[1].append(detection)
        return groups.values()

    def _young(self, sign: int, slice_: Slice) -> Incident | None:
        """The incident that a new failure is part of. A crowd's weaker members show a slice or two later."""
        for incident in self.live if self.together else ():
            grace = _STRAGGLER_SLICES if len(incident.members) > 2 else 0
            if incident.sign == sign and slice_.index - incident.opened <= grace:
                return incident
        return None

    def _open(self, found: Detection, slice_: Slice) -> Incident:
        identity = _digest(self.settings.name, self.name, slice_.end, found.sign, sorted(found.members))
        self.live.append(Incident(identity, found.sign, slice_.index, {}, start=found.start))
        return self.live[-1]

    def _absorb(self, incident: Incident, found: Detection, fields: dict[str, Any], slice_: Slice) -> Status | None:
        excess = abs(found.observed - found.expected)
        # A measurement is a mean over its window, where a count is a sum.
        slices = (slice_.end - found.start) / (slice_.end - slice_.start) if self.settings.measure == "value" else 1
        _widen(incident, found, slice_.end, excess * slices)
        if not incident.peak or found.score > incident.peak["score"]:
            incident.peak = fields
        named = (fields[name] for name in ("direction", "streams", "locations", "attributes"))
        members = _digest(sorted(found.members), *named)
        grown = (
            excess > MARKED_GROWTH * incident.reported_excess or found.score > MARKED_GROWTH * incident.reported_score
        )
        if members == incident.reported and not grown:
            return None
        status: Status = "update" if incident.reported else "open"
        if found.sign != incident.sign:
            incident.sign, incident.reported_excess, incident.reported_score = found.sign, 0.0, 0.0
        incident.reported = members
        incident.reported_excess = max(excess, incident.reported_excess)
        incident.reported_score = max(found.score, incident.reported_score)
        return status

    def state(self) -> dict[str, Any]:
        return {"live": [msgspec.structs.asdict(incident) for incident in self.live]}

    def load(self, state: dict[str, Any]) -> None:
        self.live = [Incident(**incident) for incident in state["live"]]


def close_abandoned(state: dict[str, Any], time: int) -> list[Alert]:
    """Closing alerts for the saved incidents of a detector that a new configuration has dropped."""
    return [_closing(Incident(**incident), time) for incident in state["live"]]


def _oldest(owners: dict[str, Incident], keys: Iterable[str]) -> Incident | None:
    return min((owners[key] for key in keys if key in owners), key=lambda incident: incident.opened, default=None)


def _widen(incident: Incident, found: Detection, end: int, excess: float) -> None:
    """A window that merely still holds an old spike does not make the incident longer."""
    if incident.end and found.observed and found.sign == incident.sign:
        held = max(0, incident.end - max(found.start, incident.latest_start)) / (incident.end - incident.latest_start)
        if excess <= _NEW_EXCESS * held * incident.latest_excess:
            return
    incident.start, incident.end = min(incident.start, found.start), end
    incident.latest_start, incident.latest_excess = found.start, excess


def _closing(incident: Incident, time: int) -> Alert:
    span = {"time": iso(time), "start": iso(incident.start), "end": iso(incident.end)}
    return _alert(
        incident,
        "close",
        incident.peak | span | {"summary": f"over; at its peak, {incident.peak['summary']}"},
    )


def _alert(incident: Incident, status: Status, fields: dict[str, Any]) -> Alert:
    return Alert(id=_digest(incident.id, status, fields["time"]), incident=incident.id, status=status, **fields)


def _merge(parts: list[Detection], average: bool) -> Detection:
    """Detections of one incident in one slice, strongest first, as one."""
    if len(parts) == 1:
        return parts[0]

    def union(lists: Iterable[Iterable[str]]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for names in lists for name in names))

    def factors() -> dict[str, float]:
        """A factor's mean is weighted by what each detection would expect without it."""
        largest = [(part, part.factors()) for part in sorted(parts, key=lambda part: -part.expected)[:_EXPLAINED]]
        means = {}
        for name in largest[0][1]:
            values = [terms.get(name, 0.0 if average else 1.0) for _, terms in largest]
            weights = [part.expected / value for (part, _), value in zip(largest, values, strict=True) if not average]
            means[name] = fmean(values, weights if sum(weights) > 0 else None)
        return means

    share = len(parts) if average else 1
    # An attribute stays restricted only if every part restricts it.
    restricted = [name for name in parts[0].attributes if all(name in part.attributes for part in parts)]
    return Detection(
        score=parts[0].score,
        sign=parts[0].sign,
        start=min(part.start for part in parts),
        observed=sum(part.observed for part in parts) / share,
        expected=sum(part.expected for part in parts) / share,
        factors=factors,
        members=union(part.members for part in parts),
        streams=union(part.streams for part in parts),
        locations=union(part.locations for part in parts),
        attributes={name: union(part.attributes[name] for part in parts) for name in restricted},
        terms=parts[0].terms,
        note=parts[0].note,
    )


def _digest(*content: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(content), digest_size=10).hexdigest()
