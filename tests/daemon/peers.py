"""The real Prometheus and Alertmanager, on loopback."""

import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from deploy.kafka.broker import free_port
from tests.daemon.harness import fetch, wait_until


def tool(name, package):
    return shutil.which(name) or pytest.skip(f"needs {name}: apt install {package}")


@contextmanager
def peer(program, folder, settings, *flags):
    address, config = f"127.0.0.1:{free_port()}", folder / f"{Path(program).name}.yml"
    config.write_text(yaml.safe_dump(settings))
    command = [program, f"--config.file={config}", f"--web.listen-address={address}", *flags]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: fetch(f"http://{address}/-/ready")[0] == 200 or process.poll())
            yield f"http://{address}"
        finally:
            process.kill()


def alertmanager(folder, pager_url):
    """It tells the pager of firing alerts only, after waiting a second to group them."""
    route = {"receiver": "pager", "group_by": ["..."], "group_wait": "1s", "group_interval": "1s"}
    pager = {"name": "pager", "webhook_configs": [{"url": pager_url, "send_resolved": False}]}
    program = tool("prometheus-alertmanager", "prometheus-alertmanager")
    flags = "--cluster.listen-address=", f"--storage.path={folder}/alertmanager"
    return peer(program, folder, {"route": route, "receivers": [pager]}, *flags)
