"""Increments: what has happened since a snapshot, in far fewer bytes than a new one would take.

An increment holds the slices that were scanned, from which a restore learns again, and all that is small. That
includes the incidents, so an alert that was committed is never derived again, whatever this processor's rounding.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from streamscan.config.monitor import Period
from streamscan.ingest.batch import batch_from_state
from streamscan.state import unpack
from streamscan.timeline.slice import Slice

_PLAIN = ("index", "start", "end", "late_age", "learn", "muted", "planned", "partial", "exported", "maturity")


class Scanned(NamedTuple):
    slice: Slice
    partial_for: list[str]
    """The detectors whose window lacked records that were lost."""

    def state(self) -> dict[str, Any]:
        return {name: getattr(self.slice, name) for name in _PLAIN} | {
            "records": self.slice.records.state(),
            "late": self.slice.late.state(),
            "periods": [period.model_dump(mode="json") for period in self.slice.periods],
            "ended": [(period.model_dump(mode="json"), slices) for period, slices in self.slice.ended],
            "partial_for": self.partial_for,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Scanned":
        slice_ = Slice(
            **{name: state[name] for name in _PLAIN},
            records=batch_from_state(state["records"]),
            late=batch_from_state(state["late"]),
            periods=tuple(map(Period.model_validate, state["periods"])),
            ended=tuple((Period.model_validate(period), slices) for period, slices in state["ended"]),
        )
        return cls(slice_, state["partial_for"])


def brought_up_to_date(snapshot: bytes, increments: Sequence[bytes]) -> dict[str, Any]:
    """The snapshot's state with the small parts of the last increment. The detectors have yet to see its slices."""
    state = unpack(snapshot)
    if increments:
        latest = unpack(increments[-1])
        state |= {part: latest[part] for part in ("closed_until", "slicer", "unsent")}
        for entry in state["watches"]:
            entry["earlier_incidents"] = entry["state"]["incidents"]
            entry["state"]["incidents"] = latest["incidents"][entry["name"]]
    return state
