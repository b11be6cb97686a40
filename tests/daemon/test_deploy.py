"""What can be checked of deploy/ without a container runtime, with the real Prometheus and Alertmanager."""

import json
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import jsonschema
import pytest
import yaml

from deploy.schemas import generate
from streamscan.config.load import load_config
from tests.daemon.harness import MONITOR, Daemon, fetch, hourly_records, json_lines, replayed, write_config
from tests.daemon.peers import peer, tool

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
RULES = DEPLOY / "prometheus" / "rules.yml"
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())
RECORDS = hourly_records(60)


def succeeds(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stderr


def test_the_schemas_are_current():
    stale = [
        name
        for name, text in generate.texts().items()
        if json.loads((generate.FOLDER / name).read_text()) != json.loads(text)
    ]
    assert not stale, "run `python -m deploy.schemas.generate`"


def test_the_schemas_take_what_is_real_and_refuse_what_is_not():
    examples = {
        "alert": (list(map(json.loads, replayed(RECORDS))), {"status": "open"}),
        "record": (RECORDS[:3], {"count": -1}),
        "configuration": ([yaml.safe_load(p.read_text()) for p in ROOT.glob("config/*.yaml")], {"monitors": [{}]}),
    }
    for name, (good, bad) in examples.items():
        schema = json.loads(generate.texts()[f"{name}.schema.json"])
        jsonschema.Draft202012Validator.check_schema(schema)
        validator = jsonschema.Draft202012Validator(schema)
        assert good and not validator.is_valid(bad)
        for instance in good:
            validator.validate(instance)


def test_the_deployments_hold_valid_configurations(tmp_path, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", "secret")
    config_map, deployment, _ = yaml.safe_load_all((DEPLOY / "kubernetes" / "streamscan.yaml").read_text())
    (path := tmp_path / "streamscan.yaml").write_text(config_map["data"]["streamscan.yaml"])
    assert load_config(path).kafka.tls and load_config(DEPLOY / "docker" / "streamscan.yaml").monitors
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    assert {container[probe]["httpGet"]["path"] for probe in ("startupProbe", "livenessProbe")} == {"/livez"}
    services = yaml.safe_load((DEPLOY / "docker" / "compose.yaml").read_text())["services"].values()
    mounts = [
        DEPLOY / "docker" / volume.partition(":")[0] for service in services for volume in service.get("volumes", ())
    ]
    assert mounts and all(mount.exists() for mount in mounts)


@pytest.mark.peer
def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "systemd" / "streamscan.service").read_text()
    (path := tmp_path / "streamscan.service").write_text(unit.replace("/opt/streamscan/bin/streamscan", sys.executable))
    assert "streamscan.service" not in succeeds(tool("systemd-analyze", "systemd"), "verify", path)


@pytest.mark.peer
def test_the_alert_rules_fire_when_they_should():
    promtool = tool("promtool", "prometheus")
    succeeds(promtool, "check", "config", RULES.with_name("prometheus.yml"))
    succeeds(promtool, "test", "rules", RULES.with_name("rules_test.yml"))


@pytest.mark.peer
def test_prometheus_and_alertmanager_as_peers(tmp_path):
    prometheus, alertmanager = (
        tool("prometheus", "prometheus"),
        tool("prometheus-alertmanager", "prometheus-alertmanager"),
    )
    opening = json.loads(replayed(RECORDS)[0])
    (feed := tmp_path / "feed.jsonl").write_bytes(json_lines(RECORDS[: 42 * 6]))
    routes = {"route": {"receiver": "nobody"}, "receivers": [{"name": "nobody"}]}
    with peer(alertmanager, tmp_path, routes, "--cluster.listen-address=", f"--storage.path={tmp_path}/a") as manager:
        sink = {"kind": "alertmanager", "url": manager, "labels": {"team": "web"}, "min_firing": "0s"}
        with Daemon(write_config(tmp_path, monitors=[MONITOR | {"file": feed.name}], sinks=[sink])) as daemon:
            scrape = {
                "job_name": "streamscan",
                "scrape_interval": "1s",
                "static_configs": [{"targets": [daemon.address]}],
            }
            settings = {"scrape_configs": [scrape], "rule_files": [str(RULES)]}
            with peer(prometheus, tmp_path, settings, f"--storage.tsdb.path={tmp_path}/p") as server:

                def query(expression):
                    status, body = fetch(f"{server}/api/v1/query?query={quote(expression)}")
                    assert status == 200, body
                    return json.loads(body)["data"]["result"]

                def firing():
                    return json.loads(fetch(f"{manager}/api/v2/alerts?filter=incident={opening['incident']}")[1])

                (alert,) = daemon.wait(firing)
                assert alert["labels"]["team"] == "web" and alert["annotations"]["summary"] == opening["summary"]
                daemon.wait(lambda: query("sum(streamscan_open_incidents) == 1"))
                for target in (target for panel in DASHBOARD["panels"] for target in panel["targets"]):
                    query(target["expr"].replace("$monitor", "web").replace("$__rate_interval", "1m"))
            with feed.open("ab") as file:
                file.write(json_lines(RECORDS[42 * 6 :]))
            daemon.wait(lambda: not firing())
            metrics = daemon.get("/metrics")[1]
    succeeds(tool("promtool", "prometheus"), "check", "metrics", input=metrics)
    served = set(re.findall(r"# TYPE (streamscan_\w+)", metrics))
    used = re.findall(r"streamscan_\w+?(?=(?:_bucket|_sum|_count)?\b)", RULES.read_text() + json.dumps(DASHBOARD))
    documented = re.findall(r"`(streamscan_\w+)`", (ROOT / "docs" / "reference" / "metrics.md").read_text())
    assert set(used) <= served == set(documented)
