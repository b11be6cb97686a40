"""Decides which saved state is still valid under a changed configuration."""

import hashlib
from typing import Any

from streamscan.config.detector import DetectorSettings
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.geography import Geography

_TIMELINE_KEYS = {"slice", "timezone"}
_LEARNING_KEYS = {"streams", "measure", "grid", "baseline"}
_REPORTING_KEYS = {"min_ratio"}


def timeline_basis(settings: MonitorSettings) -> dict[str, Any]:
    """The settings that number the slices. If they change, nothing saved has meaning."""
    return settings.model_dump(mode="json", include=_TIMELINE_KEYS)


def detector_basis(settings: MonitorSettings, detector: DetectorSettings, places: Geography | None) -> dict[str, Any]:
    """The settings under which a detector learned. Defaults are left out, so that new options reset nothing."""
    basis = settings.model_dump(mode="json", include=_LEARNING_KEYS, exclude_defaults=True)
    basis |= detector.model_dump(mode="json", exclude=_REPORTING_KEYS, exclude_defaults=True)
    if places and places.names:
        content = hashlib.blake2b(repr((places.names, places.edges)).encode(), digest_size=8)
        content.update(b"" if places.coordinates is None else places.coordinates.tobytes())
        basis["locations"] = content.hexdigest()
    return basis


def difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """The keys that differ, for a message."""
    return ", ".join(f"`{key}`" for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key))
