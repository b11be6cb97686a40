"""The whole configuration: monitors, and the service around them."""

from collections import Counter
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from streamscan.config.base import ConfigPath, KeyProblem, Settings, Span
from streamscan.config.kafka import KafkaSettings, split_address
from streamscan.config.monitor import MonitorSettings
from streamscan.config.sinks import AnySink, KafkaSinkSettings, Token
from streamscan.config.units import Duration


def _address(text: str) -> str:
    split_address(text)
    return text


class HttpSettings(Settings):
    listen: Annotated[str, AfterValidator(_address)] = "127.0.0.1:9464"
    token: Token | None = None
    """A bearer token that every route but the probes then asks for."""


class LiveSettings(Settings):
    """How `run` uses the wall clock."""

    idle_after: Span = Duration(5, "s")
    """How long a fully read source must be silent before it stops holding event time back."""
    max_ahead: Span = Duration(5, "m")
    """Records dated further ahead of the wall clock than this, and than one slice, are rejected."""
    commit_every: Span = Duration(10, "s")
    """How often state is saved while there is no alert to commit."""
    stalled_after: Span = Duration(2, "m")
    """How long without progress makes /healthz fail."""


class Config(Settings):
    monitors: Annotated[tuple[MonitorSettings, ...], Field(min_length=1)]
    kafka: KafkaSettings = KafkaSettings()
    http: HttpSettings = HttpSettings()
    live: LiveSettings = LiveSettings()
    state: ConfigPath | None = None
    """The SQLite file of monitors without a topic. One with a topic starts from it if Kafka has no state yet."""
    sinks: tuple[AnySink, ...] = ()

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

    @property
    def named_sinks(self) -> dict[str, AnySink]:
        return dict(zip(self._sink_names(), self.sinks, strict=True))

    @property
    def alert_topics(self) -> list[str]:
        """Where monitors with a topic commit alerts. Other sinks read the first, so there is always one."""
        topics = [sink.topic for sink in self.sinks if isinstance(sink, KafkaSinkSettings)]
        return topics or [f"{self.kafka.group}.alerts"]

    def _sink_names(self) -> list[str]:
        seen: Counter[str] = Counter()
        names = []
        for sink in self.sinks:
            seen[sink.kind] += not sink.name
            names.append(sink.name or (sink.kind if seen[sink.kind] == 1 else f"{sink.kind}-{seen[sink.kind]}"))
        return names
