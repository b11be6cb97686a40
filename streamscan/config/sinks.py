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
    """Names the sink in logs and metrics, and its saved progress. By default its kind, numbered."""


class KafkaSinkSettings(SinkSettings):
    kind: Literal["kafka"]
    topic: Topic


class FileSinkSettings(SinkSettings):
    kind: Literal["file"]
    path: ConfigPath


class HttpSinkSettings(SinkSettings):
    url: Annotated[SecretStr, AfterValidator(_web_address)]
    """Treated as a secret, since many services put their token in it."""
    headers: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")], Token] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_authorization(self) -> Self:
        if urlsplit(self.url.get_secret_value()).username and "authorization" in map(str.lower, self.headers):
            raise KeyProblem("url", cause="cannot hold a user name if `headers` has Authorization")
        return self


class WebhookSettings(HttpSinkSettings):
    kind: Literal["webhook"]


class AlertmanagerSettings(HttpSinkSettings):
    kind: Literal["alertmanager"]
    labels: dict[Annotated[str, Field(pattern=r"^[a-zA-Z_][a-zA-Z0-9_]*$")], str] = Field(default_factory=dict)
    """Added to every alert, for routing."""
    min_firing: Delay = Duration(6, "m")
    """An incident fires at least this long. Keep it above Alertmanager's `group_wait` and `group_interval`."""


AnySink = Annotated[
    KafkaSinkSettings | FileSinkSettings | WebhookSettings | AlertmanagerSettings, Field(discriminator="kind")
]
