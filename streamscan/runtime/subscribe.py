"""Reads the alerts that the daemon has committed, wherever it keeps them."""

import asyncio
import logging
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from streamscan.alerts.alert import Alert
from streamscan.config.service import Config
from streamscan.runtime.kafka.alert_log import committed_alerts
from streamscan.runtime.sqlite import SqliteStore

_POLL_SECONDS = 0.2

log = logging.getLogger(__name__)


class Published(NamedTuple):
    alert: Alert
    json: str
    """Exactly as it was committed."""


def subscriptions(config: Config, state: Path, follow: bool) -> list[AsyncIterator[list[Published]]]:
    """Each gives first all the alerts so far, as one list; with `follow`, then new ones as they come."""
    feeds = []
    if on_kafka := {monitor.name for monitor in config.monitors if monitor.topic}:
        feeds.append(_of(on_kafka, committed_alerts(config.kafka, config.alert_topics[0], follow)))
    if on_files := {monitor.name for monitor in config.monitors if not monitor.topic}:
        feeds.append(_of(on_files, _stored_alerts(state, follow)))
    return feeds


async def _of(monitors: set[str], feed: AsyncIterator[list[bytes]]) -> AsyncIterator[list[Published]]:
    async for lines in feed:
        found = (Published(msgspec.json.decode(line, type=Alert), line.decode()) for line in lines)
        yield [item for item in found if item.alert.monitor in monitors]


async def _stored_alerts(path: Path, follow: bool) -> AsyncIterator[list[bytes]]:
    if not await asyncio.to_thread(path.exists):
        log.warning("%s does not exist yet; `streamscan run` creates it", path)
        yield []
        if not follow:
            return
        while not await asyncio.to_thread(path.exists):  # noqa: ASYNC110 (no event tells of it)
            await asyncio.sleep(_POLL_SECONDS)
    with SqliteStore(path) as store:
        after = 0
        while True:
            rows = store.read(after=after, limit=-1)
            after = rows[-1][0] if rows else after
            yield [line.encode() for _, line in rows]
            if not follow:
                return
            await asyncio.sleep(_POLL_SECONDS)
