"""Keeps Prometheus Alertmanager told of the incidents that are open."""

import time
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import urlsplit

import msgspec

from streamscan.alerts.alert import Alert
from streamscan.config.sinks import AlertmanagerSettings
from streamscan.runtime.sinks.courier import Sink
from streamscan.runtime.sinks.webhook import Endpoint
from streamscan.timeline.calendar import iso

RESEND_SECONDS = 60
LEASE_SECONDS = 15 * 60  # a firing alert that is not sent again resolves itself after this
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


class Alertmanager(Sink):
    """Labels identify an alert there, so they hold only what is fixed for an incident's life."""

    saved = ("firing",)

    def __init__(self, settings: AlertmanagerSettings, clock: Callable[[], float] = time.time) -> None:
        self.firing: dict[str, dict[str, Any]] = {}
        address = urlsplit(settings.url.get_secret_value())
        path = address.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE
        self._endpoint = Endpoint(settings, address._replace(path=path).geturl())
        self._labels = settings.labels
        self._clock = clock
        self._resend_at = 0.0

    async def send(self, lines: Sequence[bytes]) -> None:
        now = self._clock()
        resending = now >= self._resend_at
        news = dict(self.firing) if resending else {}
        closed = set()
        for alert in (msgspec.json.decode(line, type=Alert) for line in lines):
            began = self.firing.get(alert.incident, {}).get("startsAt", _moment(now))
            news[alert.incident] = {**self._describe(alert), "startsAt": began}
            if alert.status == "close":
                closed.add(alert.incident)
        if news:
            body = [
                entry | {"endsAt": _moment(now if incident in closed else now + LEASE_SECONDS)}
                for incident, entry in news.items()
            ]
            await self._endpoint.post(msgspec.json.encode(body))
            self.firing = {key: entry for key, entry in (self.firing | news).items() if key not in closed}
        if resending:
            self._resend_at = now + RESEND_SECONDS

    async def close(self) -> None:
        await self._endpoint.close()

    def _describe(self, alert: Alert) -> dict[str, dict[str, str]]:
        identity = {name: getattr(alert, name) for name in ("monitor", "detector", "incident")}
        notes = {name: getattr(alert, name) for name in _NOTES}
        return {
            "labels": {"alertname": "StreamscanIncident", **self._labels, **identity},
            "annotations": {name: _text(value) for name, value in notes.items() if value not in (None, [], {})},
        }


def _text(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(values)}" for name, values in value.items())
    return ", ".join(value) if isinstance(value, list) else str(value)


def _moment(seconds: float) -> str:
    return iso(int(seconds * 1000))
