import json
import subprocess
import sys

import pytest

from streamscan.cli.demo import examples
from streamscan.config.load import load_config
from streamscan.ingest.feed import Feed


def test_the_demo_finds_real_incidents_from_any_folder(tmp_path):
    done = subprocess.run([sys.executable, "-m", "streamscan", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    alerts = [json.loads(line) for line in done.stdout.splitlines()]
    assert {alert["detector"] for alert in alerts} >= {"gpss", "gap", "burst"}
    assert any("SFO" in line and "Asiana" in line for line in done.stderr.splitlines())
    assert any("no departed" in line and "blizzard" in line for line in done.stderr.splitlines())
    assert alerts[0]["incident"] in (tmp_path / "streamscan-demo.html").read_text()


@pytest.mark.parametrize("config", sorted((examples() / "config").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_reads_its_whole_feed(config):
    for monitor in load_config(config).monitors:
        feed = Feed(monitor.file, monitor)
        assert sum(map(len, feed.batches())) > 0
        assert feed.tally.rejected == 0
