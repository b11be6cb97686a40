"""Settings of the Kafka cluster, and of the topics that streamscan keeps there."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from streamscan.config.base import ConfigPath, KeyProblem, SecretUrl, Settings, Span, Token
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
    """This PEM file holds the client's certificate, for servers that ask for one."""
    key: ConfigPath | None = None
    """This PEM file holds the private key of `certificate`."""
    key_password: SecretStr | None = None
    """This password unlocks the private key, if it is encrypted."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key and not self.certificate:
            raise KeyProblem("key", cause="needs a `certificate`")
        return self


# For each mechanism, the keys that it needs, and those that it may have.
_SASL_KEYS = {
    "OAUTHBEARER": (("token_url", "client_id", "client_secret"), ("scope", "extensions")),
    "AWS_MSK_IAM": (("region",), ()),
}


class SaslSettings(Settings):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] = "PLAIN"
    """The client authenticates with this SASL mechanism. `AWS_MSK_IAM` needs the extra `msk`."""
    username: str | None = None
    """With `PLAIN` and SCRAM, the client logs in as this user."""
    password: SecretStr | None = None
    """This is the user's password. Write it as `${NAME}` to read it from the environment."""
    token_url: SecretUrl | None = None
    """With `OAUTHBEARER`, tokens come from this OIDC token endpoint, by the client credentials grant."""
    client_id: str | None = None
    """This identifies the client to the token endpoint."""
    client_secret: SecretStr | None = None
    """This is the client's secret at the token endpoint."""
    scope: str | None = None
    """Tokens are requested for this scope."""
    extensions: dict[Annotated[str, Field(pattern=r"^[A-Za-z]+$")], Annotated[str, Field(pattern=r"^[ -~]+$")]] = Field(
        default_factory=dict
    )
    """These SASL extensions are sent with each token, such as Confluent Cloud's `logicalCluster` and
    `identityPoolId`."""
    region: Annotated[str, Field(pattern=r"^[a-z0-9-]+$")] | None = None
    """With `AWS_MSK_IAM`, this is the cluster's region. The credentials are those that AWS's own tools would find."""

    @model_validator(mode="after")
    def _keys_suit_mechanism(self) -> Self:
        needed, optional = _SASL_KEYS.get(self.mechanism, (("username", "password"), ()))
        for key in sorted(self.model_fields_set - {"mechanism", *needed, *optional}):
            raise KeyProblem(key, cause=f"`mechanism: {self.mechanism}` does not use this key")
        for key in (key for key in needed if getattr(self, key) is None):
            raise KeyProblem(key, cause="this key is required")
        return self


class RegistrySettings(Settings):
    url: SecretUrl
    """This is the address of the registry's Confluent-compatible API."""
    username: Annotated[str, Field(pattern=r"^[^:]+$")] | None = None
    """The client logs in as this user, or with this API key, by basic authentication."""
    password: SecretStr | None = None
    """This is the user's password, or the API key's secret."""
    token: Token | None = None
    """This bearer token is sent in place of a user and a password."""
    tls: TlsSettings | None = None
    """These keys give an `https` address its own certificate authorities, or a client certificate."""

    @model_validator(mode="after")
    def _one_way_in(self) -> Self:
        address = urlsplit(self.url.get_secret_value())
        if address.username:
            raise KeyProblem("url", cause="cannot hold a user name; use `username` and `password`")
        if (self.username is None) != (self.password is None):
            raise KeyProblem("password" if self.username else "username", cause="this key is required")
        if self.token and self.username:
            raise KeyProblem("token", cause="give `token`, or `username` and `password`, not both")
        if self.tls and address.scheme != "https":
            raise KeyProblem("tls", cause="needs a `url` that starts with https://")
        return self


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
    schema_registry: RegistrySettings | None = None
    """These keys say how to reach the schema registry, for messages in Avro or Protobuf."""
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

    @model_validator(mode="after")
    def _signed_tokens_are_encrypted(self) -> Self:
        if self.sasl and self.sasl.mechanism == "AWS_MSK_IAM" and not self.tls:
            raise KeyProblem("sasl", "mechanism", cause="Amazon MSK's IAM needs TLS; add `tls: {}`")
        return self

    @property
    def state_topic(self) -> str:
        return f"{self.group}.state"

    @property
    def dead_letter_topic(self) -> str:
        return f"{self.group}.dead-letters"
