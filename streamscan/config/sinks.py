"""Settings of the places where alerts go."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from streamscan.config.base import ConfigPath, Delay, KeyProblem, Settings
from streamscan.config.kafka import Topic
from streamscan.config.units import Duration


def _web_address(url: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(url.get_secret_value())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass  # its message would quote the address
    raise ValueError("must be an address that starts with http:// or https://")


def _header_value(secret: SecretStr) -> SecretStr:
    value = secret.get_secret_value().strip()
    if not value or not value.isascii() or not value.isprintable():
        raise ValueError("must be one line of ASCII, and not empty")
    return SecretStr(value)


Token = Annotated[SecretStr, AfterValidator(_header_value)]


class SinkSettings(Settings):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,100}$")] | None = None
    """This names the sink in logs and metrics, and its progress is saved under it. By default sinks are named by kind,
    as `webhook`, `webhook-2` and so on, so name them if you may reorder them."""


class KafkaSinkSettings(SinkSettings):
    kind: Literal["kafka"]
    """A `kafka` sink publishes each alert to a topic."""
    topic: Topic
    """Alerts are published to this topic, keyed by incident."""


class FileSinkSettings(SinkSettings):
    kind: Literal["file"]
    """A `file` sink appends each alert to a file, as a line of JSON."""
    path: ConfigPath
    """Alerts are appended to this file."""


class HttpSinkSettings(SinkSettings):
    url: Annotated[SecretStr, AfterValidator(_web_address)]
    """Alerts are posted to this address. It is treated as a secret, since many services put their token in it."""
    headers: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")], Token] = Field(default_factory=dict)
    """These HTTP headers are sent with every request. Their values are treated as secrets."""

    @model_validator(mode="after")
    def _one_authorization(self) -> Self:
        if urlsplit(self.url.get_secret_value()).username and "authorization" in map(str.lower, self.headers):
            raise KeyProblem("url", cause="cannot hold a user name if `headers` has Authorization")
        return self


class WebhookSettings(HttpSinkSettings):
    kind: Literal["webhook"]
    """A `webhook` sink sends one HTTP POST for each alert."""


class AlertmanagerSettings(HttpSinkSettings):
    kind: Literal["alertmanager"]
    """An `alertmanager` sink fires an alert in Prometheus Alertmanager when an incident opens, and resolves it when the
    incident closes."""
    labels: dict[Annotated[str, Field(pattern=r"^[a-zA-Z_][a-zA-Z0-9_]*$")], str] = Field(default_factory=dict)
    """These labels are added to every alert, for routing."""
    min_firing: Delay = Duration(6, "m")
    """Every incident fires for at least this long, however soon it closes. Keep it above the `group_wait` and
    `group_interval` of your route."""


AnySink = Annotated[
    KafkaSinkSettings | FileSinkSettings | WebhookSettings | AlertmanagerSettings, Field(discriminator="kind")
]
