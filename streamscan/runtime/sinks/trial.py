"""Sends a made-up incident through a sink, to show that it reaches someone."""

import secrets

from msgspec.structs import replace

from streamscan.alerts.alert import Alert
from streamscan.config.service import Config
from streamscan.config.units import MINUTE
from streamscan.runtime.sinks.build import build_sink
from streamscan.runtime.sinks.dispatcher import Refused, Undelivered
from streamscan.runtime.status.meters import Meters
from streamscan.timeline.calendar import iso

TEST_MONITOR = "streamscan test-alert"


def made_up_incident(now: int) -> list[Alert]:
    """Its opening and its close."""
    incident, end = secrets.token_hex(10), now // MINUTE * MINUTE
    opening = Alert(
        id=secrets.token_hex(10),
        incident=incident,
        status="open",
        monitor=TEST_MONITOR,
        detector="burst",
        time=iso(end),
        start=iso(end - MINUTE),
        end=iso(end),
        direction="high",
        streams=["test"],
        locations=[],
        attributes={},
        terms=[],
        observed=30,
        expected=12,
        score=11.6,
        p_value=1e-5,
        recurrence_days=69.44,
        summary="this is a test, and nothing is wrong: 30 “test” events in 1 minute, 12 expected",
        baseline={"level": 10, "day": 1.2},
    )
    return [opening, replace(opening, id=secrets.token_hex(10), status="close", summary=f"over; {opening.summary}")]


async def try_sink(config: Config, name: str, alerts: list[Alert]) -> str | None:
    """Why it failed, if it did. It is tried once, whatever its `monitors` and `min_recurrence_days`."""
    sink = build_sink(config.named_sinks[name], config, Meters().undelivered(name))
    try:
        for alert in alerts:
            await sink.send([alert.to_json().encode()])
    except (Undelivered, Refused) as error:
        return str(error)
    finally:
        await sink.close()
    return None
