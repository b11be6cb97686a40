"""Closes the incidents of a shard that is no longer configured. What it learned is kept, in case it comes back."""

import asyncio
import logging
from dataclasses import replace

from streamscan.monitor.core import closing_alerts
from streamscan.runtime.live.ports import Key, Output, Store
from streamscan.runtime.live.service import Service
from streamscan.runtime.live.shard import RETIRED, tagged

log = logging.getLogger(__name__)


async def retire(service: Service, key: Key, store: Store) -> None:
    saved = await store.load(key)
    if not saved or "live" not in saved.position or saved.position.get(RETIRED):  # a replay's state has told no one
        return
    alerts = tagged(key, await asyncio.to_thread(closing_alerts, saved.snapshot, saved.increments))
    await store.commit(key, replace(saved, position=saved.position | {RETIRED: True}), Output(alerts))
    log.warning("%s is no longer configured; its state is kept, and its incidents are closed: %d", key, len(alerts))
    if alerts:
        await asyncio.to_thread(service.announce, alerts)
