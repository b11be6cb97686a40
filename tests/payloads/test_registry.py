"""The registry's client, against a small server."""

import ssl

import pytest

from streamscan.config.kafka import RegistrySettings
from streamscan.config.load import load_config
from streamscan.errors import InputError
from streamscan.runtime.kafka import registry as module
from streamscan.runtime.kafka.registry import RegistryFault, SchemaRegistry
from tests.payloads.registry import Registry, self_signed


@pytest.mark.parametrize(
    ("keys", "header"),
    [
        ({"username": "key", "password": "sécret"}, "Basic a2V5OnPDqWNyZXQ="),
        ({"token": "t0ken"}, "Bearer t0ken"),
    ],
)
async def test_it_logs_in_and_asks_once(keys, header):
    with Registry(header) as server:
        number = server.add("a", '"string"')
        with pytest.raises(RegistryFault, match="401; check its credentials"):
            await SchemaRegistry(RegistrySettings(url=server.url, token="wrong")).fetch({number})
        client = SchemaRegistry(RegistrySettings(url=f"{server.url}/", **keys))
        assert await client.fetch({number}) and await client.fetch({number})
    assert client.schemas[number].codec.decode(b"\x02a") == "a" and len(server.requests) == 2


async def test_tls_with_a_private_authority_and_a_client_certificate(tmp_path):
    context, pem, key = self_signed(tmp_path)
    context.verify_mode = ssl.CERT_REQUIRED
    with Registry(tls=context) as server:
        server.add("a", '"string"')
        for tls, cause in ((None, "certificate is not trusted"), ({"ca": pem}, "cannot be reached")):
            with pytest.raises(RegistryFault, match=cause):
                await SchemaRegistry(RegistrySettings(url=server.url, tls=tls)).fetch({1})
        tls = {"ca": pem, "certificate": pem, "key": key}
        assert await SchemaRegistry(RegistrySettings(url=server.url, tls=tls)).fetch({1})


@pytest.mark.parametrize(
    "answer", [(503, {}), (429, {}), (403, {}), (302, {}), (404, {"error_code": 404}), (404, "gone"), (200, "<html>")]
)
async def test_only_the_registrys_own_word_condemns_a_schema(answer):
    with Registry() as server:
        client, server.outage = SchemaRegistry(RegistrySettings(url=server.url)), answer
        with pytest.raises(RegistryFault):
            await client.fetch({server.add("a", '"string"')})
    assert not client.schemas


async def test_an_unknown_id_is_believed_after_a_moment_and_not_for_ever():
    now = 0
    with Registry() as server:
        client = SchemaRegistry(RegistrySettings(url=server.url), clock=lambda: now)
        assert not await client.fetch({1, 2})
        server.add("late on this replica", '"string"')
        now = 5
        assert await client.fetch({1, 2})
        assert client.schemas[1].codec and client.schemas[2].fault == "schema 2 is not in the registry"
        server.add("restored", '"long"')
        now = 100
        assert await client.fetch({2}) and client.schemas[2].codec


async def test_limits_on_schemas_references_and_the_cache(monkeypatch):
    for name, limit in {"MAX_SCHEMA_BYTES": 1000, "MAX_REFERENCES": 3, "_MOST_CACHED": 2}.items():
        monkeypatch.setattr(module, name, limit)
    with Registry() as server:
        client = SchemaRegistry(RegistrySettings(url=server.url))
        small, large = server.add("small", '"string"'), server.add("large", '"string"' + " " * 1000)
        many = server.add("many", '"int"', references=[{"name": n, "subject": "small", "version": 1} for n in "abcd"])
        loop = server.add("loop", '"long"', references=[{"name": "a", "subject": "loop", "version": 1}])
        assert await client.fetch({small, large, many, loop})
        assert "limit" in client.schemas[large].fault and "limit" in client.schemas[many].fault
        assert await client.fetch({small}) and client.schemas.keys() == {small}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"monitors": [{"name": "a", "slice": "1h", "topic": "a", "format": {"message": "avro"}}]}, "schema_registry"),
        ({"kafka": {"schema_registry": {"url": "http://a", "username": "u"}}}, "password: this key is required"),
        ({"kafka": {"schema_registry": {"url": "http://a", "tls": {}}}}, "tls: needs a `url` that starts with https"),
        ({"kafka": {"sasl": {"username": "u"}}}, "sasl.password: this key is required"),
        ({"kafka": {"sasl": {"mechanism": "OAUTHBEARER", "client_id": "u"}}}, "token_url: this key is required"),
        ({"kafka": {"sasl": {"username": "u", "password": "p", "scope": "s"}}}, "scope: `mechanism: PLAIN` does not"),
        ({"kafka": {"sasl": {"mechanism": "AWS_MSK_IAM", "region": "eu-west-1"}}}, "needs TLS"),
        ({"sinks": [{"kind": "file", "path": "a", "monitors": ["wbe"]}]}, "did you mean `web`"),
    ],
)
def test_mistakes_in_the_configuration(keys, message):
    with pytest.raises(InputError, match=message):
        load_config({"monitors": [{"name": "web", "slice": "1h"}], **keys})
