"""The manual's list of ACLs, on a broker with an authorizer."""

import pytest
from aiokafka import AIOKafkaClient
from aiokafka.protocol.admin import CreateAclsRequest, DescribeAclsRequest

from streamscan.errors import RunError
from streamscan.runtime.kafka.placement import home_of
from streamscan.runtime.live.ports import Key
from tests.daemon.endpoint import Endpoint
from tests.daemon.harness import MONITOR, PATIENCE, hourly_records, replayed
from tests.daemon.inside import InsideWorker
from tests.daemon.security import LIMITED, PASSWORD

pytestmark = pytest.mark.kafka

RECORDS = hourly_records(80)
TOPIC, GROUP, TRANSACTIONAL_ID = 2, 3, 5
LITERAL, PREFIXED = 3, 4
READ, WRITE, CREATE, DESCRIBE_CONFIGS = 3, 4, 5, 10
ALLOW = 3


def documented(cluster):
    own = [f"{cluster.group}.{name}" for name in ("state", "alerts", "dead-letters")]
    return [
        (TOPIC, cluster.topic, LITERAL, READ),
        *((TOPIC, topic, LITERAL, right) for topic in own for right in (READ, WRITE, DESCRIBE_CONFIGS, CREATE)),
        (GROUP, cluster.group, PREFIXED, READ),
        (TRANSACTIONAL_ID, f"{cluster.group}.state-", PREFIXED, WRITE),
    ]


def limited_to(cluster, broker, rights, **keys):
    async def grant():
        client = AIOKafkaClient(bootstrap_servers=cluster.address)
        await client.bootstrap()
        for kind, name, pattern, right in rights:
            entry = kind, name, pattern, f"User:{LIMITED}", "*", right, ALLOW
            await client.send(1, CreateAclsRequest(*entry))
        while not (await client.send(1, DescribeAclsRequest(*entry))).resources:
            pass  # the last is still on its way from the controller
        await client.close()

    cluster.run(grant())
    sasl = {"username": LIMITED, "password": PASSWORD}
    return cluster.config(kafka={"brokers": f"127.0.0.1:{broker.ports['SASL_PLAINTEXT']}", "sasl": sasl}, **keys)


def test_the_documented_rights_are_enough(cluster, broker):
    cluster.send(RECORDS)
    with Endpoint() as endpoint:
        config = limited_to(cluster, broker, documented(cluster), sinks=[{"kind": "webhook", "url": endpoint.url}])
        with InsideWorker(config) as worker:
            worker.wait(lambda: len(endpoint.bodies) == len(replayed(RECORDS)))
    assert endpoint.bodies == cluster.alerts() == replayed(RECORDS)
    assert worker.metric("recoveries_total") == 0 and cluster.admin("list_consumer_group_offsets", cluster.group)


def test_compaction_is_not_taken_on_trust(cluster, broker):
    rights = [right for right in documented(cluster) if right[3] != DESCRIBE_CONFIGS]
    with InsideWorker(limited_to(cluster, broker, rights)) as worker, pytest.raises(RunError, match="DescribeConfigs"):
        worker.ended.result(PATIENCE)


@pytest.mark.parametrize(("kind", "part"), [(GROUP, "group"), (TRANSACTIONAL_ID, "state partition")])
def test_a_missing_right_makes_the_worker_unhealthy_and_is_named(cluster, broker, caplog, kind, part):
    rights = [right for right in documented(cluster) if right[0] != kind]
    with InsideWorker(limited_to(cluster, broker, rights, live={"stalled_after": "3s"})) as worker:
        worker.wait(lambda: any(name.startswith(part) for name in worker.stalled()) and "Authorization" in caplog.text)


def test_a_shard_that_cannot_commit_its_alerts_is_unhealthy_though_its_sink_commits(cluster, broker, caplog):
    rights = [right for right in documented(cluster) if right != (TOPIC, cluster.alert_topic, LITERAL, WRITE)]
    name = next(n for n in "abcdefgh" if home_of(Key("sink", n), 4) == home_of(Key("monitor", "web"), 4))
    cluster.send(RECORDS)
    keys = {"sinks": [{"kind": "file", "name": name, "path": "out"}], "live": {"stalled_after": "5s"}}
    with InsideWorker(limited_to(cluster, broker, rights, **keys)) as worker:
        worker.wait(lambda: "TopicAuthorizationFailed" in caplog.text)
        worker.wait(lambda: any(name.startswith("state partition") for name in worker.stalled()))


def test_alerts_do_not_wait_for_a_group_that_only_lag_tools_read(cluster, broker, caplog):
    rights = [right for right in documented(cluster) if right[0] != GROUP] + [(GROUP, cluster.group, LITERAL, READ)]
    monitors = [MONITOR | {"name": name, "topic": cluster.topic} for name in ("web", "other")]
    cluster.send(RECORDS)
    with InsideWorker(limited_to(cluster, broker, rights, monitors=monitors)) as worker:
        worker.wait(lambda: len(worker.alerts) == 2 * len(replayed(RECORDS)))
    assert f"lacks Read on group {cluster.group}.web" in caplog.text
