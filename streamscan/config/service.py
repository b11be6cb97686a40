"""The whole configuration: monitors, and the service around them."""

from collections import Counter
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from streamscan.config.base import ConfigPath, KeyProblem, Settings, Span, Token, suggestion, web_address
from streamscan.config.kafka import KafkaSettings, split_address
from streamscan.config.monitor import MonitorSettings
from streamscan.config.sinks import AnySink, KafkaSinkSettings, NotifySettings
from streamscan.config.units import Duration


def _address(text: str) -> str:
    split_address(text)
    return text


class HttpSettings(Settings):
    listen: Annotated[str, AfterValidator(_address)] = "127.0.0.1:9464"
    """The daemon serves its read-only routes at this host and port."""
    token: Token | None = None
    """If this is set, every route but the probes asks for it as a bearer token. In a browser, give it as the
    password."""
    external_url: Annotated[str, AfterValidator(web_address)] | None = None
    """People reach the live page at this address, to which `notify` messages link. By default it is that of
    `listen`."""


class LiveSettings(Settings):
    """How `run` uses the wall clock."""

    idle_after: Span = Duration(5, "s")
    """A partition or file that is fully read and silent for this long is idle, and stops holding event time back."""
    max_ahead: Span = Duration(5, "m")
    """A record is rejected if it is dated further ahead of the wall clock than this, and than one slice."""
    commit_every: Span = Duration(10, "s")
    """Changed state is saved this often while there is no alert. An alert is committed at once."""
    stalled_after: Span = Duration(2, "m")
    """The health probes fail after this long without progress. Set it above your longest scan or model fit."""


class Config(Settings):
    monitors: Annotated[tuple[MonitorSettings, ...], Field(min_length=1)]
    """Each monitor reads one feed and scans it with its own detectors. No two may have the same name."""
    kafka: KafkaSettings = KafkaSettings()
    """These keys say how `run`, `publish` and `alerts` reach the Kafka cluster."""
    http: HttpSettings = HttpSettings()
    """These keys set up the daemon's HTTP server, which serves probes, metrics and the live page."""
    live: LiveSettings = LiveSettings()
    """These keys say how the daemon uses the wall clock."""
    state: ConfigPath | None = None
    """This SQLite file holds the state of monitors without a topic. By default it is the configuration's name with the
    suffix `.db`. If it is set, a monitor with a topic starts from it when Kafka has no state yet."""
    sinks: tuple[AnySink, ...] = ()
    """The daemon delivers alerts to each of these destinations."""

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        for key, names in (("monitors", [m.name for m in self.monitors]), ("sinks", self._sink_names())):
            for index, name in enumerate(names):
                if name in names[:index]:
                    raise KeyProblem(key, index, "name", cause=f"two {key} are named {name!r}")
        return self

    @model_validator(mode="after")
    def _outputs_are_not_inputs(self) -> Self:
        own = {self.kafka.state_topic, self.kafka.dead_letter_topic}
        for index, sink in enumerate(self.sinks):
            if sink.is_limited and getattr(sink, "topic", None) in self.alert_topics:
                raise KeyProblem("sinks", index, "topic", cause="this topic holds every alert; choose another")
        sources = {m.topic for m in self.monitors} | {m.file for m in self.monitors}
        taken = (own | sources | {self.state}) - {None}
        for index, sink in enumerate(self.sinks):
            for key in ("topic", "path"):
                if getattr(sink, key, None) in taken:
                    raise KeyProblem("sinks", index, key, cause="is already a feed, the state or another sink")
                taken |= {getattr(sink, key, None)} - {None}
        for index, monitor in enumerate(self.monitors):
            if monitor.topic in own | set(self.alert_topics):
                raise KeyProblem("monitors", index, "topic", cause="streamscan itself writes to this topic")
        return self

    @model_validator(mode="after")
    def _references_exist(self) -> Self:
        names = [monitor.name for monitor in self.monitors]
        for index, sink in enumerate(self.sinks):
            for name in (name for name in sink.monitors or () if name not in names):
                raise KeyProblem("sinks", index, "monitors", cause=f"no monitor is {name!r}{suggestion(name, names)}")
        for index, monitor in enumerate(self.monitors):
            if monitor.topic and monitor.format.message in ("avro", "protobuf") and not self.kafka.schema_registry:
                raise KeyProblem("monitors", index, "format", "message", cause="needs `kafka.schema_registry`")
        return self

    @property
    def named_sinks(self) -> dict[str, AnySink]:
        """Each URL of a `notify` sink is a sink of its own, so that one that is down delays no other."""
        named: dict[str, AnySink] = {}
        for name, sink in zip(self._sink_names(), self.sinks, strict=True):
            named[name] = sink
            for number, url in enumerate(sink.urls if isinstance(sink, NotifySettings) else (), 1):
                named[name if number == 1 else f"{name}/{number}"] = sink.model_copy(update={"urls": (url,)})
        return named

    @property
    def alert_topics(self) -> list[str]:
        """Where monitors with a topic commit alerts. Other sinks read the first, so there is always one."""
        topics = [sink.topic for sink in self.sinks if isinstance(sink, KafkaSinkSettings) and not sink.is_limited]
        return topics or [f"{self.kafka.group}.alerts"]

    def _sink_names(self) -> list[str]:
        seen: Counter[str] = Counter()
        names = []
        for sink in self.sinks:
            seen[sink.kind] += not sink.name
            names.append(sink.name or (sink.kind if seen[sink.kind] == 1 else f"{sink.kind}-{seen[sink.kind]}"))
        return names
