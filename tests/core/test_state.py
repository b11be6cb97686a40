import numpy as np
import pytest

from streamscan.config.kinds import BUILT_IN
from streamscan.errors import RunError
from streamscan.state import FORMAT, Stateful, pack, unpack
from tests.core import saved_seasons, saved_states
from tests.feeds import monitor_of, opened, panel_batch, slice_of


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_released_format_opens_whole(version):
    monitor, feed = saved_states.monitor(), saved_states.feed()
    assert monitor.restore((saved_states.FIXTURES / f"format-{version}.snapshot").read_bytes()) == []
    assert monitor.closed_until == saved_states.SAVED_AT
    live = {incident.id for runner in monitor.runners for incident in runner.incidents.live}
    assert len(live) == len(BUILT_IN) - 1
    alerts = list(monitor.run([feed[feed.time > saved_states.SAVED_AT]]))
    assert live <= {alert.incident for alert in alerts if alert.status == "close"}
    assert {alert.detector for alert in opened(alerts) if slice_of(alert) >= 80} == set(BUILT_IN)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", saved_seasons.CASES)
def test_seasons_survive_every_format(name, version):
    _, step, mean, after = saved_seasons.CASES[name]
    monitor, expected = saved_seasons.monitor(name), []
    assert monitor.restore((saved_states.FIXTURES / f"format-{version}-{name}.snapshot").read_bytes()) == []
    monitor.observers.append(lambda *_: expected.append(next(iter(monitor.runners[0].detector.totals().values()))[1]))
    alerts = list(monitor.run([saved_seasons.feed(name)[1]]))
    assert [(slice_of(alert, step), alert.locations) for alert in opened(alerts)] == [(len(mean) - after + 5, ["p1"])]
    places = 1 if name == "values" else saved_seasons.PLACES
    np.testing.assert_allclose(expected[-after:], places * mean[-after:], rtol=0.15)


def form(state):
    """The names, and the type and number of axes of each array."""
    if isinstance(state, dict):
        return {name: form(part) for name, part in state.items()}
    if isinstance(state, list):
        return sorted({repr(form(part)) for part in state if isinstance(part, dict | list | np.ndarray)})
    return (state.dtype.str, state.ndim) if isinstance(state, np.ndarray) else None


@pytest.mark.parametrize("name", ["half-hours", "given", "values"])
def test_the_saved_form_changes_only_with_the_format(name):
    monitor = saved_seasons.monitor(name)
    monitor.feed(saved_seasons.feed(name)[0])
    fixture = (saved_states.FIXTURES / f"format-{FORMAT}-{name}.snapshot").read_bytes()
    assert form(unpack(monitor.snapshot())) == form(unpack(fixture))


def test_a_renamed_attribute_keeps_its_stored_name():
    class Renamed(Stateful):
        saved, attributes = ("old",), {"old": "new"}
        new = 0

    part = Renamed()
    part.load({"old": 3})
    assert (part.new, part.state()) == (3, {"old": 3})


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
    assert [runner.progress.warmup == 1 for runner in new.status().detectors] == warm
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
