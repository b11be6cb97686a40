"""The configurations that `init` makes of parameter files run in the daemon as they do in a replay."""

import pytest
import yaml

from streamscan.config.load import load_config
from streamscan.runtime.replay import Replay
from tests.daemon.harness import Daemon, streamscan
from tests.study.running import PROSPECTIVE, configured, copy_of

pytestmark = pytest.mark.kafka


def test_every_prospective_analysis_from_a_topic(cluster, tmp_path):
    monitors = []
    for case in PROSPECTIVE:
        (monitor,) = yaml.safe_load(configured(copy_of(case, tmp_path / case)).read_text())["monitors"]
        monitors.append(monitor | {"name": case, "topic": f"{cluster.topic}.{case}", "false_alarm_every": "5d"})
        cluster.create(monitors[-1]["topic"], 1)
    config = cluster.config(monitors=monitors)
    assert streamscan("publish", "-c", config).returncode == 0
    replays = {settings.name: Replay(settings) for settings in load_config(config).monitors}
    with Daemon(config) as daemon:
        for name, replay in replays.items():
            goal = replay.feed.last / 1000
            daemon.wait(lambda name=name, goal=goal: daemon.total("scanned_timestamp_seconds", monitor=name) >= goal)
        daemon.stop()
    delivered = cluster.alerts()
    for name, replay in replays.items():
        expected = [alert.to_json() for alert in replay.alerts(until=replay.feed.last)]
        assert expected
        assert [alert for alert in delivered if f'"monitor":"{name}"' in alert] == expected
