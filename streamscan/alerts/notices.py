"""Alerts as messages for people: one for an incident, or a digest of many."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from streamscan.alerts.alert import Alert
from streamscan.alerts.wording import amount
from streamscan.config.monitor import MonitorSettings
from streamscan.errors import printable

_LISTED = 8  # incidents in a digest
_LONGEST = 600  # characters of a summary
_LONGEST_LISTED = 160
_TERMS = {
    "trend": "the trend",
    "year": "the time of year",
    "month": "the day of the month",
    "week": "the day of the week",
    "day": "the time of day",
    "hour": "the minute of the hour",
    "holiday": "the holiday",
    "common": "how busy all places were",
    "reported": "the share reported so far",
}
# What makes a mention, a tag or a link in some chat: @channel, <!here>, [text](address), https://, &lt;
_ACTIVE = re.compile(r"[@<&]|\](?=\()|:(?=//)|(?<=www)(?=\.)")
_BREAK = "\u200b"  # a space of no width


class Notice(NamedTuple):
    title: str
    body: str
    link: str
    """To the incident on the live page."""


class NoticeWriter:
    def __init__(self, monitors: Sequence[MonitorSettings], page: str) -> None:
        """`page` is the address of the live page."""
        self._monitors: Mapping[str, MonitorSettings] = {monitor.name: monitor for monitor in monitors}
        self._page = page.rstrip("/") + "/"

    def single(self, alert: Alert) -> Notice:
        lines = [_inert(f"{alert.summary[:1].upper()}{alert.summary[1:]}.", _LONGEST), self._when(alert)]
        if alert.baseline:
            lines.append(self._why(alert))
        if alert.recurrence_days:
            lines.append(f"By chance alone, this would happen {_how_often(alert.recurrence_days)}.")
        title = f"{_inert(alert.monitor)}: {_kind(alert)} {'ended' if alert.status == 'close' else 'detected'}"
        return Notice(title, "\n".join(lines), self._link(alert))

    def digest(self, alerts: Sequence[Alert]) -> Notice:
        """It lists the incidents that are still open first, and of those the rarest."""
        closed = {alert.incident for alert in alerts if alert.status == "close"}
        opened = sum(alert.status != "close" for alert in alerts)
        counts = [f"{number:,} {what}" for number, what in ((opened, "opened"), (len(closed), "closed")) if number]
        latest = {alert.incident: alert for alert in alerts}.values()
        ranked = sorted(latest, key=lambda alert: (alert.incident in closed, -(alert.recurrence_days or 0)))
        lines = [_inert(f"• {alert.monitor}: {alert.summary}", _LONGEST_LISTED) for alert in ranked[:_LISTED]]
        if rest := Counter(alert.monitor for alert in ranked[_LISTED:]):
            where = ", ".join(f"{number:,} in {monitor}" for monitor, number in rest.most_common())
            lines.append(_inert(f"And {rest.total():,} more: {where}.", _LONGEST_LISTED))
        return Notice(f"Many incidents: {' and '.join(counts)}", "\n".join(lines), self._link(ranked[0]))

    def _when(self, alert: Alert) -> str:
        monitor = self._monitors.get(alert.monitor)
        zone = ZoneInfo(monitor.timezone if monitor else "UTC")
        start, end = (datetime.fromisoformat(time).astimezone(zone) for time in (alert.start, alert.end))
        clock = "%H:%M:%S" if start.second or end.second else "%H:%M"
        first, last = (f"{time:{clock}} on {time.day} {time:%B %Y}" for time in (start, end))
        return f"From {f'{start:{clock}}' if start.date() == end.date() else first} to {last} ({end:%Z})."

    def _why(self, alert: Alert) -> str:
        adds = alert.monitor in self._monitors and self._monitors[alert.monitor].measure == "value"
        terms = [
            f"{f'{part:+.3g}' if adds else f'× {part:.3g}'} for {_TERMS.get(name) or _inert(name)}"
            for name, part in alert.baseline.items()
            if name != "level"
        ]
        level = alert.baseline.get("level", 0)
        usual = f"the usual level is {f'{level:.4g}' if adds else amount(level)}"
        return f"Why that much was expected: {', '.join([usual, *terms])}."

    def _link(self, alert: Alert) -> str:
        """The page knows a partition's shard by its own name, and its incidents without the partition's number."""
        incident, _, partition = alert.incident.partition("-")
        shard = f"{alert.monitor}[{partition}]" if partition else alert.monitor
        return f"{self._page}?{urlencode({'monitor': shard, 'incident': incident})}"


def _kind(alert: Alert) -> str:
    return "silence" if alert.detector == "gap" else "rise" if alert.direction == "high" else "drop"


def _how_often(days: float) -> str:
    if days > 365_000:
        return "less than once in 1,000 years"
    return f"about once in {amount(days / 365.25)} years" if days >= 730 else f"about once in {amount(days)} days"


def _inert(text: str, longest: int = _LONGEST) -> str:
    """Text from records or the configuration, which reads the same but does nothing."""
    text = printable(text if len(text) <= longest else f"{text[:longest]}…")
    return _ACTIVE.sub(lambda found: found[0] + _BREAK, text)
