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
    """The authorities to trust, as PEM. By default, the system's."""
    certificate: ConfigPath | None = None
    """This client's certificate, as PEM, for brokers that ask for one."""
    key: ConfigPath | None = None
    key_password: SecretStr | None = None

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key and not self.certificate:
            raise KeyProblem("key", cause="needs a `certificate`")
        return self


class SaslSettings(Settings):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    username: str
    password: SecretStr


class KafkaSettings(Settings):
    brokers: Annotated[
        str, BeforeValidator(_joined, json_schema_input_type=str | list[str]), AfterValidator(_addresses)
    ] = "localhost:9092"
    group: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")] = "streamscan"
    """The consumer group of the workers, and the prefix of their own topics."""
    tls: TlsSettings | None = None
    sasl: SaslSettings | None = None
    state_partitions: Annotated[int, Field(ge=1, le=10_000)] = 48
    """The most workers that can share the work. Fixed once the state topic exists."""
    session_timeout: Span = Duration(15, "s")
    """How long a silent worker keeps its shards."""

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
