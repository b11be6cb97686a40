"""The daemon's live page: the report's view, refreshed from the server, with warm-up and lag."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec

from streamscan.monitor.core import Status
from streamscan.web import page, view
from streamscan.web.export import Export
from streamscan.web.recorder import Recorder
from streamscan.web.report import incidents

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}


@dataclass(frozen=True)
class ShardView:
    """A monitor, or one partition of it, as the daemon last saw it."""

    name: str
    recorder: Recorder
    status: Status
    lag_records: int | None = None
    """Records that wait to be read, where the source can tell."""
    held_by: str = ""
    """What holds event time back."""


@dataclass(frozen=True)
class Route:
    content_type: str
    render: Callable[[Sequence[ShardView], str], bytes]
    """Takes the shards and the request's `monitor` parameter, or "". Any thread may call it."""


def _data(shards: Sequence[ShardView], selected: str) -> bytes:
    """Only the selected shard comes with its charts, so that a poll stays small however many there are."""
    chosen = next((shard for shard in shards if shard.name == selected), shards[0] if shards else None)
    monitors = [
        view.overview(shard.name, shard.recorder, shard.status)
        | {"lagRecords": shard.lag_records, "heldBy": shard.held_by}
        | (view.detail(shard.recorder) if shard is chosen else {})
        for shard in shards
    ]
    return msgspec.json.encode({"monitors": monitors})


def _export(shards: Sequence[ShardView], selected: str) -> Export:
    return incidents([shard.recorder for shard in shards if selected in ("", shard.name)])


ROUTES = {
    "/": Route("text/html", lambda *_: page.render(None)),
    "/live.json": Route("application/json", _data),
    "/incidents.csv": Route("text/csv", lambda *request: _export(*request).csv()),
    "/incidents.geojson": Route("application/geo+json", lambda *request: _export(*request).geojson()),
}
