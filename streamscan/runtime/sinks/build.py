"""From a sink's settings to the sink."""

from streamscan.config.kafka import KafkaSettings
from streamscan.config.sinks import AlertmanagerSettings, AnySink, FileSinkSettings, WebhookSettings
from streamscan.runtime.sinks.alertmanager import Alertmanager
from streamscan.runtime.sinks.dispatcher import Sink
from streamscan.runtime.sinks.file import FileSink
from streamscan.runtime.sinks.topic import TopicSink
from streamscan.runtime.sinks.webhook import Webhook
from streamscan.runtime.status.omissions import Omissions


def build_sink(settings: AnySink, kafka: KafkaSettings, undelivered: Omissions) -> Sink:
    match settings:
        case FileSinkSettings():
            return FileSink(settings.path)
        case WebhookSettings():
            return Webhook(settings)
        case AlertmanagerSettings():
            return Alertmanager(settings)
    return TopicSink(kafka, settings.topic, undelivered)
