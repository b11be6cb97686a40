"""From a sink's settings to the sink."""

import socket

from streamscan.alerts.notices import NoticeWriter
from streamscan.config.kafka import split_address
from streamscan.config.service import Config, HttpSettings
from streamscan.config.sinks import AlertmanagerSettings, AnySink, FileSinkSettings, NotifySettings, WebhookSettings
from streamscan.runtime.sinks.alertmanager import Alertmanager
from streamscan.runtime.sinks.dispatcher import Sink
from streamscan.runtime.sinks.file import FileSink
from streamscan.runtime.sinks.selection import Selection
from streamscan.runtime.sinks.topic import TopicSink
from streamscan.runtime.sinks.webhook import Webhook
from streamscan.runtime.status.omissions import Omissions


def build_sink(settings: AnySink, config: Config, undelivered: Omissions) -> Sink:
    match settings:
        case FileSinkSettings():
            return FileSink(settings.path)
        case WebhookSettings():
            return Webhook(settings)
        case AlertmanagerSettings():
            return Alertmanager(settings)
        case NotifySettings():
            from streamscan.runtime.sinks.notify import Notifier  # heavy

            (url,) = settings.urls  # see `Config.named_sinks`
            return Notifier(url.get_secret_value(), NoticeWriter(config.monitors, _live_page(config.http)))
    return TopicSink(config.kafka, settings.topic, undelivered)


def build_selection(settings: AnySink) -> Selection | None:
    return Selection(settings) if settings.is_limited else None


def _live_page(http: HttpSettings) -> str:
    host, port = split_address(http.listen)
    host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return http.external_url or f"http://{host}:{port}"
