import numpy as np
import pytest

from streamscan.detectors.registry import KINDS
from streamscan.errors import RunError
from streamscan.state import FORMAT, pack, unpack
from tests.core import saved_states
from tests.feeds import monitor_of, opened, panel_batch, slice_of


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_released_format_opens_whole(version):
    monitor, feed = saved_states.monitor(), saved_states.feed()
    assert monitor.restore((saved_states.FIXTURES / f"format-{version}.snapshot").read_bytes()) == []
    assert monitor.closed_until == saved_states.SAVED_AT
    live = {incident.id for watch in monitor.watches for incident in watch.incidents.live}
    assert len(live) == len(KINDS) - 1
    alerts = list(monitor.run([feed[feed.time > saved_states.SAVED_AT]]))
    assert live <= {alert.incident for alert in alerts if alert.status == "close"}
    assert {alert.detector for alert in opened(alerts) if slice_of(alert) >= 80} == set(KINDS)


def test_arrays_keep_their_type_and_shape():
    arrays = [np.arange(6, dtype=np.int32).reshape(2, 3).T, np.zeros((4, 0)), np.array([np.nan]), np.array([True])]
    for before, after in zip(arrays, unpack(pack(arrays)), strict=True):
        np.testing.assert_array_equal(before, after, strict=True)
        assert after.flags.writeable


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-9], "checksum"),
        (lambda data: b"", "not written by streamscan"),
        (lambda data: data[:10] + (FORMAT + 1).to_bytes(2) + data[12:], "upgrade streamscan"),
        (lambda data: pack({"basis": {}}), "corrupt"),
    ],
)
def test_corrupt_or_newer_state_is_refused(spoil, message):
    with pytest.raises(RunError, match=message):
        monitor_of().restore(spoil(monitor_of().snapshot()))


@pytest.mark.parametrize(
    ("change", "notes", "warm"),
    [
        ({"false_alarm_every": "5y", "lateness": "1h"}, [], [True, True]),
        ({"detectors": [{"kind": "gap"}, {"kind": "burst", "min_ratio": 2}]}, [], [True, True]),
        (
            {"detectors": [{"kind": "burst", "window": "3d"}, {"kind": "gap"}]},
            ["detector burst starts afresh, because `window` changed"],
            [False, True],
        ),
        ({"detectors": [{"kind": "gap"}]}, ["detector burst is no longer configured; its state is dropped"], [True]),
        ({"slice": "1w"}, ["everything starts afresh, because `slice` changed"], [False, False]),
    ],
)
def test_a_changed_configuration_keeps_what_is_valid_and_closes_what_it_drops(change, notes, warm):
    old, new = monitor_of(), monitor_of(**change)
    (live,) = old.run([panel_batch([20] * 60 + [200])])
    assert new.restore(old.snapshot()) == notes
    assert [watch.progress.warmup == 1 for watch in new.status().detectors] == warm
    closing = [(alert.status, alert.incident) for alert in new.advance(0)]
    assert closing == ([("close", live.incident)] if notes else [])


def test_another_spelling_or_a_reporting_option_resets_nothing():
    old = monitor_of(slice="1h", streams=["a", "b"], baseline={"bandwidth": "14d"}, detectors=[{"kind": "burst"}])
    detectors = [{"kind": "burst", "direction": "both", "min_count": 5}]
    new = monitor_of(slice="60m", streams=["b", "a"], baseline={"bandwidth": "2w", "expire": "1y"}, detectors=detectors)
    assert new.restore(old.snapshot()) == []


def test_held_records_survive_a_new_grid():
    old, new = monitor_of(detectors=[{"kind": "subset"}]), monitor_of(grid="1km", detectors=[{"kind": "subset"}])
    old.feed(panel_batch(np.ones((3, 2))))
    assert new.restore(old.snapshot()) == ["detector subset starts afresh, because `grid` changed"]
    assert new.finish() == []
    assert "no coordinates" in new.status().warnings[0]
