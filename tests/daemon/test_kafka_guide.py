"""The manual's guide from a Kafka topic to Alertmanager, on a real broker and a real Alertmanager."""

import pytest
import yaml

from tests.daemon.harness import Daemon
from tests.daemon.test_deploy import peer, tool
from tests.guides import Guide, shows


@pytest.mark.kafka
@pytest.mark.peer
def test_the_blizzard_reaches_alertmanager(broker, tmp_path):
    alertmanager = tool("prometheus-alertmanager", "prometheus-alertmanager")
    tool("amtool", "prometheus-alertmanager")
    guide = Guide("kafka-to-alertmanager", tmp_path, KAFKA_BROKERS=broker.address)
    # The fixtures stand in for the first step, which starts the two servers on their usual ports.
    _servers, _addresses, replay, publish, run, query, alerts = guide.steps
    routes = yaml.safe_load((tmp_path / "alertmanager.yml").read_text())
    with peer(alertmanager, tmp_path, routes, "--cluster.listen-address=", f"--storage.path={tmp_path}/a") as url:
        guide.environment["ALERTMANAGER_URL"] = url
        guide.follow(replay)
        guide.follow(publish)
        *command, config = run.script.split()
        assert command == ["streamscan", "run", "-c"] and query.shown and alerts.shown
        with Daemon(tmp_path / config, env=guide.environment) as daemon:
            daemon.wait(lambda: any('"status":"close"' in line for line in daemon.printed))
            daemon.wait(lambda: shows(guide.run(query.script), query.shown))
            daemon.stop()
        guide.follow(alerts)
