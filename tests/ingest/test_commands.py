"""`replay`, `init` and `check`."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest
from typer.testing import CliRunner

from streamscan.cli.main import build_app
from streamscan.errors import InputError, RunError
from tests.ingest.samples import ROWS, as_csv, outbreak_rows, saved

MONITOR = {"name": "flu", "file": "feed.csv", "slice": "1d", "detectors": [{"kind": "burst"}]}


def run(*arguments, **options):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False, **options)


def configure(folder, *monitors):
    return saved(folder, json.dumps({"monitors": [MONITOR | keys for keys in monitors or [{}]]}), "a.yaml")


@pytest.fixture
def feed(tmp_path):
    return saved(tmp_path, as_csv(outbreak_rows()))


def test_a_file_alone_gives_its_incident_and_init_reproduces_it(tmp_path, feed):
    result = run("replay", feed)
    alerts = [json.loads(line) for line in result.stdout.splitlines()]
    assert ("open", "2020-04-01T00:00:00Z", ["00501"]) in [(a["status"], a["time"], a["locations"]) for a in alerts]
    assert "slice: 1d" in result.stderr
    assert result.stderr.endswith("360 rows read, 360 used, 0 rejected\n")
    assert run("replay", "-c", saved(tmp_path, run("init", feed).stdout, "a.yaml")).stdout == result.stdout
    assert run("replay", "-", input=as_csv(outbreak_rows()[::-1], delimiter=";")).stdout == result.stdout


@pytest.mark.parametrize("until", ["2019-01-01", "2020-03-31", "2020-03-31T13:00:00Z", "2020-04-01", "2100-01-01"])
def test_stopping_and_resuming_changes_no_alert(tmp_path, feed, until):
    config, state = configure(tmp_path, {}, {"name": "weekly", "slice": "2d"}), tmp_path / "state.db"
    whole = run("replay", "-c", config).stdout
    first = run("replay", "-c", config, "--state", state, "--until", until).stdout
    assert {json.loads(line)["monitor"] for line in whole.splitlines()} == {"flu", "weekly"}
    assert all(json.loads(line)["time"][:10] <= until for line in first.splitlines())
    assert first + run("replay", "-c", config, "--state", state).stdout == whole
    assert run("replay", "-c", config, "--state", state).stdout == ""


def test_a_replay_that_never_scanned_says_so(tmp_path):
    saved(tmp_path, as_csv(ROWS[:30]))
    assert "burst never left warm-up" in run("replay", "-c", configure(tmp_path)).stderr


def test_an_ambiguous_file_is_resolved_on_the_command_line(tmp_path):
    feed = saved(tmp_path, as_csv([(f"01/{month:02}/2020", 5) for month in range(1, 13)], ["date", "cases"]))
    with pytest.raises(InputError, match="--format date_order=dmy"):
        run("init", feed)
    assert "slice: 1mo" in run("init", feed, "--format", "date_order=dmy").stdout
    assert "slice: 1d" in run("replay", feed, "--format", "date_order=mdy").stderr


def test_reports_take_their_form_from_the_suffix(tmp_path, feed):
    run("replay", "-c", configure(tmp_path), "--report", tmp_path / "a.html", "--report", tmp_path / "a.geojson")
    assert "<html" in (tmp_path / "a.html").read_text()
    assert json.loads((tmp_path / "a.geojson").read_text())["type"] == "FeatureCollection"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name a feed"),
        (["absent.csv"], "absent.csv: No such file"),
        (["."], "Is a directory"),
        (["feed.csv", "--until", "soon"], "--until 'soon' is not a date"),
        (["feed.csv", "--report", "feed.csv"], "will not overwrite"),
        (["feed.csv", "--report", "no/a.html"], "folder does not exist"),
        (["feed.csv", "--format", "order=dmy"], "unknown key"),
        (["feed.csv", "--format", "decimal=dot"], "must be 'point' or 'comma'"),
    ],
)
def test_bad_usage_is_worded(tmp_path, feed, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run("replay", *arguments)


def test_check_reads_the_files_that_a_configuration_names(tmp_path, feed):
    assert json.loads(run("check", "-c", configure(tmp_path)).stdout)["detectors"] == ["burst"]
    assert "only `run`" in run("check", "-c", configure(tmp_path, {"topic": "a", "file": "absent"})).stderr
    for keys, message in (
        ({"slise": "1d"}, r"a.yaml:1: monitors\[0\].slise"),
        ({"file": "absent"}, "No such file"),
        ({"locations": "feed.csv"}, "no columns lat and lon"),
        ({"fields": {"time": "count"}, "format": {"time_unit": "calendar"}}, "none of its first rows"),
    ):
        with pytest.raises(InputError, match=message):
            run("check", "-c", configure(tmp_path, keys))


def process(config, *more, **streams):
    return subprocess.run([sys.executable, "-m", "streamscan", "replay", "-c", config, *more], timeout=120, **streams)


def test_a_closed_pipe_ends_quietly_and_saves_nothing(tmp_path, feed):
    config, state = configure(tmp_path), tmp_path / "state.db"
    reader, writer = os.pipe()
    os.close(reader)
    result = process(config, "--state", state, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert [b"understood" in line for line in result.stderr.splitlines()] == [True]
    assert '"status":"open"' in run("replay", "-c", config, "--state", state).stdout


def test_a_terminal_gets_a_progress_bar_and_a_table(tmp_path, feed):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "streamscan", "replay", "-c", configure(tmp_path)]
    shown = b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as child:
        os.close(theirs)
        with suppress(OSError):
            while text := os.read(ours, 4096):
                shown += text
    os.close(ours)
    assert child.returncode == 0
    assert b"scanning" in shown and b"summary" in shown and b'"schema"' not in shown


def test_a_report_that_cannot_be_written_leaves_the_state_where_it_was(tmp_path, feed):
    state = tmp_path / "a.db"
    with pytest.raises(InputError, match=r"no \.pdf can be written"):
        run("replay", feed, "--report", tmp_path / "a.pdf")
    (tmp_path / "a.html").symlink_to(tmp_path / "absent" / "a.html")
    with pytest.raises(RunError, match=r"a\.html: cannot write the report"):
        run("replay", feed, "--state", state, "--report", tmp_path / "a.html")
    assert run("replay", feed, "--state", state).stdout == run("replay", feed).stdout != ""


def test_a_report_tells_of_rejected_rows(tmp_path):
    run("replay", saved(tmp_path, as_csv([*ROWS, ("never", "x", 1)])), "--report", tmp_path / "a.html")
    assert "181 rows could not be used" in (tmp_path / "a.html").read_text()
