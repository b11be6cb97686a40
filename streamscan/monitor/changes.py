"""Decides which saved state is still valid under a changed configuration."""

import hashlib
from typing import Any

from pydantic import BaseModel

from streamscan.config.detector import DetectorSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.config.units import Duration
from streamscan.ingest.geography import Geography
from streamscan.timeline.calendar import Calendar

_LEARNING_KEYS = {"streams", "measure", "reporting_delay", "grid", "baseline", "where", "cumulative"}
_NOT_LEARNED = {"expire"}


def timeline_basis(settings: MonitorSettings) -> dict[str, Any]:
    """The settings that number the slices. If they change, nothing saved has meaning."""
    length = settings.slice
    basis = {"slice": str(length) if length.follows_calendar else length.ms, "timezone": settings.timezone}
    shift = Calendar.of(settings).start(0) - Calendar(length, settings.timezone).start(0)
    return basis | {"study": shift} if shift else basis


def detector_basis(settings: MonitorSettings, detector: DetectorSettings, places: Geography | None) -> dict[str, Any]:
    """The settings under which a detector learned. Defaults are left out, so that new options reset nothing."""
    basis = {key: value for key, value in _meaning(settings).items() if key in _LEARNING_KEYS}
    basis |= {key: value for key, value in _meaning(detector).items() if key not in detector.reporting_keys}
    if places and places.names:
        content = hashlib.blake2b(repr((places.names, places.edges)).encode(), digest_size=8)
        content.update(b"" if places.coordinates is None else places.coordinates.tobytes())
        basis["locations"] = content.hexdigest()
    return basis


def difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """The keys that differ, for a message."""
    return ", ".join(f"`{key}`" for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key))


def _meaning(settings: BaseModel) -> dict[str, Any]:
    """The keys that differ from their defaults, however their values were spelled."""
    meaning: dict[str, Any] = {}
    for key, field in type(settings).model_fields.items():
        value = getattr(settings, key)
        if key in _NOT_LEARNED or value == field.default or value == {}:
            continue
        if isinstance(value, BaseModel):
            meaning |= {key: inner} if (inner := _meaning(value)) else {}
        elif isinstance(value, Duration):
            meaning[key] = value.ms
        elif key == "where":
            meaning[key] = {path: test.written() for path, test in value.items()}
        elif key in ("streams", "season"):
            meaning[key] = sorted(set(value))
        else:
            meaning[key] = list(value) if isinstance(value, tuple) else str(value)
    return meaning
