"""A replay without a configuration goes on with the settings that its state was saved with."""

import json

import numpy as np
import pytest

from streamscan.inference.proposal import propose
from streamscan.inference.resuming import kept_keys
from streamscan.monitor.core import MonitorCore
from streamscan.runtime.sqlite import Saved
from tests.feeds import settings_of
from tests.temporal.test_commands import streamscan


def write_feed(path, days, spike=None):
    counts = np.random.default_rng(0).poisson(100, days) + 200 * (np.arange(days) == spike)
    path.write_text("date,cases\n" + "".join(f"{np.datetime64('2020-01-06') + i},{n}\n" for i, n in enumerate(counts)))
    return path


def test_a_feed_that_has_grown_keeps_its_warm_up_and_all_that_was_learned(tmp_path):
    feed, state = tmp_path / "feed.csv", tmp_path / "state.db"
    streamscan("replay", write_feed(feed, 60), "--state", state)
    done = streamscan("replay", write_feed(feed, 100, spike=62), "--state", state)
    assert "warmup: 20d}  # as when the state was saved" in done.stderr and "afresh" not in done.stderr
    assert json.loads(done.stdout.splitlines()[0])["time"].startswith("2020-03-09")


def test_streams_that_were_set_are_kept(tmp_path):
    feed, state = tmp_path / "feed.csv", tmp_path / "state.db"
    days = np.datetime64("2020-01-06") + np.arange(90)
    feed.write_text(
        "time,stream,count\n" + "".join(f"{day},{s},{7 + i % 5}\n" for i, day in enumerate(days) for s in "ab")
    )
    streamscan("replay", feed, "--state", state, "--set", "streams=[a]")
    done = streamscan("replay", feed, "--state", state)
    assert "streams: [a]" in done.stderr and "afresh" not in done.stderr


def test_another_reading_is_inferred_anew(tmp_path):
    feed, state = write_feed(tmp_path / "feed.csv", 90), tmp_path / "state.db"
    streamscan("replay", feed, "--state", state)
    done = streamscan("replay", feed, "--state", state, "--set", "measure=value")
    assert "afresh" in done.stderr and "as when the state was saved" not in done.stderr


@pytest.mark.parametrize(
    "keys",
    [
        {"measure": "value", "detectors": [{"kind": "gpss", "direction": "both"}]},
        {"slice": "2d", "timezone": "Asia/Tokyo", "where": {"cases": {"min": 3}}, "cumulative": True},
        {"detectors": [{"kind": "burst", "by": ["stream", "location"]}, {"kind": "circle", "neighbors": 7}]},
    ],
)
def test_a_state_of_an_earlier_format_gives_its_settings_by_what_each_detector_learned_under(keys, tmp_path):
    snapshot = MonitorCore(settings_of(baseline={"warmup": "13d"}, **keys)).snapshot()
    proposal = propose(write_feed(tmp_path / "feed.csv", 90), {}, kept_keys(Saved(snapshot, {}), {}))
    assert MonitorCore(proposal.settings).restore(snapshot) == []
