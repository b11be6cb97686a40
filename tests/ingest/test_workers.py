"""`replay` in worker processes does what it does in one process."""

import json
import os
import pty
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, suppress

import psutil
import pytest

from streamscan.runtime import workers
from streamscan.runtime.replay import Replay
from tests.feeds import settings_of
from tests.ingest.samples import PLACES, as_csv, outbreak_rows, saved

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, monitors run in one process")

MONITOR = {"file": "feed.csv", "slice": "1d", "false_alarm_every": "10d", "detectors": [{"kind": "burst"}]}
THREE = {"name": "a"}, {"name": "b", "slice": "2d"}, {"name": "c", "detectors": [{"kind": "burst", "by": ["location"]}]}
SCRIPT = """
import time
from streamscan.cli.main import main
from streamscan.errors import InputError
from streamscan.runtime import replay, workers

def alerts(self, until, real=replay.Replay.alerts):
    for number, alert in enumerate(real(self, until)):
        if self.settings.name == "b" and number == 2:
            {midway}
        yield alert

if __name__ == "__main__":
    workers.usable_cores, replay.Replay.alerts = lambda: {cores}, alerts
    main()
"""


def command(folder, cores, monitors, *arguments, midway="pass"):
    """It runs the statement `midway` among the alerts of monitor b."""
    folder.mkdir(exist_ok=True)
    saved(folder, as_csv([*outbreak_rows(), ("never", PLACES[0], 1)]))
    saved(folder, as_csv([(name, x, 0) for x, name in enumerate(PLACES)], ["location", "x", "y"]), "places.csv")
    saved(folder, json.dumps({"monitors": [MONITOR | keys for keys in monitors]}), "a.yaml")
    return [sys.executable, "-c", SCRIPT.format(cores=cores, midway=midway), "replay", "-c", "a.yaml", *arguments]


def same_either_way(tmp_path, monitors, *arguments, feed=None, **options):
    outcomes = []
    for cores in (1, 2):
        folder = tmp_path / str(cores)
        line = command(folder, cores, monitors, *arguments, **options)
        done = subprocess.run(line, cwd=folder, input=feed, capture_output=True, text=True, timeout=300)
        files = {path.name: path.read_bytes() for path in folder.iterdir()}
        outcomes.append((done.returncode, done.stdout, done.stderr, files))
    assert outcomes[0] == outcomes[1]
    return done


def test_output_reports_and_state_are_the_same_bytes(tmp_path):
    first = same_either_way(tmp_path, THREE, "--state", "s.db", "--until", "2020-04-02", "--report", "first.csv")
    second = same_either_way(tmp_path, THREE, "--state", "s.db", "--report", "r.html", "--report", "r.geojson")
    alerts = [json.loads(line) for line in (first.stdout + second.stdout).splitlines()]
    assert {alert["monitor"] for alert in alerts} == {"a", "b", "c"}
    assert [alert["time"] for alert in alerts] == sorted(alert["time"] for alert in alerts)
    assert second.returncode == 0 and "b: resuming at" in second.stderr


def test_a_worker_has_its_models_fitted(tmp_path):
    fitted = {"name": "gp", "locations": "places.csv", "detectors": [{"kind": "gpss", "refit_every": "30d"}]}
    done = same_either_way(tmp_path, [fitted, THREE[0]])
    assert '"gpss"' in done.stdout and "failed" not in done.stderr


def test_of_two_bad_feeds_the_first_is_reported(tmp_path):
    done = same_either_way(tmp_path, [THREE[0], THREE[1] | {"file": "lost.csv"}, THREE[2] | {"file": "gone.csv"}])
    assert (done.returncode, done.stderr) == (2, "error: lost.csv: No such file or directory\n")


def test_an_error_comes_after_the_same_alerts(tmp_path):
    done = same_either_way(tmp_path, THREE, "--state", "s.db", midway="raise InputError('too much')")
    assert done.returncode == 2 and done.stdout and done.stderr.endswith("\nerror: too much\n")


def test_standard_input_is_read(tmp_path):
    done = same_either_way(tmp_path, [THREE[0], THREE[1] | {"file": "-"}], feed=as_csv(outbreak_rows()))
    assert "standard input: 360 rows read" in done.stderr


def test_the_bar_shows_how_far_the_workers_are(tmp_path):
    ours, theirs = pty.openpty()
    line, shown = command(tmp_path, 2, THREE, midway="time.sleep(2)"), b""
    terminal = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=theirs, env=terminal) as process:
        os.close(theirs)
        with os.fdopen(ours, "rb", buffering=0) as screen, suppress(OSError):
            while part := screen.read(4096):
                shown += part
    assert process.returncode == 0 and b"b scanning" in shown


@pytest.fixture
def stuck(tmp_path):
    """A replay that has printed an alert and will never end, and its workers."""
    line = command(tmp_path, 2, THREE, "--state", "s.db", midway="time.sleep(600)")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(line, cwd=tmp_path, start_new_session=True, **pipes) as parent:
        try:
            assert parent.stdout.readline()
            children = psutil.Process(parent.pid).children()
            assert len(children) == 2
            yield parent, children
        finally:
            parent.kill()


@pytest.mark.parametrize("which", [0, 1])
def test_a_killed_worker_is_reported_and_nothing_is_saved(tmp_path, stuck, which):
    parent, children = stuck
    children[which].kill()
    last = parent.communicate(timeout=60)[1].splitlines()[-1]
    assert parent.returncode == 1 and last.startswith("error: the process that replays '")
    assert "killed by signal 9" in last and not any(child.is_running() for child in children)
    with closing(sqlite3.connect(tmp_path / "s.db")) as state:
        assert not state.execute("SELECT * FROM checkpoints").fetchall()


def test_ctrl_c_ends_the_workers_quietly(stuck):
    parent, children = stuck
    os.killpg(parent.pid, signal.SIGINT)
    assert "Traceback" not in parent.communicate(timeout=60)[1]
    assert parent.returncode == 130 and not any(child.is_running() for child in children)


def test_the_workers_die_with_their_parent(stuck):
    parent, _ = stuck
    parent.kill()
    assert "Traceback" not in parent.communicate(timeout=60)[1]  # it ends only when all who share it have gone


def process_of(_):
    return os.getpid()


@pytest.mark.parametrize("hazard", ["macOS", "a thread"])
def test_nothing_is_forked_where_that_is_unsafe(monkeypatch, hazard):
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    sources = [(settings_of(name=name), []) for name in "ab"]
    if hazard == "macOS":
        monkeypatch.setattr(sys, "platform", "darwin")
    else:
        monkeypatch.setattr(threading, "active_count", lambda: 2)
    with workers.start_replays(sources, Replay.progress) as replays:
        assert replays.each(process_of) == [os.getpid()] * 2
