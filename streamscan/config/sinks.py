"""Settings of the places where alerts go."""

import logging
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from streamscan.config.base import ConfigPath, Delay, KeyProblem, SecretUrl, Settings, Token
from streamscan.config.kafka import Topic
from streamscan.config.units import Duration


class SinkSettings(Settings):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,100}$")] | None = None
    """This names the sink in logs and metrics, and its progress is saved under it. By default sinks are named by kind,
    as `webhook`, `webhook-2` and so on, so name them if you may reorder them."""
    monitors: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    """The sink gets only the alerts of these monitors. By default it gets those of all."""
    min_recurrence_days: Annotated[float, Field(gt=0)] | None = None
    """The sink hears of an incident from its first alert whose `recurrence_days` is at least this, until it closes."""

    @property
    def is_limited(self) -> bool:
        return bool(self.monitors or self.min_recurrence_days)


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
    url: SecretUrl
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


def _apprise_url(url: SecretStr) -> SecretStr:
    import apprise  # it takes a second to find its services

    logging.getLogger("apprise").propagate = False  # its log can quote the address
    if not apprise.Apprise.instantiate(url.get_secret_value()):
        raise ValueError("is not a URL that Apprise can use, like slack://..., workflows://... or mailtos://...")
    return url


class NotifySettings(SinkSettings):
    kind: Literal["notify"]
    """A `notify` sink sends people a readable message when an incident opens and when it closes."""
    urls: Annotated[tuple[Annotated[SecretStr, AfterValidator(_apprise_url)], ...], Field(min_length=1)]
    """Messages go to each of these Apprise URLs, which name chats, mailboxes and pagers. They are treated as secrets.
    Each has its own progress, so add new ones at the end."""


AnySink = Annotated[
    KafkaSinkSettings | FileSinkSettings | WebhookSettings | AlertmanagerSettings | NotifySettings,
    Field(discriminator="kind"),
]
