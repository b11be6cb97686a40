"""Keeps Prometheus Alertmanager told of the incidents that are open."""

import logging
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit

import msgspec

from streamscan.alerts.alert import Alert
from streamscan.config.sinks import AlertmanagerSettings
from streamscan.runtime.sinks.dispatcher import Refused, Sink
from streamscan.runtime.sinks.webhook import Endpoint
from streamscan.timeline.calendar import iso

RESEND_SECONDS = 60
LEASE_SECONDS = 15 * 60  # a firing alert that is not sent again resolves itself after this
_REMINDERS_AT_ONCE = 50
_RESOLVE_AT = "resolveAt"  # in the saved entry of an incident that has closed; never sent
_ROUTE = "/api/v2/alerts"
_NOTES = (
    "summary",
    "direction",
    "time",
    "start",
    "end",
    "streams",
    "locations",
    "attributes",
    "terms",
    "observed",
    "expected",
    "score",
    "p_value",
)

log = logging.getLogger(__name__)

Entries = dict[str, dict[str, Any]]
"""By incident."""


class Alertmanager(Sink):
    """Labels identify an alert there, so they hold only what is fixed for an incident's life.

    Alertmanager tells no one of an alert that resolves while it waits to group it. So an incident that closes soon
    after it was first sent, as those of a backlog do, fires on until `min_firing` has passed.
    """

    saved = ("firing",)

    def __init__(self, settings: AlertmanagerSettings, clock: Callable[[], float] = time.time) -> None:
        self.firing: Entries = {}
        address = urlsplit(settings.url.get_secret_value())
        path = address.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE
        self._endpoint = Endpoint(settings, address._replace(path=path).geturl())
        self._labels = settings.labels
        self._min_firing = settings.min_firing.ms / 1000
        self._clock = clock
        self._resend_at = 0.0

    async def send(self, lines: Sequence[bytes]) -> None:
        now = self._clock()
        if not lines:
            await self._remind(now)
            return
        news: Entries = {}
        for alert in (msgspec.json.decode(line, type=Alert) for line in lines):
            began = self.firing.get(alert.incident, {}).get("startsAt", _moment(now))
            entry = news[alert.incident] = {**self._describe(alert), "startsAt": began}
            if alert.status == "close":
                entry[_RESOLVE_AT] = datetime.fromisoformat(began).timestamp() + self._min_firing
                if alert.incident in self.firing:  # it must resolve even if this alert is refused
                    self.firing[alert.incident][_RESOLVE_AT] = entry[_RESOLVE_AT]
        if not self.firing:
            self._resend_at = now + RESEND_SECONDS
        await self._post(news, now)
        self._keep(news, now)

    async def _remind(self, now: float) -> None:
        resending = now >= self._resend_at
        due = [item for item in self.firing.items() if resending or _is_over(item[1], now)]
        for begin in range(0, len(due), _REMINDERS_AT_ONCE):
            entries = dict(due[begin : begin + _REMINDERS_AT_ONCE])
            try:
                await self._post(entries, now)
            except Refused as error:  # it has taken each of these before, and new alerts must not wait for them
                log.error("Alertmanager refused a reminder of %d incidents: %s", len(entries), error)
            self._keep(entries, now)
        if resending:
            self._resend_at = now + RESEND_SECONDS

    async def _post(self, entries: Entries, now: float) -> None:
        body = [
            {name: value for name, value in entry.items() if name != _RESOLVE_AT}
            | {"endsAt": _moment(now if _is_over(entry, now) else now + LEASE_SECONDS)}
            for entry in entries.values()
        ]
        await self._endpoint.post(msgspec.json.encode(body))

    def _keep(self, sent: Entries, now: float) -> None:
        over = {incident for incident, entry in sent.items() if _is_over(entry, now)}
        self.firing = {incident: entry for incident, entry in (self.firing | sent).items() if incident not in over}

    async def close(self) -> None:
        await self._endpoint.close()

    def _describe(self, alert: Alert) -> dict[str, Any]:
        identity = {name: getattr(alert, name) for name in ("monitor", "detector", "incident")}
        notes = {name: getattr(alert, name) for name in _NOTES}
        return {
            "labels": {"alertname": "StreamscanIncident", **self._labels, **identity},
            "annotations": {name: _text(value) for name, value in notes.items() if value not in (None, [], {})},
        }


def _is_over(entry: dict[str, Any], now: float) -> bool:
    return _RESOLVE_AT in entry and entry[_RESOLVE_AT] <= now


def _text(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(values)}" for name, values in value.items())
    return ", ".join(value) if isinstance(value, list) else str(value)


def _moment(seconds: float) -> str:
    return iso(int(seconds * 1000))
