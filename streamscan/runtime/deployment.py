"""A configuration that has been proved fit to run, with its maps and its hash."""

import hashlib
import json
import logging
from dataclasses import dataclass
from typing import Any

from streamscan.config.service import Config
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography
from streamscan.ingest.locations import map_notes, read_geography
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.files.follower import is_pipe
from streamscan.runtime.live.service import Revision, wall_time

_FIXED = ("kafka", "http", "state")
# These may differ between workers that do the same work. Secrets are masked, and maps count by their content.
_NOT_HASHED: dict[str, Any] = {
    **dict.fromkeys(_FIXED, True),
    "monitors": {"__all__": {"file", "locations", "edges", "population"}},
    "sinks": {"__all__": {"path"}},
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Deployment:
    config: Config
    geographies: dict[str, Geography]
    revision: Revision


def prepare(config: Config) -> Deployment:
    """Build every monitor once, so that a mistake shows now and not when a shard moves here."""
    geographies = {}
    for settings in config.monitors:
        if not settings.topic and not settings.file:
            raise InputError(f"monitor {settings.name!r} has neither a `topic` nor a `file` to follow")
        geographies[settings.name] = MonitorCore(settings, read_geography(settings)).geography
        for note in map_notes(settings):
            log.warning("%s: %s", settings.name, note)
    return Deployment(config, geographies, Revision(_hash(config, geographies), wall_time()))


def check_reloadable(running: Config, new: Config) -> None:
    for key in _FIXED:
        if getattr(running, key) != getattr(new, key):
            raise InputError(f"a change to `{key}` needs a restart")
    for monitor in (*running.monitors, *new.monitors):
        if not monitor.topic and monitor.file and is_pipe(monitor.file):
            raise InputError(f"monitor {monitor.name!r} reads a pipe, which cannot be opened again without a loss")


def _hash(config: Config, geographies: dict[str, Geography]) -> str:
    settings = config.model_dump(mode="json", exclude=_NOT_HASHED, exclude_defaults=True)
    digest = hashlib.blake2b(json.dumps(settings, sort_keys=True).encode(), digest_size=6)
    for places in geographies.values():
        digest.update(repr((places.names, places.edges)).encode())
        for numbers in (places.coordinates, places.population):
            digest.update(b"" if numbers is None else numbers.tobytes())
    return digest.hexdigest()
