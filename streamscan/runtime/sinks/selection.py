"""Limits a sink to some monitors, and to incidents that are rare enough."""

from collections.abc import Iterable

import msgspec

from streamscan.alerts.alert import Alert
from streamscan.config.sinks import SinkSettings


class Selection:
    """A sink that has heard of an incident hears the rest, or it could be left waiting for the close."""

    def __init__(self, settings: SinkSettings) -> None:
        self.settings = settings
        self.following: set[str] = set()
        """The open incidents that the sink has heard of."""

    def choose(self, lines: Iterable[bytes]) -> tuple[list[bytes], set[str]]:
        """The lines to deliver, and what `following` is to become once they have been."""
        chosen, following = [], set(self.following)
        for line in lines:
            alert = msgspec.json.decode(line, type=Alert)
            if alert.incident in following or self._passes(alert):
                chosen.append(line)
                (following.discard if alert.status == "close" else following.add)(alert.incident)
        return chosen, following

    def _passes(self, alert: Alert) -> bool:
        monitors, least = self.settings.monitors, self.settings.min_recurrence_days
        rare = least is None or alert.recurrence_days is None or alert.recurrence_days >= least
        return rare and (monitors is None or alert.monitor in monitors)
