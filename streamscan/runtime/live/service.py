"""What every part of one running daemon shares."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

from streamscan.alerts.alert import Alert
from streamscan.config.service import Config
from streamscan.ingest.geography import Geography
from streamscan.runtime.status.health import Health
from streamscan.runtime.status.meters import Meters


class Revision(NamedTuple):
    """Tells one configuration from another."""

    hash: str
    loaded: int
    """When this process read it."""


@dataclass(frozen=True)
class Service:
    config: Config
    geographies: dict[str, Geography]
    """By monitor."""
    revision: Revision
    health: Health
    meters: Meters
    executor: Executor | None
    announce: Callable[[Sequence[Alert]], None]
    """Called on any thread with alerts that have just been committed."""


def wall_time() -> int:
    return time.time_ns() // 1_000_000
