"""The CloudEvents attributes of an alert or a forecast, for the headers of Kafka and HTTP."""

from urllib.parse import quote

import msgspec


class Envelope(msgspec.Struct):
    id: str
    monitor: str
    start: str
    time: str | None = None
    """A forecast has no time, incident or status. It is made when its period starts."""
    incident: str | None = None
    status: str | None = None


def attributes(line: bytes) -> dict[str, str]:
    event = msgspec.json.decode(line, type=Envelope)
    return {
        "specversion": "1.0",
        "id": event.id,
        "source": f"/streamscan/{quote(event.monitor, safe='')}",
        "type": f"streamscan.alert.{event.status}" if event.incident else "streamscan.forecast",
        "time": event.time or event.start,
        "subject": event.incident or event.id,
    }
