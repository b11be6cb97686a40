"""Tells people of incidents, in a chat, by e-mail or by pager, through one Apprise URL."""

import asyncio
import re
import time
from collections.abc import Callable, Sequence
from urllib.parse import unquote

import apprise
import msgspec
from apprise.conversion import text_to_markdown

from streamscan.alerts.alert import Alert
from streamscan.alerts.notices import Notice, NoticeWriter
from streamscan.runtime.sinks.dispatcher import Sink, Undelivered

STORM_MESSAGES = 5  # more than this within STORM_SECONDS become a digest
STORM_SECONDS = 60
_TIMEOUT_SECONDS = 30
_SHORTEST_SECRET = 4
# By the module of Apprise that serves them. To each, a closing message would be a new page.
PAGERS = frozenset((
    "betterstack", "firehydrant", "goalert", "ilert", "incidentio", "jira", "opsgenie", "pagerduty", "pagertree",
    "signl4", "spike", "splunk", "squadcast", "xmatters",
))  # fmt: skip


class Notifier(Sink):
    """In a storm, alerts wait in the log and not here, so that a crash loses none."""

    saved = ("announced",)
    at_once = 10_000

    def __init__(self, url: str, writer: NoticeWriter, clock: Callable[[], float] = time.monotonic) -> None:
        self.announced: dict[str, bool] = {}
        """Has a key for each open incident that people have been told of."""
        self._services = apprise.Apprise(url, asset=apprise.AppriseAsset(app_id="streamscan", app_desc="streamscan"))
        self._is_pager = any(type(service).__module__.rpartition(".")[2] in PAGERS for service in self._services)
        parts = re.split(r"[/:@?&=#]+", url.partition("://")[2])
        self._secrets = sorted({*parts, *map(unquote, parts)}, key=len, reverse=True)
        self._writer = writer
        self._clock = clock
        self._sent_at: list[float] = []
        self._calm_at = 0.0
        self._done: set[str] = set()  # the alerts of this batch that a retry must not repeat

    async def send(self, lines: Sequence[bytes]) -> None:
        alerts = [msgspec.json.decode(line, type=Alert) for line in lines]
        news = self._news([alert for alert in alerts if alert.id not in self._done])
        self._sent_at = [moment for moment in self._sent_at if moment > self._clock() - STORM_SECONDS]
        is_storm = bool(news) and len(self._sent_at) + len(news) > STORM_MESSAGES
        for group in [news] if is_storm else ([alert] for alert in news):
            notice = self._writer.digest(group) if len(group) > 1 else self._writer.single(group[0])
            await self._notify(notice, is_over=all(alert.status == "close" for alert in group))
            self._done.update(alert.id for alert in group)
            self.announced |= {alert.incident: True for alert in group if alert.status != "close"}
        if is_storm:
            self._calm_at = self._clock() + STORM_SECONDS
        closed = {alert.incident for alert in alerts if alert.status == "close"}
        self.announced = {incident: True for incident in self.announced if incident not in closed}
        self._done.clear()

    def pause(self) -> float:
        return max(0, self._calm_at - self._clock())

    async def close(self) -> None:
        """Apprise holds no connection."""

    def _news(self, alerts: list[Alert]) -> list[Alert]:
        """An update is news only as the first word of its incident, as when that has grown to `min_recurrence_days`."""
        news, known = [], set(self.announced)
        for alert in alerts:
            is_news = not self._is_pager if alert.status == "close" else alert.incident not in known
            if is_news:
                news.append(alert)
                known.add(alert.incident)
        return news

    async def _notify(self, notice: Notice, is_over: bool) -> None:
        kind = apprise.NotifyType.SUCCESS if is_over else apprise.NotifyType.FAILURE
        if cause := await asyncio.to_thread(self._failure, notice, kind):
            raise Undelivered(cause)
        self._sent_at.append(self._clock())

    def _failure(self, notice: Notice, kind: apprise.NotifyType) -> str | None:
        """Apprise escapes text for a service that takes only HTML. For Markdown it would escape the link too."""
        body, form = f"{notice.body}\n{notice.link}", apprise.NotifyFormat.TEXT
        if any(service.resolve_format(form) == apprise.NotifyFormat.MARKDOWN for service in self._services):
            escaped = text_to_markdown(notice.body)  # type: ignore[no-untyped-call]
            paragraphs = [*escaped.splitlines(), f"[Open the live page]({notice.link})"]
            body, form = "\n\n".join(paragraphs), apprise.NotifyFormat.MARKDOWN
        with self._services.notify(body, notice.title, kind, form, timeout=_TIMEOUT_SECONDS) as result:
            if result:
                return None
            cause = next((entry.message for entry in result.logs() if entry.level in ("WARNING", "ERROR")), "")
        for secret in (secret for secret in self._secrets if len(secret) >= _SHORTEST_SECRET):
            cause = cause.replace(secret, "***")
        return f"Apprise could not deliver ({cause.rstrip('.')[:300] or result.status.name.lower()})"
