"""The two containers of state: the SQLite file, and the records of the state topic."""

import base64
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from streamscan.config.load import load_config
from streamscan.errors import RunError
from streamscan.runtime.kafka import chunks
from streamscan.runtime.kafka.placement import assignor, home_of, place
from streamscan.runtime.live.ports import Key
from streamscan.runtime.sqlite import Saved, SqliteStore
from tests.daemon.fixtures.regenerate import FOLDER, KEY, SOURCE, STOP, new_shard, records, run_on_input, scan
from tests.daemon.harness import MONITOR


def test_a_file_of_layout_1_goes_on_with_its_open_incident(tmp_path):
    shutil.copy(FOLDER / "layout-1.sqlite", tmp_path)
    with SqliteStore(tmp_path / "layout-1.sqlite") as store:
        (opened,) = (json.loads(line) for _, line in store.read())
    later = run_on_input(tmp_path, 60, "layout-1.sqlite")
    assert {alert["incident"] for alert in later} == {opened["incident"]} and later[-1]["status"] == "close"
    assert list(map(json.loads, (tmp_path / "out").read_text().splitlines())) == later


@pytest.mark.parametrize("name", ["layout-1.topic.json", "layout-2.topic.json", "layout-2.sqlite"])
def test_a_checkpoint_of_each_layout_goes_on_with_its_open_incident(name, tmp_path):
    if name.endswith(".json"):
        texts = json.loads((FOLDER / name).read_text())
        saved = chunks.join(KEY, {key.encode(): base64.b64decode(value) for key, value in texts.items()})
    else:
        with SqliteStore(Path(shutil.copy(FOLDER / name, tmp_path))) as store:
            saved = store.load(KEY.name)
    assert len(saved.increments) == (2 if "2" in name else 0)
    shard = new_shard()
    offset = shard.restore(saved, SOURCE)[0]
    assert offset == 2 * (STOP + 1)
    scan(shard, records(60)[offset:])
    statuses = [alert.status for alert in shard.output.alerts]
    assert "open" not in statuses and statuses[-1] == "close"


def test_the_home_of_a_shard_never_changes():
    assert [home_of(key, 48) for key in (KEY, KEY._replace(partition=5), Key("sink", "webhook"))] == [43, 0, 46]


@pytest.mark.parametrize("damage", [lambda chunk: bytes(chunk[:-1]) + b"?", lambda _: None])
def test_a_damaged_chunk_is_refused(damage):
    state, head = chunks.split(KEY, Saved(bytes(2 * chunks.CHUNK_BYTES), {}))
    state[chunks.record_key(KEY, 1)] = damage(state[chunks.record_key(KEY, 1)])
    assert head.chunks == 3
    with pytest.raises(RunError, match="corrupt"):
        chunks.join(KEY, state)


@pytest.mark.parametrize(
    ("change", "cause"),
    [("user_version = 3", "upgrade streamscan"), ("application_id = 7", "not written by streamscan")],
)
def test_a_newer_or_foreign_file_is_refused_and_left_alone(tmp_path, change, cause):
    path = tmp_path / "state.db"
    SqliteStore(path).close()
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA {change}")
    before = path.read_bytes()
    with pytest.raises(RunError, match=f"state.db.*{cause}"):
        SqliteStore(path)
    assert path.read_bytes() == before


def test_a_commit_is_all_or_nothing_and_a_second_writer_is_refused(tmp_path):
    def failing_lines():
        yield "alerts", "{}"
        raise OSError("the disk is full")

    with SqliteStore(tmp_path / "state.db") as first, SqliteStore(tmp_path / "state.db") as second:
        first.commit("web", Saved(b"1", {}))
        with pytest.raises(OSError, match="full"):
            first.commit("web", Saved(b"2", {}), lines=failing_lines())
        assert second.load("web").snapshot == b"1" and not second.read()
        first.commit("web", Saved(b"3", {}))
        with pytest.raises(RunError, match="another process"):
            second.commit("web", Saved(b"4", {}))


@pytest.mark.parametrize("workers", [2, 3, 6])
def test_monitors_spread_evenly_over_workers(workers):
    config = load_config({"monitors": [MONITOR | {"name": f"m{n}", "topic": "feed"} for n in range(6)]})
    plan = place(config, {"feed": 3})
    hands = assignor("state", 48, lambda: plan).assign(None, dict.fromkeys("abcdef"[:workers]))
    owned = [[partition.partition for partition in hand.partitions()] for hand in hands.values()]
    assert sorted(number for hand in owned for number in hand) == [*range(48)]
    assert {sum(len(plan.get(number, ())) for number in hand) for hand in owned} == {6 // workers}
