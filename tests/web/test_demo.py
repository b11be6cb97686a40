import json
import subprocess
import sys
import time
from types import SimpleNamespace

import numba
import pytest
from numba.extending import overload

from streamscan.cli import demo
from streamscan.cli.demo import examples
from streamscan.config.load import load_config
from streamscan.ingest.feed import Feed


def test_the_demo_finds_real_incidents_from_any_folder(tmp_path):
    done = subprocess.run([sys.executable, "-m", "streamscan", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    alerts = [json.loads(line) for line in done.stdout.splitlines()]
    assert {alert["detector"] for alert in alerts} >= {"gpss", "gap", "burst"}
    assert any("SFO" in line and "Asiana" in line for line in done.stderr.splitlines())
    assert any("no “departed” events" in line and "blizzard" in line for line in done.stderr.splitlines())
    assert [alert["status"] for alert in alerts if alert["detector"] == "gap"].count("open") == 1  # one blizzard
    assert alerts[0]["incident"] in (tmp_path / "streamscan-demo.html").read_text()


def test_make_demo_prints_the_short_table_into_a_pipe(tmp_path):
    make = ["make", "--dry-run", "--no-print-directory", "--old-file=.venv/.installed", "demo"]
    _, *arguments = subprocess.check_output(make, cwd=examples(), text=True).split()
    table = subprocess.check_output([sys.executable, "-m", "streamscan", *arguments], cwd=tmp_path, text=True)
    assert "Asiana" in table and "blizzard" in table
    assert "{" not in table and "replaying" not in table


def test_progress_is_shown_while_a_function_compiles(monkeypatch, capsys):
    monkeypatch.setattr(demo, "PROGRESS_SECONDS", 0.01)
    shown = []

    def slow_to_compile():
        raise NotImplementedError

    @overload(slow_to_compile)
    def wait_for_a_line():
        deadline = time.monotonic() + 30
        while "compiling" not in "".join(shown) and time.monotonic() < deadline:
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)
        return lambda: 1

    replay = SimpleNamespace(progress=lambda: ("scanning", 0.25))
    with demo.progress_words() as words, demo.progress_lines(lambda: words(replay)):
        numba.njit(lambda: slow_to_compile())()
    assert "s: scanning, 25% done; compiling function 1\n" in "".join(shown)


@pytest.mark.parametrize("config", sorted((examples() / "config").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_reads_its_whole_feed(config):
    for monitor in load_config(config).monitors:
        feed = Feed(monitor.file, monitor)
        assert sum(map(len, feed.batches())) > 0
        assert feed.tally.rejected == 0
