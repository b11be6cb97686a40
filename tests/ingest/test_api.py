import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamscan
from streamscan.errors import InputError, RunError
from tests.ingest.samples import HEADER, as_csv, outbreak_rows, saved

EXAMPLES = Path(__file__).parents[2] / "examples"
CONFIG = {"name": "flu", "slice": "1d", "detectors": [{"kind": "burst"}, {"kind": "gap"}]}
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in outbreak_rows()]


@pytest.fixture(scope="module")
def alerts():
    found = streamscan.replay(RECORDS, CONFIG)
    assert found[0].time == "2020-04-01T00:00:00Z"
    return found


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_tables_give_the_same_alerts_replayed_or_fed(alerts, table):
    assert streamscan.replay(table(RECORDS[::-1]), CONFIG) == alerts
    monitor = streamscan.Monitor(CONFIG)
    assert monitor.feed(table(RECORDS)) + monitor.finish() == alerts


def test_a_path_and_a_frame_agree_without_a_configuration(tmp_path):
    assert streamscan.replay(saved(tmp_path, as_csv(outbreak_rows()))) == streamscan.replay(pd.DataFrame(RECORDS)) != []


def test_single_records_and_a_restore_change_nothing(alerts):
    monitor, found = streamscan.Monitor(CONFIG), []
    for index, record in enumerate(RECORDS):
        found += monitor.feed(record)
        if index == 271:
            snapshot, monitor = monitor.snapshot(), streamscan.Monitor(CONFIG)
            monitor.restore(snapshot)
    assert found + monitor.finish() == alerts


def test_advancing_time_shows_a_silence():
    monitor = streamscan.Monitor(CONFIG)
    assert monitor.feed(RECORDS[:240]) == monitor.feed([]) == []
    assert "gap" in [alert.detector for alert in monitor.advance("2020-03-30")]


def test_bad_records_are_counted_and_logged_and_do_not_move_time(alerts, caplog):
    monitor = streamscan.Monitor(CONFIG)
    found = monitor.feed([*RECORDS[:9], {"time": "2090-01-01"}, {"time": "soon"}, 7, *RECORDS[9:]])
    assert (found + monitor.finish(), monitor.rejected) == (alerts, 3)
    assert "row 10: rejected: its time is far ahead" in caplog.text
    monitor.feed(RECORDS[0])
    assert "too late" in caplog.text


def test_misuse_is_worded():
    with pytest.raises(InputError, match="must be one of 'flu', 'b'"):
        streamscan.Monitor({"monitors": [CONFIG, CONFIG | {"name": "b"}]})
    with pytest.raises(InputError, match="no column 'time'"):
        streamscan.Monitor(CONFIG).feed(pd.DataFrame({"when": [1]}))
    with pytest.raises(InputError, match="no `file`"):
        streamscan.replay(config=CONFIG)
    with pytest.raises(RunError, match="corrupt"):
        streamscan.Monitor(CONFIG).restore(b"nonsense")


def test_the_embedding_example_finds_its_outbreak(capsys):
    runpy.run_path(str(EXAMPLES / "embed.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert lines[: len(lines) // 2] == lines[len(lines) // 2 :]
    assert any(line.startswith("2024-04-10") and "harbour" in line for line in lines)


def test_the_consumer_example_acts_once_on_each_alert(alerts):
    lines = "".join(f"{alert.to_json()}\n" for alert in alerts for _ in range(2))
    result = subprocess.run(
        [sys.executable, EXAMPLES / "consume_alerts.py"], input=lines, text=True, capture_output=True
    )
    assert len(result.stdout.splitlines()) == len(alerts)
    assert alerts[0].summary in result.stdout
