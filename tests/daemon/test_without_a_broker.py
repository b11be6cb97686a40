"""`run` and `alerts` as processes, on files and standard input."""

import base64
import gzip
import json
import random
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.daemon.harness import (
    HOSTS,
    MONITOR,
    Daemon,
    hourly_records,
    json_lines,
    replayed,
    streamscan,
    write_config,
)

RECORDS = hourly_records(400)
LAST = RECORDS[-1]["time"]
ANY_PORT = ("--listen", "127.0.0.1:0")


def test_kills_and_rotations_change_no_alert(tmp_path):
    feed, rng = tmp_path / "feed.jsonl", random.Random(0)
    config = write_config(tmp_path, monitors=[MONITOR | {"file": feed.name}], sinks=[{"kind": "file", "path": "out"}])
    text = json_lines(RECORDS).splitlines(keepends=True)
    text.insert(1000, b'{"time": "\xff"}\n')
    for stretch in range(3):
        if stretch:
            feed.rename(f"{feed}.{stretch}")
        with Daemon(config) as daemon, feed.open("ab", buffering=0) as file:
            moment = rng.randrange(10, 40)
            for step, start in enumerate(range(801 * stretch, 801 * (stretch + 1), 20)):
                file.write(b"".join(text[start : min(start + 20, 801 * (stretch + 1))]))
                if step == 5:
                    daemon.wait(lambda: daemon.total("scan_duration_seconds_count"))
                if step == moment:
                    daemon.kill()
                time.sleep(0.02 * (5 < step < moment))
    command = [sys.executable, "-m", "streamscan", "alerts", "-c", config, "--follow"]
    with Daemon(config) as daemon, subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as subscriber:
        try:
            daemon.scanned(LAST)
            daemon.stop()
            expected = replayed(RECORDS)
            assert (tmp_path / "out").read_text().splitlines() == expected
            assert [subscriber.stdout.readline().rstrip() for _ in expected] == expected
        finally:
            subscriber.terminate()
    (letter,) = map(json.loads, (tmp_path / "streamscan.dead-letters.jsonl").read_text().splitlines())
    assert (letter["line"], base64.b64decode(letter["record_base64"])) == (200, b'{"time": "\xff"}')


def test_a_kill_at_the_very_start_and_a_rotation_lose_nothing(tmp_path):
    feed = tmp_path / "feed.jsonl"
    config = write_config(tmp_path, monitors=[MONITOR | {"file": feed.name}], live={"commit_every": "1h"})
    with Daemon(config) as daemon:
        daemon.ready()
    feed.with_suffix(".jsonl.1").write_bytes(json_lines(RECORDS[:900]))
    feed.write_bytes(json_lines(RECORDS[900:]))
    with Daemon(config) as daemon:
        daemon.scanned(LAST)
        daemon.stop()
    assert daemon.printed == replayed(RECORDS)


def test_standard_input_goes_on_from_a_replay(tmp_path):
    (tmp_path / "history.jsonl").write_bytes(json_lines(RECORDS[: 200 * len(HOSTS)]))
    monitors = [MONITOR | {"file": "-", "name": name} for name in ("web", "twin")]
    config = write_config(tmp_path, monitors=monitors, state="state.db", sinks=[{"kind": "file", "path": "out"}])
    past = streamscan("replay", tmp_path / "history.jsonl", "-c", config, "--state", tmp_path / "state.db")
    live = streamscan("run", "-c", config, *ANY_PORT, "--log-format", "json", input=json_lines(RECORDS))
    assert live.returncode == 0, live.stderr
    both = (past.stdout + live.stdout).decode().splitlines()
    assert sorted(both) == sorted(replayed(RECORDS) + replayed(RECORDS, MONITOR | {"name": "twin"}))
    assert sorted((tmp_path / "out").read_bytes().splitlines()) == sorted(live.stdout.splitlines())
    assert json.loads(live.stderr.splitlines()[-1]).items() >= {"level": "info", "message": "stopped"}.items()


def test_detectors_of_cases_go_on_across_a_restart(tmp_path):
    feed = Path(__file__).parents[2] / "replay_data" / "synthetic-ed-complaints" / "feed.csv.gz"
    detectors = [{"kind": kind, "attributes": ["age", "sex"], "window": "3d"} for kind in ("subgroup", "topic")]
    monitor = {"name": "cases", "file": "-", "slice": "1d", "baseline": {"warmup": "56d"}, "detectors": detectors}
    monitor["false_alarm_every"] = "10d"  # marginal alerts show any drift in the state
    config, text = write_config(tmp_path, monitors=[monitor]), gzip.decompress(feed.read_bytes())
    parts = (text[: text.index(b"2024-04-18T")], text)  # the first ends during an outbreak
    before, after = (streamscan("run", "-c", config, *ANY_PORT, input=part).stdout for part in parts)
    assert before + after == streamscan("replay", feed, "-c", config, "--until", "2024-05-29").stdout
    assert before and {json.loads(line)["detector"] for line in after.splitlines()} == {"subgroup", "topic"}


@pytest.mark.parametrize(
    ("keys", "status", "cause"),
    [
        ({"file": "feed.csv.gz"}, 2, "follows plain CSV"),
        ({}, 2, "neither a `topic` nor a `file`"),
        ({"file": "feed.csv"}, 1, "cannot use the state file"),
    ],
)
def test_what_cannot_run_says_why(tmp_path, keys, status, cause):
    (state := tmp_path / "streamscan.db").write_bytes(b"not a database" * 100)
    result = streamscan("run", "-c", write_config(tmp_path, monitors=[MONITOR | keys]), *ANY_PORT, text=True)
    assert result.returncode == status and cause in result.stderr and "Traceback" not in result.stderr
    assert state.read_bytes() == b"not a database" * 100


def test_a_second_daemon_is_refused_and_the_first_goes_on(tmp_path):
    config = write_config(tmp_path, monitors=[MONITOR | {"file": "feed.jsonl"}])
    with Daemon(config) as first:
        first.ready()
        second = streamscan("run", "-c", config, *ANY_PORT, "--log-format", "json")
        (tmp_path / "feed.jsonl").write_bytes(json_lines(RECORDS))
        first.scanned(LAST)
        first.stop()
    *_, last = map(json.loads, second.stderr.splitlines())
    assert (second.returncode, last["level"]) == (1, "error") and "another `streamscan run`" in last["message"]
    assert first.printed == replayed(RECORDS)


def test_a_port_in_use_says_what_to_set(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
        result = streamscan(
            "run", "-c", write_config(tmp_path, monitors=[MONITOR | {"file": "f"}], http=http), text=True
        )
    assert result.returncode == 1 and "already in use; set `http.listen`" in result.stderr
