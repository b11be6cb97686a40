"""The settings that a state file was saved with, so that a replay without a configuration goes on as it began."""

from collections.abc import Mapping
from typing import Any

import yaml

from streamscan.config.units import Duration
from streamscan.runtime.sqlite import Saved
from streamscan.state import unpack

_OF_THE_MONITOR = ("streams", "measure", "reporting_delay", "grid", "baseline", "where", "cumulative")
_OF_THE_READING = ("measure", "slice", "fields", "format")


def kept_keys(saved: Saved, given: Mapping[str, Any]) -> dict[str, Any]:
    """There are none if `given` asks for another reading of the feed."""
    kept = {"measure": "count", "where": {}, "cumulative": False}
    kept |= saved.position.get("inferred") or _from_what_was_learned(unpack(saved.snapshot))
    return (
        kept if all(_agrees(given[key], kept[key]) for key in _OF_THE_READING if key in given and key in kept) else {}
    )


def _agrees(given: Any, kept: Any) -> bool:
    return (
        all(kept.get(key, value) == value for key, value in given.items()) if isinstance(given, dict) else given == kept
    )


def _from_what_was_learned(state: dict[str, Any]) -> dict[str, Any]:
    """Before format 3, a state has only the settings on which each detector's learning depends."""
    bases = [entry["basis"] for entry in state["watches"]]
    keys = {key: state["basis"][key] for key in ("slice", "timezone")}
    keys |= {key: bases[0][key] for key in _OF_THE_MONITOR if key in bases[0]}
    detectors = [{key: value for key, value in basis.items() if key not in {*keys, "locations"}} for basis in bases]
    return {key: value if key == "where" else _as_written(value) for key, value in keys.items()} | {
        "detectors": [_as_written(detector) for detector in detectors]
    }


def _as_written(value: Any) -> Any:
    """A duration is saved as milliseconds, and any other single value as text."""
    if isinstance(value, dict):
        return {key: _as_written(inner) for key, inner in value.items()}
    if isinstance(value, int):
        return str(Duration.of(value))
    return None if value == "None" else yaml.safe_load(value) if isinstance(value, str) else value
