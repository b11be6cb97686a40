"""What hosted brokers ask for: tokens, and topics on their own terms."""

import asyncio
import base64
import json
import os
import re
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from streamscan.config.kafka import KafkaSettings, SaslSettings
from streamscan.errors import RunError
from streamscan.runtime.kafka import clients, topics
from streamscan.runtime.kafka.tokens import TokenProvider
from streamscan.runtime.kafka.topics import TopicAdmin
from tests.daemon.harness import hourly_records, replayed
from tests.daemon.inside import InsideWorker
from tests.daemon.security import SCOPE, USER
from tests.payloads.registry import WebServer

RECORDS = hourly_records(60)


class Issuer(WebServer):
    """An OIDC token endpoint, whose tokens are unsigned."""

    def __init__(self, life):
        super().__init__()
        self.life, self.is_down = life, False

    def sasl(self, **keys):
        client = {"token_url": f"{self.url}/token", "client_id": USER, "client_secret": "s3cret:+", "scope": SCOPE}
        return {"mechanism": "OAUTHBEARER", **client, **keys}

    def answer(self, method, path, headers, body):
        form = parse_qs(body.decode())
        if self.is_down:
            return 503, "down"
        if headers["Authorization"] != f"Basic {base64.b64encode(f'{USER}:s3cret%3A%2B'.encode()).decode()}":
            return 401, {"error": "invalid_client"}
        assert (method, form["grant_type"]) == ("POST", ["client_credentials"])
        claims = {"sub": USER, "scope": form["scope"], "exp": time.time() + self.life, "jti": len(self.requests)}
        parts = (base64.urlsafe_b64encode(json.dumps(part).encode()).rstrip(b"=") for part in ({"alg": "none"}, claims))
        return 200, {"access_token": b".".join([*parts, b""]).decode(), "expires_in": self.life}


@pytest.mark.kafka
def test_a_worker_outlives_its_tokens(cluster, broker, broker_folder):
    with Issuer(life=2) as issuer:
        sasl, tls = issuer.sasl(extensions={"logicalCluster": "lkc-1"}), {"ca": str(broker_folder / "ca.pem")}
        kafka = {"brokers": f"127.0.0.1:{broker.ports['SASL_SSL']}", "sasl": sasl, "tls": tls, "state_partitions": 1}
        cluster.send(RECORDS[:270])
        with InsideWorker(cluster.config(kafka=kafka)) as worker:
            worker.scanned(RECORDS[269]["time"])
            issued = len(issuer.requests)
            worker.wait(lambda: len(issuer.requests) >= issued + 2)  # only a new connection asks for a token
            cluster.send(RECORDS[270:])
            worker.wait(lambda: len(worker.alerts) >= len(replayed(RECORDS)))
    assert cluster.alerts() == replayed(RECORDS)


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"client_secret": "wrong"}, r"status 401 \(invalid_client\)"), ({"scope": "mail"}, "refuses the token")],
)
async def test_a_refusal_is_explained(broker, keys, cause):
    with Issuer(life=60) as issuer, pytest.raises(RunError, match=cause):
        kafka = KafkaSettings(brokers=f"127.0.0.1:{broker.ports['SASL_PLAINTEXT']}", sasl=issuer.sasl(**keys))
        async with TopicAdmin(kafka, patience=0):
            pass


async def test_a_token_is_shared_renewed_early_and_kept_while_its_issuer_is_down(caplog):
    now = 0
    with Issuer(life=100) as issuer:
        provider = TokenProvider(SaslSettings(**issuer.sasl()), clock=lambda: now)
        (first,) = set(await asyncio.gather(*(provider.token() for _ in range(5))))
        now, issuer.is_down = 81, True
        assert await provider.token() == await provider.token() == first and len(issuer.requests) == 2
        assert "no token for Kafka: `token_url` answered with status 503" in caplog.text
        now = 101
        with pytest.raises(ConnectionError, match="503"):
            await provider.token()
        now, issuer.is_down = 103, False
        assert await provider.token() != first


async def test_msk_tokens_are_signed_with_the_credentials_of_the_environment(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    kafka = KafkaSettings(tls={}, sasl={"mechanism": "AWS_MSK_IAM", "region": "eu-west-1"})
    options = clients.connection(kafka)
    assert (options["security_protocol"], options["sasl_mechanism"]) == ("SASL_SSL", "OAUTHBEARER")
    signed = base64.urlsafe_b64decode(await options["sasl_oauth_token_provider"].token() + "==").decode()
    query = parse_qs(urlsplit(signed).query)
    assert query["Action"] == ["kafka-cluster:Connect"] and query["X-Amz-Signature"]
    assert re.fullmatch(r"MADEUP/\d{8}/eu-west-1/kafka-cluster/aws4_request", query["X-Amz-Credential"][0])
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(ConnectionError, match="AWS credentials cannot be used"):
        await TokenProvider(kafka.sasl).token()


@pytest.mark.kafka
def test_a_topic_is_made_without_the_optional_settings_that_the_broker_refuses(cluster, monkeypatch, caplog):
    monkeypatch.setitem(topics.STATE_TOPIC, "segment.bytes", "1")
    kafka = KafkaSettings(brokers=cluster.address, group=cluster.group, state_partitions=1)

    async def create():
        async with TopicAdmin(kafka) as admin:
            await admin.ensure_state()
            with pytest.raises(RunError, match="cannot create topic"):
                await admin.ensure(f"{cluster.group}.other", {"cleanup.policy": "refused"})
            return await admin.limits([kafka.state_topic])

    assert cluster.run(create()) == {kafka.state_topic: clients.MAX_MESSAGE_BYTES}
    assert "the broker refuses segment.bytes=1" in caplog.text
