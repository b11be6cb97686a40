"""What subscribers receive."""

from typing import Literal

import msgspec

Status = Literal["open", "update", "close"]


class Alert(msgspec.Struct, frozen=True, kw_only=True):
    """One step in the life of an incident. It holds event times only, so the same records give the same bytes."""

    schema: int = 1
    id: str
    incident: str
    status: Status
    monitor: str
    detector: str
    time: str
    start: str
    end: str
    direction: Literal["high", "low"]
    streams: list[str]
    locations: list[str]
    attributes: dict[str, list[str]]
    terms: list[str]
    observed: int | float | None
    expected: int | float | None
    score: int | float | None
    p_value: int | float | None
    recurrence_days: int | float | None
    summary: str
    baseline: dict[str, int | float] = {}

    def to_json(self) -> str:
        """One line of JSON, exactly as it is printed and published."""
        return msgspec.json.encode(self).decode()
