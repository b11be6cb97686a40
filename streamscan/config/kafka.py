"""Settings of the Kafka cluster, and of the topics that streamscan keeps there."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from streamscan.config.base import ConfigPath, KeyProblem, Settings, Span
from streamscan.config.units import HOUR, SECOND, Duration

Topic = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.strip().rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535 or any(c in host for c in "/@ "):
        raise ValueError("must be a host and a port, like localhost:9092")
    return host.strip("[]"), int(port)


def _addresses(text: str) -> str:
    for address in text.split(","):
        split_address(address)
    return text.replace(" ", "")


def _joined(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, list) else value


class TlsSettings(Settings):
    ca: ConfigPath | None = None
    """This PEM file holds the certificate authorities to trust. By default the system's are trusted."""
    certificate: ConfigPath | None = None
    """This PEM file holds the client's certificate, for brokers that ask for one."""
    key: ConfigPath | None = None
    """This PEM file holds the private key of `certificate`."""
    key_password: SecretStr | None = None
    """This password unlocks the private key, if it is encrypted."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key and not self.certificate:
            raise KeyProblem("key", cause="needs a `certificate`")
        return self


class SaslSettings(Settings):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    """The client authenticates with this SASL mechanism."""
    username: str
    """The client logs in as this user."""
    password: SecretStr
    """This is the user's password. Write it as `${NAME}` to read it from the environment."""


class KafkaSettings(Settings):
    brokers: Annotated[
        str, BeforeValidator(_joined, json_schema_input_type=str | list[str]), AfterValidator(_addresses)
    ] = "localhost:9092"
    """These are the bootstrap servers, each as a host and a port, in a list or separated by commas."""
    group: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")] = "streamscan"
    """This names the workers' consumer group, and is the prefix of the topics that they create. Each deployment needs
    its own."""
    tls: TlsSettings | None = None
    """These keys turn on TLS. Write `tls: {}` to trust the system's certificate authorities."""
    sasl: SaslSettings | None = None
    """These keys turn on SASL authentication."""
    state_partitions: Annotated[int, Field(ge=1, le=10_000)] = 48
    """The state topic has this many partitions, so at most this many workers can share the work. It cannot change once
    the topic exists."""
    session_timeout: Span = Duration(15, "s")
    """A worker that stops answering keeps its shards for this long, from 1s to 1h. Brokers refuse less than 6s by
    default."""

    @model_validator(mode="after")
    def _session_is_sane(self) -> Self:
        if not SECOND <= self.session_timeout.ms <= HOUR:
            raise KeyProblem("session_timeout", cause="must be from 1s to 1h")
        return self

    @property
    def state_topic(self) -> str:
        return f"{self.group}.state"

    @property
    def dead_letter_topic(self) -> str:
        return f"{self.group}.dead-letters"
